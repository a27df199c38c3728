"""Turns stacks, which are files of several images, into one sample for each page."""

import os

from cosda_jax.data.bad_files import BadFileError
from cosda_jax.data.forms.base import Form, Found, Query
from cosda_jax.data.listing.pairing import Listing
from cosda_jax.data.listing.samples import Sample
from cosda_jax.data.pictures.files import File, Page
from cosda_jax.data.pictures.formats import read_picture
from cosda_jax.data.pictures.stacks import pages_of
from cosda_jax.errors import CosdaError


def find(query: Query) -> Found | None:
    """Open unlabelled stacks. Labelled ones are paired by name and split by other forms."""
    images = query.images()
    pages = split_stacks(images)
    return None if pages is images else Found(pages)


def split_stacks(listing: Listing) -> Listing:
    """Replace each stack by its pages. Returns `listing` itself if it has no stack."""
    samples, problems, has_stacks = [], [], False
    for index in range(len(listing.samples)):
        _, image, label = sample = listing.samples[index]
        pages, labels = _pages(image), _pages(label)
        if not (pages or labels):
            samples.append(sample)
            continue
        has_stacks = True
        if label is None:
            samples += [Sample(page.name, page, None) for page in pages]
        elif len(labels) == len(pages):
            samples += map(Sample, (page.name for page in pages), pages, labels)
        else:
            problems.append(_mismatch(image, len(pages), label, len(labels)))
    if not samples:
        raise CosdaError(problems[0])
    return Listing(samples, listing.problems + problems, listing.notes) if has_stacks else listing


def by_page_name(paths: list[str]) -> dict[str, File]:
    """Map paths to files, giving each page of a stack a path of its own to be paired by."""
    files: dict[str, File] = {}
    for path in paths:
        folder = os.path.dirname(path)
        pages = {os.path.join(folder, f"{page.name}.tif"): page for page in pages_of(path)}
        files.update(pages or {path: path}.items())
    return files


def _mismatch(image: File, pages: int, label: File, labels: int) -> str:
    try:
        if not (pages and labels):  # it may be a stack that is too damaged to show its pages
            read_picture(label if pages else image)
    except BadFileError as error:
        return str(error)
    return (
        f"{image} holds {pages or 1} images, but {label} holds {labels or 1}. Give each page its "
        "label. If the pages are channels, save them as such, with ImageJ or as OME-TIFF."
    )


def _pages(file: File | None) -> list[Page]:
    return pages_of(file) if isinstance(file, str) else []


FORM = Form(find)
