"""Lists the images that `cosda predict` is given, and chooses the file that each goes to."""

import functools
import logging
import os
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from cosda_jax.data.bad_files import BadFiles
from cosda_jax.data.forms.stacks import pages_in
from cosda_jax.data.listing.channels import group_channels
from cosda_jax.data.listing.names import stem_of
from cosda_jax.data.listing.samples import Sample
from cosda_jax.data.listing.unread import photos_in
from cosda_jax.data.pictures.files import path_of
from cosda_jax.data.pictures.maps import georeference_of
from cosda_jax.data.pictures.pixel_sizes import PixelSize
from cosda_jax.errors import CosdaError
from cosda_jax.outputs.writer import Item, Source, Writer

Jobs = dict[Path, list[Item]]  # the images of each file to be written
SizeOf = Callable[[str], PixelSize | None]

_LONGEST_NAME = 255  # bytes

_log = logging.getLogger(__name__)


def plan_jobs(
    inputs: Sequence[Path], out: Path, writer: type[Writer], size_of: SizeOf, bad_files: BadFiles
) -> Jobs:
    """Makes the jobs for files and folders, and refuses any that would overwrite each other."""
    jobs, owners = Jobs(), dict[str, Source]()
    for sample, folder in _samples(inputs, bad_files):
        for item in _items(sample, folder, size_of):
            source, destination = item.source, writer.destination(item, out)
            if len(os.fsencode(destination.name)) > _LONGEST_NAME:
                bad_files.report(
                    f"The name of {source.path} is too long for its output. Shorten it."
                )
                break
            stem = source.stem if writer.gathers else stem_of(str(destination))
            if (first := owners.setdefault(stem, source)) is not source:
                if os.path.samefile(first.path, source.path):
                    break  # it was given twice
                raise CosdaError(
                    f"{first.path} and {source.path} share a stem, so both would become "
                    f"{stem if writer.gathers else destination}. Rename one, or predict them "
                    "separately."
                )
            if destination.exists() and destination.samefile(source.path):
                raise CosdaError(
                    f"The prediction would replace {source.path}. Choose another --out."
                )
            jobs.setdefault(destination, []).append(item)
    return jobs


def _samples(inputs: Sequence[Path], bad_files: BadFiles) -> Iterator[tuple[Sample, Path]]:
    """Yields each image or stack, with the folder below which it is named."""
    # Files that are named one by one may be the channels of one case.
    named = [str(given) for given in dict.fromkeys(inputs) if given.is_file()]
    yield from ((own, Path(path_of(own.image)).parent) for own in _grouped(named, bad_files))
    for folder in (given for given in inputs if not given.is_file()):
        yield from ((own, folder) for own in _grouped(_images_in(folder), bad_files))


def _images_in(folder: Path) -> list[str]:
    photos, warnings = photos_in(folder)
    for warning in warnings:
        _log.warning(warning)
    return photos


def _grouped(paths: list[str], bad_files: BadFiles) -> list[Sample]:
    if not (cases := group_channels(paths)):
        return [Sample(stem_of(path), path, None) for path in paths]
    bad_files.report(*cases.problems)
    return [cases.samples[index] for index in range(len(cases.samples))]


def _items(sample: Sample, folder: Path, size_of: SizeOf) -> list[Item]:
    path, pages = path_of(sample.image), pages_in(sample.image)
    size = functools.partial(size_of, path)
    source = Source(path, sample.name, len(pages), georeference_of(path), size)
    if not pages:
        return [Item(source, sample.image, Path(path).relative_to(folder).as_posix())]
    return [Item(source, page, f"{sample.name}_page{n:04d}", n) for n, page in enumerate(pages, 1)]
