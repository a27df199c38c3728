"""How a set stores its labels."""

from typing import Literal, NamedTuple

from cosda_jax.classes import Classes, Color
from cosda_jax.data.labels.numberings import Numbering

# What holds the class: the stored number, its palette entry's grey level, or its colour.
Form = Literal["number", "grey", "color"] | None
Channel = Literal["red", "alpha"] | None
Mask = Literal["exact", "smeared"] | None


class Coding(NamedTuple):
    """What the user says: the classes file, the kind of set, and --ignore-label."""

    classes: Classes
    numbering: Numbering | None = None  # None if the classes say what is stored
    ignored: tuple[int, ...] = ()


class Swatch(NamedTuple):
    """A palette entry that a file uses."""

    number: int
    color: Color
    where: str
    is_compact: bool  # its palette holds only what the file uses, as an optimiser leaves it


class Storage(NamedTuple):
    """What the files show."""

    form: Form = None  # settles files that can be read in two ways, as an all-black one can
    channel: Channel = None
    mask: Mask = None  # two classes, as dark and bright
    swatches: tuple[Swatch, ...] = ()  # which every palette must agree with
    description: str = ""
    doubts: tuple[str, ...] = ()
