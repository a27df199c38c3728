"""Defines a sample: an image with the file that holds its label."""

from typing import NamedTuple, Protocol

from cosda_jax.data.pictures.files import File


class Sample(NamedTuple):
    """One image of a set, by name, with the file that holds its label."""

    name: str  # unique in its set; an image file's stem
    image: File
    label: File | None  # what holds it, as messages name it; many samples may share one file


class Samples(Protocol):
    """A sequence of samples, which may be made on demand."""

    def __len__(self) -> int: ...

    def __getitem__(self, index: int, /) -> Sample: ...
