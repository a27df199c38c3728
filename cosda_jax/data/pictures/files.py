"""Defines the places where a picture can be kept: a file, bytes, or a part or page of a file."""

import os
from collections.abc import Callable
from typing import NamedTuple

from cosda_jax.data.pictures.decoded import Picture

VOLUME_SUFFIXES = (".nii", ".nii.gz")


class Stored(NamedTuple):
    """An encoded picture that is not a file of its own."""

    where: str
    data: bytes


class Part(NamedTuple):
    """A picture that its label form decodes, such as one inside a JSON file."""

    where: str
    decode: Callable[[], Picture]
    is_deep: bool = False  # over 8 bits a channel


class Page(NamedTuple):
    """One image of a TIFF stack, or one slice of a NIfTI volume."""

    path: str
    number: int  # from 1
    indices: tuple[int, ...]  # of the file's pages that hold its channels

    @property
    def where(self) -> str:
        return f"{self.path} (page {self.number})" if self.number else self.path


class Channels(NamedTuple):
    """An image whose bands are kept in separate files, or in a page of each."""

    files: tuple[str | Page, ...]
    names: tuple[str, ...] = ()  # of the bands, if the set declares them

    @property
    def where(self) -> str:
        others = ", ".join(os.path.basename(path_of(file)) for file in self.files[1:])
        return f"{location(self.files[0])} (with {others})"


File = str | Stored | Part | Page | Channels


def path_of(file: File | None) -> str:
    """Return the path of the image file, or "" if the picture is embedded in something else.

    For an image of several files, it is the first one's path.
    """
    if isinstance(file, Channels):
        return path_of(file.files[0])
    return file if isinstance(file, str) else file.path if isinstance(file, Page) else ""


def location(file: File) -> str:
    """Return how messages name the picture."""
    return file if isinstance(file, str) else file.where
