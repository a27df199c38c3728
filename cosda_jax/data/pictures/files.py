"""Defines the places where a picture can be kept: a file, bytes, or a part or page of a file."""

import os
from collections.abc import Callable
from typing import NamedTuple

from cosda_jax.data.pictures.decoded import Picture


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
    """One image of a TIFF stack."""

    path: str
    number: int  # from 1
    indices: tuple[int, ...]  # of the file's pages that hold its channels

    @property
    def where(self) -> str:
        return f"{self.path} (page {self.number})" if self.number else self.path

    @property
    def name(self) -> str:
        return f"{os.path.splitext(os.path.basename(self.path))[0]}_page{self.number:04d}"


File = str | Stored | Part | Page


def path_of(file: File | None) -> str:
    """Return the path of the image file, or "" if the picture is embedded in something else."""
    return file if isinstance(file, str) else file.path if isinstance(file, Page) else ""


def location(file: File) -> str:
    """Return how messages name the picture."""
    return file if isinstance(file, str) else file.where
