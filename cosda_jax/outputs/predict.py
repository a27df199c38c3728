"""Runs `cosda predict`: streams images through the network, and writes what is asked for."""

import contextlib
import dataclasses
import functools
import itertools
import logging
import pkgutil
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np
from tqdm import tqdm

from cosda_jax import sealing
from cosda_jax.data.bad_files import BadFiles
from cosda_jax.data.pictures import pixel_sizes, scaling
from cosda_jax.data.pictures.contrast import Contrast
from cosda_jax.data.pictures.photos import read_photo
from cosda_jax.data.prefetch import read_all
from cosda_jax.data.spool import Spool
from cosda_jax.errors import CosdaError
from cosda_jax.inference.background import BackgroundSum
from cosda_jax.inference.contrast import contrast_for
from cosda_jax.inference.segmenter import Request, Segmenter
from cosda_jax.outputs import objects, resuming
from cosda_jax.outputs.jobs import Jobs, plan_jobs
from cosda_jax.outputs.measurements import Subject, Tables, volumes_by_file, write_tables
from cosda_jax.outputs.table import FORMATS
from cosda_jax.outputs.writer import Item, Predicted, SpooledProbabilities, Writer

_NO_TABLES = Tables()
# An image, with the file that it goes to, or None if only the files that gather all need it.
_Task = tuple[Path | None, Item]
_Page = tuple[Path | None, Predicted]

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
    pixel_size: str | None = None,
    tables: Tables = _NO_TABLES,
) -> str:
    """Writes the predictions of images, stacks and folders to `out`, and says what it wrote.

    What the same command has written already stays. Objects under `min_area` pixels are removed.
    """
    writer: type[Writer] = pkgutil.resolve_name(FORMATS[form].writer)
    writer.check(classes := segmenter.spec.classes)
    table_files = _checked(tables, min_area, writer)
    given = None if pixel_size is None else pixel_sizes.parse_pixel_size(pixel_size)
    size_of = (lambda _: given) if given else pixel_sizes.pixel_size
    jobs = plan_jobs(inputs, out, writer, size_of, bad_files)
    items = [item for own in jobs.values() for item in own]
    contrast = contrast_for(segmenter.spec, [item.file for item in items])

    splits = tables.split_touching and writer.draws_objects
    cleans_in_3d = min_area > 1 and not tables.by_page
    recipe = segmenter.fingerprint(), form, min_area, cleans_in_3d, given, splits
    origins = resuming.Origins(recipe, contrast)
    gathered = [*(jobs if writer.gathers else ()), *table_files]
    all_origins = functools.partial(origins.of_all, (tables.split_touching, tables.by_page))
    resuming.refuse_to_lose_rows(gathered, lambda: all_origins(items), overwrite)
    due = resuming.still_to_write({} if writer.gathers else jobs, origins, overwrite)
    kept = resuming.KeptClasses(gathered[0], origins, items) if gathered else None
    volumes = volumes_by_file(items) if cleans_in_3d else {}
    command = _Command(
        segmenter, writer, jobs, contrast, min_area, volumes, splits, origins, kept, bad_files
    )
    written = command.run(due)
    if kept:
        whole = [item for item in items if item in kept]
        for path in jobs if writer.gathers else ():
            written += command.write(path, (kept[item] for item in whole), all_origins(whole))
        if table_files:
            write_tables(tables, all_origins(whole), items, kept, classes)
    bad_files.summarize(command.notices)
    skipped = 0 if writer.gathers else sum(len(jobs[path]) for path in jobs.keys() - due)
    return (
        f"Wrote {written} {writer.noun} to {out}"
        + f", beside {skipped} that were there" * bool(skipped)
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
    if tables.by_page and not (given or min_area):
        raise CosdaError("--by-page has no effect alone. Add --measure, --objects or --min-area.")
    if tables.split_touching and not (given or writer.draws_objects):
        raise CosdaError("--split-touching has no effect alone. Add --measure or --objects.")
    return given


@dataclasses.dataclass(frozen=True)
class _Command:
    """Reads, predicts and writes with one command's options."""

    segmenter: Segmenter
    writer: type[Writer]
    jobs: Jobs
    contrast: Contrast
    min_area: int
    volumes: dict[str, list[Subject]]  # of each stack whose specks are found in 3-D
    split_touching: bool
    origins: resuming.Origins
    kept: resuming.KeptClasses | None
    bad_files: BadFiles
    notices: set[str] = dataclasses.field(default_factory=set)

    def run(self, due: set[Path]) -> int:
        """Writes the files that are due, keeps every image's classes, and counts those written."""
        tasks = [
            (path if path in due else None, item)
            for path, items in self.jobs.items()
            for item in items
            if path in due or (self.kept and item not in self.kept)
        ]
        results = tqdm(self._pages(tasks), total=len(tasks), leave=False, disable=None)
        with BackgroundSum() as written:
            for path, group in itertools.groupby(results, key=lambda result: result[0]):
                pages = (page for _, page in group)
                if path and (count := len(self.jobs[path])) > 1:  # a stack may not fit in memory
                    # Asking for a page more could raise the next file's error, and lose this file.
                    written.total += self._finish(path, itertools.islice(pages, count))
                else:
                    for page in pages:
                        written.add(self._finish, path, [page], pixels=page.classes.size)
        return written.total

    def write(
        self, path: Path, pages: Iterable[Predicted], origins: list[str], least: int = 0
    ) -> int:
        """Writes one file, unless it gets fewer than `least` pages, and counts its images."""
        count, output = 0, sealing.output(path, origins)
        with contextlib.suppress(_LostPageError), output as scratch:
            with contextlib.closing(self.writer(scratch, self.segmenter.spec.classes)) as file:
                file.split_touching = self.split_touching
                for page in pages:
                    file.add(page)
                    count += 1
            if count < least:
                _log.warning("%s is not written, as a page of its stack is bad.", path)
                raise _LostPageError
            return count
        return 0

    def _pages(self, tasks: Sequence[_Task]) -> Iterator[_Page]:
        stacks = itertools.groupby(tasks, lambda task: self.volumes.get(task[1].source.path))
        for volumes, group in stacks:
            own = list(group)
            yield from self._cleaned(own, volumes) if volumes else self._predicted(own)

    def _cleaned(self, tasks: Sequence[_Task], volumes: list[Subject]) -> Iterator[_Page]:
        """Removes the specks of a stack's volumes, each as a whole, and then reads its pages again.

        A slice alone would lose the caps of large objects, and the thin ones that pass through it.
        """
        classes = self.segmenter.spec.classes
        with contextlib.closing(Spool(next(iter(self.jobs)).parent)) as cleaned:
            for volume in volumes:
                pages = (page for _, page in self._predicted([(None, own) for own in volume.items]))
                checked = volume.checked(pages, objects.MOST_VOXELS)
                if slices := {page.item.page: page.with_void() for page in checked}:
                    whole = np.stack([*slices.values()])
                    whole = objects.without_specks(whole, self.min_area, classes.background)
                    for number, plane in zip(slices, whole, strict=True):
                        cleaned[number] = plane
            # Probabilities are too large to wait, so for them the network runs again.
            blank = (page for page, _ in self._requests(tasks))
            for path, page in self._predicted(tasks) if self.writer.probabilities else blank:
                yield path, page.relabelled(cleaned[page.item.page])

    def _predicted(self, tasks: Sequence[_Task]) -> Iterator[_Page]:
        for (path, page), prediction in self.segmenter.predict_all(self._requests(tasks)):
            yield path, page._replace(classes=prediction.classes)

    def _requests(self, tasks: Sequence[_Task]) -> Iterator[tuple[_Page, Request]]:
        return read_all(lambda i: self._read(*tasks[i]), range(len(tasks)), self.bad_files)

    def _read(self, path: Path | None, item: Item) -> tuple[_Page, Request]:
        spec, source = self.segmenter.spec, item.source
        self.origins.of(source)  # before it is read, so that one that changes meanwhile is outdated
        photo = read_photo(item.file, self.contrast, spec.bands)
        scaling.note_pixel_size(photo.image, source.path, photo.turn, source.pixel_size)
        self.notices.add(photo.notice)
        bands = {"highest": 1, "all": len(spec.classes)}.get(self.writer.probabilities)
        spool = SpooledProbabilities(bands, path.parent) if bands and path else None
        blank = Predicted(item, np.zeros((), np.uint8), photo.turn, photo.gaps, photo.image, spool)
        return (path, blank), self.segmenter.request(photo.image)._replace(probabilities=spool)

    def _finish(self, path: Path | None, pages: Iterable[Predicted]) -> int:
        if not path:
            self._cleaned_and_kept(*pages)
            return 0
        origins = [self.origins.of(self.jobs[path][0].source)]
        return self.write(path, map(self._cleaned_and_kept, pages), origins, len(self.jobs[path]))

    def _cleaned_and_kept(self, page: Predicted) -> Predicted:
        if self.min_area > 1 and page.item.source.path not in self.volumes:
            background = self.segmenter.spec.classes.background
            page = page.relabelled(
                objects.without_specks(page.with_void(), self.min_area, background)
            )
        if self.kept and page.item not in self.kept:
            self.kept.add(page)
        return page
