"""Defines the interface of a label form: it takes a `Query`, and returns what it `Found`."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from cosda_jax.data.labels.cautions import Finding
from cosda_jax.data.labels.storage import Numbering, Storage
from cosda_jax.data.listing import layouts
from cosda_jax.data.listing.layouts import Layout
from cosda_jax.data.listing.pairing import Listing, Sample
from cosda_jax.data.selection.query import Query


class Kind(NamedTuple):
    """The prefix of a data set's address, such as `gta5` in `gta5:PATH`, and what it implies."""

    name: str
    layout: Layout = layouts.INFORMAL
    numbering: Numbering | None = None  # as in `Coding`
    has_splits: bool = True
    needs_split: bool = False  # without one, the command's default is taken
    in_records: bool = False  # in TFDS records, which are too slow to scan beforehand


FOLDER = Kind("folder")


class Label(NamedTuple):
    """One image's class map, with what is needed to align it with the image."""

    classes: np.ndarray  # uint8 [H, W]: indices into the coding's classes, or IGNORE
    was_turned: bool = False  # upright already, whatever its image's orientation tag says
    findings: Sequence[Finding] = ()  # what the user should know of this one


class LabelReader(NamedTuple):
    """Reads the labels of one set, by a rule that was decided once for all of them."""

    read: Callable[[Sample], Label]  # called from several threads; it may raise BadFileError
    storage: Storage  # its description ends the line "Labels of SET are read as ..."


class Found(NamedTuple):
    """What a form returns for a set that it recognises: the samples, and their label reader."""

    listing: Listing
    reader: LabelReader | None = None  # None if there are no labels, or they are not to be read
    used: Sequence[str] = ()  # the files that it reads, beside the photos and each sample's label


class Form(NamedTuple):
    """One way of storing labels: a function that recognises it, and its address prefix."""

    find: Callable[[Query], Found | None]  # None if the set is not stored in this form
    kind: Kind = FOLDER
