"""Turns stacks, which are files of several images, into one sample for each page."""

import itertools

from cosda_jax.data.listing.names import page_name
from cosda_jax.data.listing.samples import Listing, Sample
from cosda_jax.data.pictures.files import Channels, File, location, path_of
from cosda_jax.data.pictures.stacks import grid_mismatch, pages_of
from cosda_jax.errors import CosdaError


def split_stacks(listing: Listing) -> Listing:
    """Replace each stack by its pages."""
    samples, problems = [], []
    for name, image, label in listing.samples:
        pages, labels = pages_in(image), pages_in(label)
        names = (page_name(name, number) for number in range(1, len(pages) + 1))
        if not (pages or labels):
            samples.append(Sample(name, image, label))
        elif label is None:
            samples += map(Sample, names, pages, itertools.repeat(None))
        elif problem := grid_mismatch(image, label):
            problems.append(problem)
        elif len(labels) == len(pages):
            samples += map(Sample, names, pages, labels)
        else:
            problems.append(
                f"{location(image)} holds {len(pages) or 1} images, but {location(label)} holds "
                f"{len(labels) or 1}. Give each page its label, and replace a file that is "
                "damaged. If the pages are channels, save them as such, with ImageJ or as OME-TIFF."
            )
    if not samples:
        raise CosdaError([*listing.problems, *problems][0])
    return Listing(samples, listing.problems + problems, listing.notes)


def pages_in(file: File | None) -> list[File]:
    """Return the images of a stack, or of channel files that are stacks, or else nothing."""
    if not isinstance(file, Channels):
        return [*pages_of(file)] if isinstance(file, str) else []
    stacks = [pages_of(path_of(channel)) for channel in file.files]
    if len(set(map(len, stacks))) > 1:
        return []  # reading it as one image reports that
    return [Channels(pages, file.names) for pages in zip(*stacks, strict=True)]
