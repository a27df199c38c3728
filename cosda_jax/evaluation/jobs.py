"""Lists the images that `cosda predict` is given, and chooses the file that each goes to."""

import logging
import os
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from cosda_jax.data.listing.folders import pictures_in
from cosda_jax.data.listing.names import masks_among, stem_of
from cosda_jax.data.pictures.files import File, Page
from cosda_jax.data.pictures.grids import map_tags
from cosda_jax.data.pictures.stacks import pages_of
from cosda_jax.errors import CosdaError
from cosda_jax.evaluation.formats import FORMATS
from cosda_jax.evaluation.outputs import Tags

_log = logging.getLogger(__name__)


class Job(NamedTuple):
    """The images that become one output file, or one entry of a COCO file."""

    source: str
    name: str  # below the folder that was given
    images: Sequence[File]
    destination: Path
    tags: Tags  # that put it on a map


def plan_jobs(inputs: Sequence[Path], out: Path, form: str) -> list[Job]:
    """Makes the jobs for files and folders, and refuses any that would overwrite each other."""
    plan: dict[str, Job] = {}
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
            if destination.exists() and destination.samefile(job.source):
                raise CosdaError(
                    f"The prediction would replace {job.source}. Choose another --out."
                )
    return list(plan.values())


def _jobs(source: str, folder: Path, out: Path, form: str) -> list[Job]:
    name, tags, own = Path(source).relative_to(folder).as_posix(), map_tags(source), FORMATS[form]
    pages: Sequence[Page] = pages_of(source)
    if pages and own.annotates:
        raise CosdaError(
            f"{source} is a stack, and --format {form} can name only whole files. Use --format "
            "values, or save each page as a file."
        )
    if pages and not own.write_page:
        return [Job(source, name, [page], out / f"{page.name}{own.suffix}", tags) for page in pages]
    suffix = ".tif" if own.write_page and (pages or tags) else own.suffix
    return [Job(source, name, pages or [source], out / f"{stem_of(source)}{suffix}", tags)]
