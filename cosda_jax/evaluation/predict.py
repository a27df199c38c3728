"""Predicts for files and folders, and chooses the file that each prediction goes to."""

import contextlib
import itertools
import logging
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from tqdm import tqdm

from cosda_jax import files
from cosda_jax.classes import Classes
from cosda_jax.data.bad_files import BadFiles
from cosda_jax.data.listing.folders import pictures_in
from cosda_jax.data.listing.names import masks_among, stem_of
from cosda_jax.data.pictures.contrast import choose_contrast, describe
from cosda_jax.data.pictures.files import File, Page
from cosda_jax.data.pictures.formats import is_deep
from cosda_jax.data.pictures.grids import map_tags
from cosda_jax.data.pictures.photos import Photo, read_photo
from cosda_jax.data.pictures.stacks import pages_of
from cosda_jax.data.prefetch import read_all
from cosda_jax.errors import CosdaError
from cosda_jax.evaluation import coco_output, outputs
from cosda_jax.evaluation.background import BackgroundSum
from cosda_jax.evaluation.outputs import Predicted
from cosda_jax.evaluation.segmenter import Request, Segmenter

_log = logging.getLogger(__name__)


class _Job(NamedTuple):
    """The images that become one output file, or one entry of a COCO file."""

    source: str
    name: str  # below the folder that was given
    images: Sequence[File]
    destination: Path
    tags: list[Any]  # that put it on a map


class _LostPageError(Exception):
    """Abandons a stack that lost a page, since the later pages would shift."""


def write_predictions(
    segmenter: Segmenter,
    inputs: Sequence[Path],
    out: Path,
    form: str,
    bad_files: BadFiles,
    overwrite: bool,
) -> int:
    """Write `out`/STEM.png or .tif for each image, or one COCO file. Returns how many images."""
    classes, notices = segmenter.spec.classes, set[str]()
    if form == "label-ids" and not classes.is_cityscapes:
        raise CosdaError("Only the Cityscapes classes have label ids. Use --format train-ids.")
    jobs = _plan(inputs, out, form)
    coco_file = out if out.suffix.lower() == ".json" else out / coco_output.FILE_NAME
    destinations = [coco_file] if form == "coco" else [job.destination for job in jobs]
    files.refuse_to_overwrite(destinations, overwrite)
    if form != "values" and (maps := [job.source for job in jobs if job.tags]):
        _log.warning(
            "%s has map coordinates, which --format %s loses. --format values keeps them.",
            *(maps[0], form),
        )

    predictions = _predictions(segmenter, jobs, bad_files, notices)
    if form == "coco":
        with files.all_or_nothing(coco_file) as scratch:
            named = ((job.name, predicted) for job, predicted in predictions)
            count = coco_output.write_coco(scratch, named, classes)
    else:
        count = _write_all(predictions, form, classes)
    bad_files.summarize(notices)
    return count


def _predictions(
    segmenter: Segmenter, jobs: list[_Job], bad_files: BadFiles, notices: set[str]
) -> Iterator[tuple[_Job, Predicted]]:
    images = [(job, image) for job in jobs for image in job.images]
    contrast, bands = segmenter.spec.contrast, segmenter.spec.bands
    deep = [] if contrast else [image for _, image in images if is_deep(image)]
    if deep and (contrast := choose_contrast(deep, bands)):
        _log.info("The network has seen no deep images. Here %s.", describe(contrast))

    def read(index: int) -> tuple[tuple[_Job, Photo], Request]:
        job, image = images[index]
        photo = read_photo(image, contrast, bands)
        notices.add(photo.notice)
        return (job, photo), segmenter.request(photo.image)

    answers = segmenter.predict_all(read_all(read, range(len(images)), bad_files))
    for (job, photo), prediction in tqdm(answers, total=len(images), leave=False, disable=None):
        yield job, Predicted(photo, prediction.classes)


def _write_all(predictions: Iterator[tuple[_Job, Predicted]], form: str, classes: Classes) -> int:
    in_stacks = 0
    with BackgroundSum() as written:
        for job, pairs in itertools.groupby(predictions, key=lambda pair: pair[0]):
            # Asking for one page more could raise the next file's error, and lose this file.
            pages = (predicted for _, predicted in itertools.islice(pairs, len(job.images)))
            if job.images[1:]:  # written as its pages come, since a stack may not fit in memory
                in_stacks += _write(job, pages, form, classes)
            else:
                page = next(pages)
                written.add(_write, job, iter([page]), form, classes, pixels=page.classes.size)
    return written.total + in_stacks


def _write(job: _Job, pages: Iterator[Predicted], form: str, classes: Classes) -> int:
    with contextlib.suppress(_LostPageError), files.all_or_nothing(job.destination) as scratch:
        count = len(job.images)
        if job.destination.suffix == ".png":
            outputs.write_png(scratch, form, next(pages), classes)
        elif outputs.write_tiff(scratch, pages, classes, job.tags, count) < count:
            _log.warning("%s is not written, as a page of its stack is bad.", job.destination)
            raise _LostPageError
        return count
    return 0


def _plan(inputs: Sequence[Path], out: Path, form: str) -> list[_Job]:
    plan: dict[str, _Job] = {}
    for given in inputs:
        sources = list(pictures_in(given)) if given.is_dir() else [str(given)]
        if not sources or not given.exists():
            raise CosdaError(f"No images at {given}. Give pictures, or folders of them.")
        masks = masks_among(sources)
        if masks:
            _log.info("Leaving out %d masks that lie among the images of %s.", len(masks), given)
        folder = given if given.is_dir() else given.parent
        for job in (j for s in sources if s not in masks for j in _jobs(s, folder, out, form)):
            first, destination = plan.setdefault(job.destination.stem, job), job.destination
            if not os.path.samefile(first.source, job.source):
                raise CosdaError(
                    f"{first.source} and {job.source} share a stem, so both would become "
                    f"{destination.stem if form == 'coco' else destination}. Rename one, or "
                    "predict them separately."
                )
            if form != "coco" and destination.exists() and destination.samefile(job.source):
                raise CosdaError(
                    f"The prediction would replace {job.source}. Choose another --out."
                )
    return list(plan.values())


def _jobs(source: str, folder: Path, out: Path, form: str) -> list[_Job]:
    name, tags = Path(source).relative_to(folder).as_posix(), map_tags(source)
    pages: Sequence[Page] = pages_of(source)
    if pages and form == "coco":
        raise CosdaError(
            f"{source} is a stack, and a COCO file can name only whole files. Use --format values, "
            "or save each page as a file."
        )
    if pages and form != "values":
        return [_Job(source, name, [page], out / f"{page.name}.png", tags) for page in pages]
    suffix = ".tif" if form == "values" and (pages or tags) else ".png"
    return [_Job(source, name, pages or [source], out / f"{stem_of(source)}{suffix}", tags)]
