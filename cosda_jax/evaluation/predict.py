"""Writing predictions as pictures."""

import logging
import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from PIL import Image
from tqdm import tqdm

from cosda_jax import files
from cosda_jax.classes import LABEL_IDS, Classes
from cosda_jax.data.bad_files import BadFiles
from cosda_jax.data.listing.folders import pictures_in
from cosda_jax.data.listing.names import masks_among, stem_of
from cosda_jax.data.pictures.contrast import choose_contrast, describe
from cosda_jax.data.pictures.formats import is_deep
from cosda_jax.data.pictures.photos import read_photo
from cosda_jax.data.pictures.pixels import colorize
from cosda_jax.data.prefetch import read_all
from cosda_jax.errors import CosdaError
from cosda_jax.evaluation.segmenter import Request, Segmenter

_log = logging.getLogger(__name__)


def write_predictions(
    segmenter: Segmenter,
    inputs: Sequence[Path],
    out: Path,
    form: str,
    bad_files: BadFiles,
    overwrite: bool,
) -> int:
    """Write `out`/STEM.png for each image, and return how many."""
    classes = segmenter.spec.classes
    if form == "label-ids" and not classes.is_cityscapes:
        raise CosdaError("Only the Cityscapes classes have label ids. Use --format train-ids.")
    jobs = list(_plan(inputs, out).items())
    files.refuse_to_overwrite((destination for destination, _ in jobs), overwrite)

    contrast, notices = segmenter.spec.contrast, set[str]()
    if not contrast and (contrast := choose_contrast([s for _, s in jobs if is_deep(s)])):
        _log.info("The network has seen no deep images. Here %s.", describe(contrast))

    def read(index: int) -> tuple[tuple[Path, Image.Image], Request]:
        destination, source = jobs[index]
        image, _, notice = read_photo(source, contrast)
        notices.add(notice)
        return (destination, image), segmenter.request(image)

    answers = segmenter.answer(read_all(read, range(len(jobs)), bad_files))
    for (destination, image), prediction in tqdm(
        answers, total=len(jobs), leave=False, disable=None
    ):
        with files.all_or_nothing(destination) as scratch:
            _picture(form, image, prediction.classes, classes).save(scratch, "PNG")
    bad_files.summarize(notices)
    return len(jobs) - len(bad_files)


def _plan(inputs: Sequence[Path], out: Path) -> dict[Path, str]:
    plan: dict[Path, str] = {}
    for given in inputs:
        sources = list(pictures_in(given)) if given.is_dir() else [str(given)]
        if not sources or not given.exists():
            raise CosdaError(f"No images at {given}. Give pictures, or folders of them.")
        masks = masks_among(sources)
        if masks:
            _log.info("Leaving out %d masks that lie among the images of %s.", len(masks), given)
        for source in (source for source in sources if source not in masks):
            destination = out / f"{stem_of(source)}.png"
            if not os.path.samefile(plan.setdefault(destination, source), source):
                raise CosdaError(
                    f"{plan[destination]} and {source} share a stem, so both would become "
                    f"{destination}. Rename one, or predict them separately."
                )
            if destination.exists() and destination.samefile(source):
                raise CosdaError(f"The prediction would replace {source}. Choose another --out.")
    return plan


def _picture(form: str, image: Image.Image, labels: np.ndarray, classes: Classes) -> Image.Image:
    if form == "train-ids":
        return Image.fromarray(labels)
    if form == "label-ids":
        return Image.fromarray(np.array(LABEL_IDS, np.uint8)[labels])
    colors = colorize(labels, classes)
    return Image.blend(image, colors, 0.5) if form == "overlay" else colors
