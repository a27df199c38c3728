"""Runs `cosda predict`: streams images through the network, and writes what is asked for."""

import contextlib
import functools
import itertools
import logging
import pkgutil
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from tqdm import tqdm

from cosda_jax import sealing
from cosda_jax.classes import IGNORE
from cosda_jax.data.bad_files import BadFiles
from cosda_jax.data.pictures import pixel_sizes, scaling
from cosda_jax.data.pictures.contrast import Contrast
from cosda_jax.data.pictures.photos import read_photo
from cosda_jax.data.prefetch import read_all
from cosda_jax.errors import CosdaError
from cosda_jax.inference.background import BackgroundSum
from cosda_jax.inference.contrast import contrast_for
from cosda_jax.inference.segmenter import Request, Segmenter
from cosda_jax.outputs import objects, resuming, unsealed
from cosda_jax.outputs.jobs import plan_jobs
from cosda_jax.outputs.kept_classes import KeptClasses
from cosda_jax.outputs.measurements import Tables, write_tables
from cosda_jax.outputs.spools import SpooledProbabilities
from cosda_jax.outputs.table import FORMATS
from cosda_jax.outputs.writer import Item, Predicted, Writer

_NO_TABLES = Tables()

_log = logging.getLogger(__name__)


class _Task(NamedTuple):
    """The images of one file, or an image that is predicted only for the files that gather all."""

    path: Path | None
    items: list[Item]


class _LostPageError(Exception):
    """Abandons a stack that lost a page, since the later pages would shift."""


def write_predictions(
    segmenter: Segmenter,
    inputs: Sequence[Path],
    out: Path,
    form: str,
    bad_files: BadFiles,
    overwrite: bool,
    *,
    min_area: int = 0,
    pixel_size: str | None = None,
    tables: Tables = _NO_TABLES,
) -> str:
    """Writes the predictions of images, stacks and folders to `out`, and says what it wrote.

    What the same command has written already stays. Objects under `min_area` pixels are removed.
    """
    writer: type[Writer] = pkgutil.resolve_name(FORMATS[form].writer)
    writer.check(classes := (spec := segmenter.spec).classes)
    table_files = _checked(tables, min_area, writer)
    given = None if pixel_size is None else pixel_sizes.parse_pixel_size(pixel_size)
    size_of = (lambda _: given) if given else pixel_sizes.pixel_size
    jobs = plan_jobs(inputs, out, writer, size_of, bad_files)
    items = [item for own in jobs.values() for item in own]
    contrast = contrast_for(spec, [item.file for item in items])

    splits = tables.split_touching and writer.draws_objects
    origins = resuming.Origins((segmenter.fingerprint(), form, min_area, given, splits), contrast)
    is_ours = functools.partial(unsealed.is_unchanged, classes)
    gathered = [*(jobs if writer.gathers else ()), *table_files]
    origin = origins.of_all(tables.split_touching, tables.by_page)
    kept = KeptClasses(gathered[0], origins) if gathered else None
    # A file of all images may be written again if none of those that it has would be lost.
    goes_on = kept and kept.has_only(items)
    others = [path for path in gathered if not goes_on or sealing.seal_of(path) != (origin, True)]
    sealing.refuse_to_overwrite(others, overwrite, is_ours, resuming.OTHERS)
    due = set() if writer.gathers else resuming.still_to_write(jobs, origins, overwrite, is_ours)

    tasks = [_Task(path, own) for path, own in jobs.items() if path in due]
    if kept:
        unwritten = (item for path, own in jobs.items() if path not in due for item in own)
        tasks += [_Task(None, [item]) for item in unwritten if item not in kept]

    def write(path: Path, pages: Iterable[Predicted], origin: str) -> int:
        count = 0
        with contextlib.suppress(_LostPageError), sealing.output(path, is_ours, origin) as scratch:
            with contextlib.closing(writer(scratch, classes)) as file:
                file.split_touching = splits
                for page in pages:
                    file.add(page)
                    count += 1
            if count < len(jobs[path]) and not writer.gathers:
                _log.warning("%s is not written, as a page of its stack is bad.", path)
                raise _LostPageError
            return count
        return 0

    def cleaned(page: Predicted) -> Predicted:
        page = _without_specks(page, min_area, classes.background)
        if kept and page.item not in kept:
            kept.add(page)
        return page

    def finish(task: _Task, pages: Iterable[Predicted]) -> int:
        if task.path:
            return write(task.path, map(cleaned, pages), origins.of(task.items[0].source))
        cleaned(*pages)
        return 0

    notices = set[str]()
    pages = _predictions(segmenter, tasks, writer, contrast, origins, bad_files, notices)
    written = _finish_all(tasks, pages, finish)
    if kept:
        kept.keep_only(items)
        for path in jobs if writer.gathers else ():
            written += write(path, (kept[item] for item in items if item in kept), origin)
        if table_files:
            write_tables(tables, origin, items, kept, classes)
    bad_files.summarize(notices)
    done = 0 if writer.gathers else sum(len(own) for path, own in jobs.items() if path not in due)
    return (
        f"Wrote {written} {writer.noun} to {out}"
        + f", beside {done} that were there" * bool(done)
        + f", and their measurements to {' and '.join(map(str, table_files))}" * bool(table_files)
    )


