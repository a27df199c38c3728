"""Defines a sample: an image with the file that holds its label."""

from collections.abc import Sequence
from typing import NamedTuple

from cosda_jax.data.pictures.files import File


class Sample(NamedTuple):
    """One image of a set, by name, with the file that holds its label."""

    name: str  # unique in its set; an image file's stem
    image: File
    label: File | None  # what holds it, as messages name it; many samples may share one file


Samples = Sequence[Sample]  # which a large set makes on demand
