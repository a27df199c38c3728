"""Runs `cosda predict`: streams images through the network, and writes what is asked for."""

import contextlib
import dataclasses
import functools
import itertools
import logging
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import tifffile
from tqdm import tqdm

from cosda_jax import sealing
from cosda_jax.classes import IGNORE, Classes
from cosda_jax.data.bad_files import BadFiles
from cosda_jax.data.pictures import volumes
from cosda_jax.data.pictures.photos import read_photo
from cosda_jax.data.prefetch import read_all
from cosda_jax.errors import CosdaError
from cosda_jax.inference.background import BackgroundSum
from cosda_jax.inference.contrast import contrast_for
from cosda_jax.inference.probabilities import ScratchFile
from cosda_jax.inference.segmenter import Request, Segmenter
from cosda_jax.outputs import coco_output, measurements, objects, unsealed
from cosda_jax.outputs.formats import FORMATS, Format
from cosda_jax.outputs.jobs import Job, plan_jobs
from cosda_jax.outputs.pixel_sizes import pixel_size
from cosda_jax.outputs.rasters import Predicted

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
) -> int:
    """Writes a file in `out` for each image or stack, or one COCO file, and counts the images.

    Objects of fewer than `min_area` pixels are removed first. `measure` is a CSV file to write.
    """
    classes, notices = segmenter.spec.classes, set[str]()
    if form == "label-ids" and not classes.is_cityscapes:
        raise CosdaError("Only the Cityscapes classes have label ids. Use --format train-ids.")
    jobs = plan_jobs(inputs, out, form, bad_files)
    coco_file = out if out.suffix.lower() == ".json" else out / coco_output.FILE_NAME
    destinations = [coco_file] if form == "coco" else [job.destination for job in jobs]
    is_ours = functools.partial(unsealed.is_unchanged, classes)
    sealing.refuse_to_overwrite([*destinations, *filter(None, [measure])], overwrite, is_ours)
    if not FORMATS[form].write_page and (maps := [job.source for job in jobs if job.tags]):
        _log.warning(
            "%s has map coordinates, which --format %s loses. --format values keeps them.",
            *(maps[0], form),
        )

    writer = _Writer(FORMATS[form], classes, min_area, measures=bool(measure))
    predictions = _predictions(segmenter, jobs, writer.format, bad_files, notices)
    count = (
        writer.write_coco(predictions, coco_file) if form == "coco" else writer.write(predictions)
    )
    if measure:
        rows = (row for job in jobs for row in writer.measured.get(job.destination, ()))
        measurements.write_csv(measure, rows)
    bad_files.summarize(notices)
    return count


def _predictions(
    segmenter: Segmenter, jobs: list[Job], form: Format, bad_files: BadFiles, notices: set[str]
) -> Iterator[tuple[Job, Predicted]]:
    spec, images = segmenter.spec, [(job, image) for job in jobs for image in job.images]
    contrast = contrast_for(spec, [image for _, image in images])

    def read(index: int) -> tuple[tuple, Request]:
        job, image = images[index]
        photo = read_photo(image, contrast, spec.bands)
        notices.add(photo.notice)
        request, scratch = segmenter.request(photo.image), None
        if form.bands:
            scratch = ScratchFile(request.shape, form.bands(spec.classes), job.destination.parent)
            request = request._replace(probabilities=scratch)
        return (job, photo, scratch), request

    results = segmenter.predict_all(read_all(read, range(len(images)), bad_files))
    for (job, photo, scratch), own in tqdm(results, total=len(images), leave=False, disable=None):
        yield job, Predicted(photo, own.classes, scratch)


@dataclasses.dataclass
class _Writer:
    """Removes specks from each prediction, measures it, and writes it."""

    format: Format
    classes: Classes
    min_area: int
    measures: bool

    def __post_init__(self) -> None:
        self.measured: dict[Path, list[measurements.Measurement]] = {}  # by a job's destination
        self._is_ours = functools.partial(unsealed.is_unchanged, self.classes)
        self._pixel_size = functools.lru_cache(64)(pixel_size)  # a stack's header is read once

    def write_coco(self, predictions: Iterator[tuple[Job, Predicted]], path: Path) -> int:
        named = ((job.names[0], self._finished(job, job.names[0], own)) for job, own in predictions)
        with sealing.output(path, self._is_ours) as scratch:
            return coco_output.write_coco(scratch, named, self.classes)

    def write(self, predictions: Iterator[tuple[Job, Predicted]]) -> int:
        in_stacks = 0
        with BackgroundSum() as written:
            for job, pairs in itertools.groupby(predictions, key=lambda pair: pair[0]):
                # Asking for one page more could raise the next file's error, and lose this file.
                pages = (predicted for _, predicted in itertools.islice(pairs, len(job.images)))
                if job.images[1:]:  # written as its pages come, since it may not fit in memory
                    in_stacks += self._write_job(job, pages)
                else:
                    page = next(pages)
                    written.add(self._write_job, job, iter([page]), pixels=page.classes.size)
        return written.total + in_stacks

    def _write_job(self, job: Job, pages: Iterator[Predicted]) -> int:
        pages = map(functools.partial(self._finished, job), job.names, pages)
        with (
            contextlib.suppress(_LostPageError),
            sealing.output(job.destination, self._is_ours) as scratch,
        ):
            if self.format.write and job.destination.suffix == self.format.suffix:
                self.format.write(scratch, next(pages), self.classes, job.source)
            elif self._write_pages(scratch, job, pages) < len(job.images):
                _log.warning("%s is not written, as a page of its stack is bad.", job.destination)
                self.measured.pop(job.destination, None)
                raise _LostPageError
            return len(job.images)
        return 0

    def _write_pages(self, path: Path, job: Job, pages: Iterator[Predicted]) -> int:
        assert self.format.write_page and self.format.as_slice
        if suffix := volumes.suffix_of(job.destination.name):
            slices = (self.format.as_slice(page, self.classes) for page in pages)
            return volumes.write_like(path, job.source, slices, compressed=suffix.endswith(".gz"))
        page, written = next(pages, None), 0
        bytes_per_pixel = 4 * self.format.bands(self.classes) if self.format.bands else 2
        # Uncompressed, it could pass TIFF's 4 GB.
        is_big = page is not None and len(job.images) * page.classes.size * bytes_per_pixel > 2**31
        with tifffile.TiffWriter(path, bigtiff=is_big) as writer:
            while page is not None:
                self.format.write_page(writer, page, self.classes, job.tags)
                page, written = next(pages, None), written + 1
        return written

    def _finished(self, job: Job, name: str, page: Predicted) -> Predicted:
        if self.min_area > 1:
            kept = objects.without_specks(page.with_void(), self.min_area, self.classes.background)
            page = page._replace(classes=np.where(kept == IGNORE, page.classes, kept))
        if self.measures:
            rows = measurements.measure(name, page, self.classes, self._pixel_size(job.source))
            self.measured.setdefault(job.destination, []).extend(rows)
        return page