def _checked(tables: Tables, min_area: int, writer: type[Writer]) -> list[Path]:
    """Refuses options that cannot work, and returns the tables' paths."""
    if min_area < 0:
        raise CosdaError(f"--min-area counts pixels, so it cannot be {min_area}.")
    paths = {"--measure": tables.measure, "--objects": tables.objects}
    for flag, path in paths.items():
        if path and path.suffix.lower() != ".csv":
            raise CosdaError(f"{flag} writes a table. End {path} in .csv.")
    given = [path for path in paths.values() if path]
    if len({path.resolve() for path in given}) < len(given):
        raise CosdaError("--measure and --objects write different tables. Give each its own file.")
    if not given and (tables.by_page or (tables.split_touching and not writer.draws_objects)):
        flag = "--by-page" if tables.by_page else "--split-touching"
        raise CosdaError(f"{flag} changes how objects are counted. Add --measure or --objects.")
    return given


def _predictions(
    segmenter: Segmenter,
    tasks: Sequence[_Task],
    writer: type[Writer],
    contrast: Contrast,
    origins: resuming.Origins,
    bad_files: BadFiles,
    notices: set[str],
) -> Iterator[tuple[int, Predicted]]:
    """Yields the predictions in order, each with the number of its task."""
    images = [(number, item) for number, task in enumerate(tasks) for item in task.items]
    bands = writer.probability_bands(segmenter.spec.classes)

    def read(index: int) -> tuple[tuple, Request]:
        number, item = images[index]
        source, path = item.source, tasks[number].path
        origins.of(source)  # before it is read, so that a file that changes meanwhile is outdated
        photo = read_photo(item.file, contrast, segmenter.spec.bands)
        scaling.note_pixel_size(photo.image, source.path, photo.turn, source.pixel_size)
        notices.add(photo.notice)
        spool = SpooledProbabilities(bands, path.parent) if bands and path else None
        request = segmenter.request(photo.image)._replace(probabilities=spool)
        return (number, item, photo, spool), request

    results = segmenter.predict_all(read_all(read, range(len(images)), bad_files))
    shown = tqdm(results, total=len(images), leave=False, disable=None)
    for (number, item, photo, spool), own in shown:
        yield number, Predicted(item, own.classes, photo.turn, photo.gaps, photo.image, spool)


def _finish_all(
    tasks: Sequence[_Task],
    predictions: Iterable[tuple[int, Predicted]],
    finish: Callable[[_Task, Iterable[Predicted]], int],
) -> int:
    """Hands each task its predictions, and adds up the numbers of images that they wrote."""
    in_turn = 0
    with BackgroundSum() as written:
        for number, pairs in itertools.groupby(predictions, key=lambda pair: pair[0]):
            task = tasks[number]
            # Asking for one page more could raise the next file's error, and lose this file.
            pages = (page for _, page in itertools.islice(pairs, len(task.items)))
            if task.items[1:]:  # written as they come, since they may not fit in memory
                in_turn += finish(task, pages)
            else:
                page = next(pages)
                written.add(finish, task, [page], pixels=page.classes.size)
    return written.total + in_turn


def _without_specks(page: Predicted, min_area: int, background: int | None) -> Predicted:
    if min_area < 2:
        return page
    kept = objects.without_specks(page.with_void(), min_area, background)
    return page._replace(classes=np.where(kept == IGNORE, page.classes, kept))
