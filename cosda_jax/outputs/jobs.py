"""Lists the images that `cosda predict` is given, and chooses the file that each goes to."""

import functools
import logging
import os
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path, PurePosixPath

from cosda_jax import sealing
from cosda_jax.data.bad_files import BadFiles
from cosda_jax.data.listing.channels import group_channels
from cosda_jax.data.listing.names import grouped, page_name, stem_of
from cosda_jax.data.listing.pairing import Sample, pages_in
from cosda_jax.data.pictures.files import Channels, path_of
from cosda_jax.data.pictures.maps import georeference_of, sidecars_of
from cosda_jax.data.pictures.pixel_sizes import PixelSize
from cosda_jax.data.sets.unread import photos_in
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
    samples = _mirrored(list(_samples(inputs, out, bad_files)))
    # A set's own folder of images is no subfolder to mirror.
    skipped = all(folder.parts[:1] == ("images",) for _, folder in samples)
    for sample, folder in samples:
        for item in _items(sample, folder, skipped, size_of):
            source, destination = item.source, writer.destination(item, out)
            if item.page and not writer.takes_stacks:
                raise CosdaError(
                    f"{source.path} is a stack, and this --format can name only whole files. Use "
                    "--format values, or save each page as a file."
                )
            if len(os.fsencode(destination.name)) > _LONGEST_NAME:
                bad_files.report(
                    f"The name of {source.path} is too long for its output. Shorten it."
                )
                break
            stem = str(destination.with_name(stem_of(destination.name)))
            first = owners.setdefault(source.stem if writer.gathers else stem, source)
            if first is not source:
                raise CosdaError(
                    f"{first.path} and {source.path} share a stem, so both would become "
                    f"{source.stem if writer.gathers else destination}. Rename one, or predict "
                    "them separately."
                )
            if destination.exists() and destination.samefile(source.path):
                raise CosdaError(
                    f"The prediction would replace {source.path}. Choose another --out."
                )
            jobs.setdefault(destination, []).append(item)
    if not (jobs or bad_files):
        raise CosdaError(f"All the images given are outputs in {out}. Choose another --out.")
    return jobs


def _samples(
    inputs: Sequence[Path], out: Path, bad_files: BadFiles
) -> Iterator[tuple[Sample, str]]:
    """Yields each image or stack, with the folder that was given for it."""
    # Files that are named one by one may be the channels of one case.
    named = [str(given) for given in dict.fromkeys(inputs) if given.is_file()]
    for own in _grouped(_without_outputs(named, out), bad_files):
        yield own, str(Path(path_of(own.image)).parent)
    for folder in (given for given in inputs if not given.is_file()):
        photos, warnings = photos_in(folder)
        for warning in warnings:
            _log.warning(warning)
        if folder.resolve() in out.resolve().parents:
            photos = [path for path in photos if not _lies_in(out, os.path.dirname(path))]
        for own in _grouped(_without_outputs(photos, out), bad_files):
            yield own, str(folder)


def _lies_in(out: Path, folder: str) -> bool:
    return Path(os.path.realpath(folder)).is_relative_to(os.path.realpath(out))


def _without_outputs(paths: list[str], out: Path) -> list[str]:
    """Leaves out the predictions that an earlier command wrote among its images."""
    shared = {own for own in set(map(os.path.dirname, paths)) if _lies_in(out, own)}

    def is_output(path: str) -> bool:
        return os.path.dirname(path) in shared and bool(sealing.seal_of(Path(path)).origins)

    return [path for path in paths if not is_output(path)]


def _grouped(paths: list[str], bad_files: BadFiles) -> Iterator[Sample]:
    """Joins channel files. Where file names repeat, each folder has cases of its own."""
    repeat = len(set(map(os.path.basename, paths))) < len(paths)
    for group in grouped(paths, lambda path: os.path.dirname(path) if repeat else "").values():
        if cases := group_channels(group):
            bad_files.report(*cases.problems)
            yield from cases.samples
        else:
            yield from (Sample(stem_of(path), path, None) for path in group)


def _mirrored(samples: list[tuple[Sample, str]]) -> list[tuple[Sample, PurePosixPath]]:
    """Gives each sample, once, the subfolder of its outputs: its own below the folder given.

    If two would then have one name, all get their folder below the one that holds every input.
    """
    real = functools.cache(os.path.realpath)
    unique: dict[tuple[str, str], tuple[Sample, str, str]] = {}
    for sample, given in samples:
        folder, name = os.path.split(path_of(sample.image))
        unique.setdefault((real(folder), name), (sample, os.path.abspath(folder), given))

    def below(root: str) -> list[tuple[Sample, PurePosixPath]]:
        return [
            (sample, PurePosixPath(*Path(os.path.relpath(folder, root or given)).parts))
            for sample, folder, given in unique.values()
        ]

    placed = below("")
    if len({(sample.name, folder) for sample, folder in placed}) == len(placed):
        return placed
    try:
        return below(os.path.commonpath([os.path.abspath(given) for _, given in samples]))
    except ValueError:  # on two of Windows's drives
        return placed


def _items(sample: Sample, folder: PurePosixPath, skipped: int, size_of: SizeOf) -> list[Item]:
    image, path, pages = sample.image, path_of(sample.image), pages_in(sample.image)
    parts = [*map(path_of, image.files)] if isinstance(image, Channels) else [path]
    name = str(folder / os.path.basename(path))
    stem = "/".join([*folder.parts[skipped:], sample.name])
    size = functools.partial(size_of, path)
    source = Source(
        path, name, stem, len(pages), georeference_of(path), size, parts + sidecars_of(path)
    )
    items = [Item(source, page, page_name(stem, n), n) for n, page in enumerate(pages, 1)]
    return items or [Item(source, image, name)]
