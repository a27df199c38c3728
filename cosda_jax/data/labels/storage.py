"""Defines the records that say how a set's label pictures encode classes."""

from typing import Literal, NamedTuple

from cosda_jax.classes import Classes, Color
from cosda_jax.data.labels.numberings import Numbering

# What holds the class: the stored number, its palette entry's grey level, or its colour.
Encoding = Literal["number", "grey", "color"] | None
Channel = Literal["red", "alpha"] | None
Mask = Literal["exact", "smeared"] | None


class Coding(NamedTuple):
    """What the user declares about labels: the classes file, the kind of set and --ignore-label."""

    classes: Classes
    numbering: Numbering | None = None  # None if the classes say what is stored
    ignored: tuple[int, ...] = ()


class PaletteEntry(NamedTuple):
    """A palette entry that a label file uses."""

    number: int
    color: Color
    where: str
    is_compact: bool  # its palette holds only what the file uses, as an optimiser leaves it


class Storage(NamedTuple):
    """What the label files themselves show about their encoding, decided once for a set."""

    form: Encoding = None  # settles files that can be read in two ways, as an all-black one can
    channel: Channel = None
    mask: Mask = None  # two classes, as dark and bright
    entries: tuple[PaletteEntry, ...] = ()  # which every palette must agree with
    description: str = ""
    warnings: tuple[str, ...] = ()
