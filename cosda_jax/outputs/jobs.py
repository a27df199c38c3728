"""Lists the images that `cosda predict` is given, and chooses the file that each goes to."""

import logging
import os
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from cosda_jax.data.bad_files import BadFiles
from cosda_jax.data.forms.stacks import pages_in
from cosda_jax.data.listing.channels import group_channels
from cosda_jax.data.listing.names import stem_of
from cosda_jax.data.listing.samples import Sample
from cosda_jax.data.listing.unread import photos_in
from cosda_jax.data.pictures import volumes
from cosda_jax.data.pictures.files import File, path_of
from cosda_jax.data.pictures.grids import map_tags
from cosda_jax.errors import CosdaError
from cosda_jax.outputs.formats import FORMATS
from cosda_jax.outputs.rasters import Tags

_log = logging.getLogger(__name__)


class Job(NamedTuple):
    """The images that become one output file, or one entry of a COCO file."""

    source: str
    images: Sequence[File]
    names: Sequence[str]  # of those images: a page's own, or a path below the folder that was given
    destination: Path
    tags: Tags  # that put it on a map


def plan_jobs(inputs: Sequence[Path], out: Path, form: str, bad_files: BadFiles) -> list[Job]:
    """Makes the jobs for files and folders, and refuses any that would overwrite each other."""
    plan: dict[str, Job] = {}
    # Files that are named one by one may be the channels of one case.
    named = [str(given) for given in dict.fromkeys(inputs) if given.is_file()]
    found = [(sample, Path(path_of(sample.image)).parent) for sample in _samples(named, bad_files)]
    for given in (given for given in inputs if not given.is_file()):
        found += [(sample, given) for sample in _samples(_images_in(given), bad_files)]
    for job in (job for sample, folder in found for job in _jobs(sample, folder, out, form)):
        stem, destination = stem_of(str(job.destination)), job.destination
        if not os.path.samefile((first := plan.setdefault(stem, job)).source, job.source):
            raise CosdaError(
                f"{first.source} and {job.source} share a stem, so both would become "
                f"{stem if form == 'coco' else destination}. Rename one, or predict them "
                "separately."
            )
        if destination.exists() and destination.samefile(job.source):
            raise CosdaError(f"The prediction would replace {job.source}. Choose another --out.")
    return list(plan.values())


def _images_in(folder: Path) -> list[str]:
    photos, warnings = photos_in(folder)
    for warning in warnings:
        _log.warning(warning)
    return photos


def _samples(paths: list[str], bad_files: BadFiles) -> list[Sample]:
    if not (cases := group_channels(paths)):
        return [Sample(stem_of(path), path, None) for path in paths]
    bad_files.report(*cases.problems)
    return [cases.samples[index] for index in range(len(cases.samples))]


def _jobs(sample: Sample, folder: Path, out: Path, form: str) -> list[Job]:
    source, pages, own = path_of(sample.image), pages_in(sample.image), FORMATS[form]
    tags = map_tags(source)
    if not pages:
        suffix = ".tif" if own.write_page and tags else own.suffix
        name = Path(source).relative_to(folder).as_posix()
        return [Job(source, [sample.image], [name], out / f"{sample.name}{suffix}", tags)]
    if own.annotates:
        raise CosdaError(
            f"{source} is a stack, and --format {form} can name only whole files. Use --format "
            "values, or save each page as a file."
        )
    names = [f"{sample.name}_page{number:04d}" for number in range(1, len(pages) + 1)]
    if own.write_page:
        suffix = volumes.suffix_of(source) or ".tif"
        return [Job(source, pages, names, out / f"{sample.name}{suffix}", tags)]
    return [
        Job(source, [page], [name], out / f"{name}{own.suffix}", tags)
        for page, name in zip(pages, names, strict=True)
    ]
