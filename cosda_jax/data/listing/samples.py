"""A set's images, each with the file that holds its label."""

from typing import NamedTuple, Protocol

from cosda_jax.data.pictures.files import File


class Sample(NamedTuple):
    name: str  # unique in its set; an image file's stem
    image: File
    label: File | None  # what holds it, as messages name it; many samples may share one file


class Samples(Protocol):
    def __len__(self) -> int: ...

    def __getitem__(self, index: int, /) -> Sample: ...
