"""Runs `cosda predict`: streams images through the network, and writes what is asked for."""

import contextlib
import functools
import itertools
import logging
import pkgutil
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np
from tqdm import tqdm

from cosda_jax import sealing
from cosda_jax.classes import IGNORE
from cosda_jax.data.bad_files import BadFiles
from cosda_jax.data.pictures import pixel_sizes, scaling
from cosda_jax.data.pictures.photos import read_photo
from cosda_jax.data.prefetch import read_all
from cosda_jax.errors import CosdaError
from cosda_jax.inference.background import BackgroundSum
from cosda_jax.inference.contrast import contrast_for
from cosda_jax.inference.segmenter import Request, Segmenter
from cosda_jax.outputs import objects, unsealed
from cosda_jax.outputs.jobs import Jobs, plan_jobs
from cosda_jax.outputs.measurements import Measurements
from cosda_jax.outputs.spools import SpooledProbabilities
from cosda_jax.outputs.table import FORMATS
from cosda_jax.outputs.writer import Predicted, Writer

_log = logging.getLogger(__name__)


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
    measure: Path | None = None,
    pixel_size: str | None = None,
) -> str:
    """Writes the predictions of images, stacks and folders to `out`, and says what it wrote.

    Objects of fewer than `min_area` pixels are removed first. `measure` is a CSV file to write.
    """
    if min_area < 0:
        raise CosdaError(f"--min-area counts pixels, so it cannot be {min_area}.")
    if measure and measure.suffix.lower() != ".csv":
        raise CosdaError(f"--measure writes a table. End {measure} in .csv.")
    given = None if pixel_size is None else pixel_sizes.parse_pixel_size(pixel_size)
    size_of = (lambda _: given) if given else pixel_sizes.pixel_size
    writer: type[Writer] = pkgutil.resolve_name(FORMATS[form].writer)
    writer.check(classes := segmenter.spec.classes)
    jobs = plan_jobs(inputs, out, writer, size_of, bad_files)
    is_ours = functools.partial(unsealed.is_unchanged, classes)
    sealing.refuse_to_overwrite([*jobs, *filter(None, [measure])], overwrite, is_ours)
    table, notices = Measurements(classes), set[str]()

    def write(destination: Path, pages: Iterable[Predicted]) -> int:
        items, count = jobs[destination], 0
        with contextlib.suppress(_LostPageError), sealing.output(destination, is_ours) as scratch:
            with contextlib.closing(writer(scratch, classes)) as file:
                for page in pages:
                    cleaned = _without_specks(page, min_area, classes.background)
                    file.add(cleaned)
                    count += 1
                    if measure:
                        table.add(cleaned)
            if items[0].page and count < len(items):
                _log.warning("%s is not written, as a page of its stack is bad.", destination)
                table.discard(items)
                raise _LostPageError
            return count
        return 0

    predictions, in_turn = _predictions(segmenter, jobs, writer, bad_files, notices), 0
    with BackgroundSum() as written:
        for destination, pairs in itertools.groupby(predictions, key=lambda pair: pair[0]):
            # Asking for one page more could raise the next file's error, and lose this file.
            pages = (page for _, page in itertools.islice(pairs, len(jobs[destination])))
            if jobs[destination][1:]:  # written as they come, since they may not fit in memory
                in_turn += write(destination, pages)
            else:
                page = next(pages)
                written.add(write, destination, [page], pixels=page.classes.size)
    wrote = f"Wrote {written.total + in_turn} {writer.noun} to {out}"
    if measure:
        table.write(measure, [item for items in jobs.values() for item in items])
    bad_files.summarize(notices)
    return f"{wrote}, and their measurements to {measure}" if measure else wrote


def _predictions(
    segmenter: Segmenter, jobs: Jobs, writer: type[Writer], bad_files: BadFiles, notices: set[str]
) -> Iterator[tuple[Path, Predicted]]:
    spec, images = segmenter.spec, [(path, item) for path, items in jobs.items() for item in items]
    contrast = contrast_for(spec, [item.file for _, item in images])
    bands = writer.probability_bands(spec.classes)

    def read(index: int) -> tuple[tuple, Request]:
        path, item = images[index]
        photo = read_photo(item.file, contrast, spec.bands)
        scaling.note_pixel_size(photo.image, item.source.path, photo.turn, item.source.pixel_size)
        notices.add(photo.notice)
        spool = SpooledProbabilities(bands, path.parent) if bands else None
        request = segmenter.request(photo.image)._replace(probabilities=spool)
        return (path, item, photo, spool), request

    results = segmenter.predict_all(read_all(read, range(len(images)), bad_files))
    shown = tqdm(results, total=len(images), leave=False, disable=None)
    for (path, item, photo, spool), own in shown:
        yield path, Predicted(item, photo, own.classes, spool)


def _without_specks(page: Predicted, min_area: int, background: int | None) -> Predicted:
    if min_area < 2:
        return page
    kept = objects.without_specks(page.with_void(), min_area, background)
    return page._replace(classes=np.where(kept == IGNORE, page.classes, kept))
