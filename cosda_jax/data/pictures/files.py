"""Where a picture is kept."""

from collections.abc import Callable
from typing import NamedTuple

from cosda_jax.data.pictures.decoded import Picture


class Stored(NamedTuple):
    """An encoded picture that is not a file of its own."""

    where: str
    data: bytes


class Part(NamedTuple):
    """A picture that its label form decodes, such as one page of a stack."""

    where: str
    decode: Callable[[], Picture]
    is_deep: bool = False  # over 8 bits a channel


File = str | Stored | Part


def location(file: File) -> str:
    return file if isinstance(file, str) else file.where
