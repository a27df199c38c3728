"""Class names and colours, and how the public data sets number the Cityscapes classes."""

import codecs
import colorsys
import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

from cosda_jax.errors import CosdaError

IGNORE = 255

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
_SIXTEEN = tuple(index for index, stored in enumerate(SYNTHIA_IDS) if stored is not None)
SUBSETS = {"miou16": _SIXTEEN, "miou13": tuple(i for i in _SIXTEEN if i not in (3, 4, 5))}

_CHANNEL = r"(\d{1,3})"
_COLORED_LINE = re.compile(
    rf"(.*?)[\s,;:]+(?:#([0-9a-fA-F]{{6}})|\(?{_CHANNEL}[\s,;]+{_CHANNEL}[\s,;]+{_CHANNEL}\)?)"
)


@dataclass(frozen=True)
class Classes:
    names: tuple[str, ...]
    colors: tuple[Color, ...] = ()  # empty unless labels may be stored in these colours

    def __len__(self) -> int:
        return len(self.names)

    @property
    def is_cityscapes(self) -> bool:
        return self.names == CITYSCAPES.names

    @property
    def palette(self) -> tuple[Color, ...]:
        """Colours to draw with."""
        return self.colors or tuple(_distinct_color(index) for index in range(len(self)))


CITYSCAPES = Classes(tuple(row[0] for row in _TABLE), tuple(row[1] for row in _TABLE))


def read_classes(path: str | Path | None) -> Classes:
    """One name per line, each with a colour (`#rrggbb` or `R,G,B`) or none with one."""
    if not path:
        return CITYSCAPES
    lines = [line for line in map(str.strip, _read_text(Path(path)).splitlines()) if line]
    names: list[str] = []
    colors: list[Color] = []
    for line in lines:
        if line.startswith("#") or line == "__ignore__":
            raise CosdaError(f"{path}: {line!r} would shift every class by one. Remove that line.")
        match = _COLORED_LINE.fullmatch(line)
        names.append(match[1] if match else line)
        if match:
            color = bytes.fromhex(match[2]) if match[2] else map(int, match.groups()[2:])
            colors.append(tuple(color))
    if not 2 <= len(names) <= IGNORE:
        raise CosdaError(f"{path} names {len(names)} classes. Give 2 to 255, one on each line.")
    if colors and (len(colors) < len(names) or max(map(max, colors)) > 255):
        raise CosdaError(f"{path}: give every class a colour with channels up to 255, or none.")
    for values in (names, colors):
        if repeated := [value for value, count in Counter(values).items() if count > 1]:
            raise CosdaError(f"{path} lists {repeated[0]!r} twice. Make each class distinct.")
    if tuple(names) == CITYSCAPES.names and not colors:
        return CITYSCAPES
    return Classes(tuple(names), tuple(colors))


def _read_text(path: Path) -> str:
    try:
        data = path.read_bytes()
    except OSError as error:
        raise CosdaError(f"Cannot read the classes file {path}: {error.strerror}.") from error
    encoding = "utf-8-sig"
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in data:  # UTF-16 without a mark: the zero halves show the byte order
        encoding = "utf-16-be" if data[::2].count(0) > data[1::2].count(0) else "utf-16-le"
    try:
        text = data.decode(encoding).rstrip("\x1a").replace("\ufeff", "")
    except UnicodeDecodeError:
        text = "\0"
    if re.search(r"[\x00-\x08\x0e-\x1f]", text):
        raise CosdaError(f"The classes file {path} is not UTF-8 or UTF-16 text. Save it as UTF-8.")
    return text


def _distinct_color(index: int) -> Color:
    golden_angle = 0.381966
    rgb = colorsys.hsv_to_rgb(index * golden_angle % 1, 0.75, 0.95 - 0.2 * (index % 3))
    return tuple(round(255 * channel) for channel in rgb)
