"""A set's images, each with the file that holds its label."""

from typing import NamedTuple, Protocol

from cosda_jax.data.pictures.files import File


class Sample(NamedTuple):
    name: str  # the image's stem
    image: File
    label: File | None


class Samples(Protocol):
    def __len__(self) -> int: ...

    def __getitem__(self, index: int, /) -> Sample: ...
