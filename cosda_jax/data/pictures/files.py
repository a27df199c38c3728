"""Where a picture is kept."""

from typing import NamedTuple


class Stored(NamedTuple):
    """An encoded picture that is not a file of its own."""

    where: str
    data: bytes


File = str | Stored


def location(file: File) -> str:
    return file.where if isinstance(file, Stored) else file
