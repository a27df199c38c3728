"""Describes the label ids by which public data sets store the Cityscapes classes."""

from typing import NamedTuple

from cosda_jax.classes import LABEL_IDS


class Numbering(NamedTuple):
    """One public set's label ids, such as Cityscapes' 7 for road."""

    name: str  # for messages
    ids: tuple[int | None, ...]  # of each class, or None if the set lacks it
    highest: int  # the other ids up to this are void
    with_borrowed_colors: tuple[int, ...] = ()  # void ids that are drawn like a class
    has_instances: bool = False  # in the green and blue channels of a 16-bit label
    voids_train_ids: bool = False  # train ids, read as these, come out mostly void


# "polegroup" and "license plate" are void, yet drawn like poles and cars.
CITYSCAPES_NUMBERING = Numbering(
    "cityscapes", LABEL_IDS, highest=34, with_borrowed_colors=(18, 34), voids_train_ids=True
)
