"""Defines class names and colours, and how the public data sets number the Cityscapes classes."""

import colorsys
import unicodedata
from dataclasses import dataclass, field, replace
from typing import Literal

IGNORE = 255
BACKGROUND = "background"

Color = tuple[int, ...]

# Name, colour, Cityscapes and GTA5 label id, SYNTHIA id; in the order of the train ids.
_TABLE = (
    ("road", (128, 64, 128), 7, 3),
    ("sidewalk", (244, 35, 232), 8, 4),
    ("building", (70, 70, 70), 11, 2),
    ("wall", (102, 102, 156), 12, 21),
    ("fence", (190, 153, 153), 13, 5),
    ("pole", (153, 153, 153), 17, 7),
    ("traffic light", (250, 170, 30), 19, 15),
    ("traffic sign", (220, 220, 0), 20, 9),
    ("vegetation", (107, 142, 35), 21, 6),
    ("terrain", (152, 251, 152), 22, None),
    ("sky", (70, 130, 180), 23, 1),
    ("person", (220, 20, 60), 24, 10),
    ("rider", (255, 0, 0), 25, 17),
    ("car", (0, 0, 142), 26, 8),
    ("truck", (0, 0, 70), 27, None),
    ("bus", (0, 60, 100), 28, 19),
    ("train", (0, 80, 100), 31, None),
    ("motorcycle", (0, 0, 230), 32, 12),
    ("bicycle", (119, 11, 32), 33, 11),
)
LABEL_IDS = tuple(row[2] for row in _TABLE)
SYNTHIA_IDS = tuple(row[3] for row in _TABLE)
# The colours of the classes that are not evaluated; (20, 20, 20) is GTA5's "static".
CITYSCAPES_VOID_COLORS = (
    (20, 20, 20), (111, 74, 0), (81, 0, 81), (250, 170, 160), (230, 150, 140),
    (180, 165, 180), (150, 100, 100), (150, 120, 90), (0, 0, 90), (0, 0, 110),
)  # fmt: skip
# For classes without colours of their own. The first six are also those of palette version 1.
_PALETTE = (
    (242, 61, 61), (48, 191, 90), (96, 35, 140), (242, 220, 61), (48, 167, 191), (140, 35, 92),
    (255, 140, 0), (30, 90, 255), (255, 165, 210), (125, 80, 35), (232, 232, 232), (0, 90, 80),
    (225, 50, 225), (165, 255, 225), (130, 135, 0), (15, 25, 75), (165, 145, 255), (255, 205, 145),
    (115, 115, 125), (170, 255, 40),
)  # fmt: skip
_SIXTEEN = tuple(index for index, stored in enumerate(SYNTHIA_IDS) if stored is not None)
SUBSETS = {"miou16": _SIXTEEN, "miou13": tuple(i for i in _SIXTEEN if i not in (3, 4, 5))}


@dataclass(frozen=True)
class Classes:
    """The classes of a task, with the pixel values and colours by which labels store them."""

    names: tuple[str, ...]
    colors: tuple[Color, ...] = ()  # empty unless labels may be stored in these colours
    # Pairs of what a label stores and its class, or IGNORE.
    values: tuple[tuple[int, int], ...] = ()  # empty if labels store the class indices
    more_colors: tuple[tuple[Color, int], ...] = ()  # of merged rows and void ones
    # Lowest value, highest value and class. `values` has the lowest too, and wins over a range.
    ranges: tuple[tuple[int, int, int], ...] = ()
    palette_version: int = field(default=2, compare=False)  # a stored model keeps its colours

    def __len__(self) -> int:
        return len(self.names)

    @property
    def is_cityscapes(self) -> bool:
        return self.names == CITYSCAPES.names

    @property
    def palette(self) -> tuple[Color, ...]:
        """Return a colour to draw each class with."""
        chosen = _PALETTE[: len(self)] if self.palette_version > 1 else ()
        return self.colors or (*chosen, *map(_spread_color, range(len(chosen), len(self))))

    @property
    def class_of_value(self) -> dict[int, int]:
        """Map each stored pixel value to its class index, or to IGNORE."""
        return dict(self.values) or {index: index for index in range(len(self))}

    @property
    def value_of_class(self) -> tuple[int, ...]:
        """Return each class's stored value: the lowest, if it has several."""
        lowest = {index: value for value, index in sorted(self.class_of_value.items())[::-1]}
        return tuple(lowest[index] for index in range(len(self)))

    @property
    def background(self) -> int | None:
        """Return the index of the class named `background`, or None."""
        return Classes((BACKGROUND,)).places_in(self)[0]

    @property
    def class_of_color(self) -> dict[Color, int]:
        """Map each stored colour to its class index, or to IGNORE."""
        return {color: index for index, color in enumerate(self.colors)} | dict(self.more_colors)

    def stored_as_indices(self) -> "Classes":
        """Return these classes as predictions and pseudo-labels store them: by index."""
        return replace(self, values=(), ranges=())

    def likeness(self, other: "Classes") -> Literal["same", "reordered", "renamed", "unlike"]:
        """Compare two lists of classes. "renamed" ones are equally many, so match by position."""
        if self.names == other.names:
            return "same"
        if len(self) != len(other):
            return "unlike"
        return "reordered" if set(self.places_in(other)) == set(range(len(self))) else "renamed"

    def places_in(self, other: "Classes") -> list[int | None]:
        """Return each class's index in `other` by name, or None. An exact spelling wins."""
        loose = {name_key(name): index for index, name in enumerate(other.names)}
        exact = {name: index for index, name in enumerate(other.names)}
        return [exact.get(name, loose.get(name_key(name))) for name in self.names]


CITYSCAPES = Classes(tuple(row[0] for row in _TABLE), tuple(row[1] for row in _TABLE))


def name_key(name: str) -> str:
    """Normalise a class name, so that `Traffic Light` equals `traffic_light`."""
    return " ".join(unicodedata.normalize("NFC", name).casefold().replace("_", " ").split())


def _spread_color(index: int) -> Color:
    golden_angle = 0.381966
    rgb = colorsys.hsv_to_rgb(index * golden_angle % 1, 0.75, 0.95 - 0.2 * (index % 3))
    return tuple(round(255 * channel) for channel in rgb)
