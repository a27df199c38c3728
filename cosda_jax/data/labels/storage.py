"""Says what label pictures store: each file's raw values, and the class of each value or colour."""

import functools
from typing import NamedTuple

import numpy as np
from PIL import Image

from cosda_jax.class_files.rows import HIGHEST_VALUE
from cosda_jax.classes import CITYSCAPES_VOID_COLORS, IGNORE, LABEL_IDS, Classes, Color
from cosda_jax.data.bad_files import BadFileError
from cosda_jax.data.pictures.decoded import SLICES_AS_CHANNELS
from cosda_jax.data.pictures.files import File, location
from cosda_jax.data.pictures.formats import read_picture
from cosda_jax.data.pictures.pixels import count_values
from cosda_jax.data.pictures.volumes import is_volume

_BLACK_AND_WHITE = np.array([[0] * 3, [255] * 3])
INVALID = -1  # the class of a value or colour that has none


class StoredLabel(NamedTuple):
    """The raw pixel values of a label file, with its palette, alpha and orientation."""

    where: str
    values: np.ndarray  # uint8 or uint16; [H, W], or [H, W, 3] if its channels differ
    used: np.ndarray  # the distinct values, ascending; empty for [H, W, 3]
    palette: np.ndarray | None = None  # [entries, 3]
    alpha: np.ndarray | None = None
    has_channels: bool = False
    is_lossy: bool = False
    blank: np.ndarray | None = None  # negative, NaN or declared as no data
    turn: Image.Transpose | None = None  # what would make it upright

    @property
    def colors(self) -> np.ndarray:
        """Return the RGB colour [len(used), 3] in which each used value is shown."""
        if self.palette is None:
            return np.tile(self.used[:, None], 3)
        return self.palette.take(self.used, 0, mode="clip")

    @property
    def is_compact(self) -> bool:
        """Tell whether the palette holds only used entries, as a PNG optimiser leaves it."""
        if self.palette is None or self.used[-1] != len(self.used) - 1:
            return False
        spare = self.palette[len(self.used) :]
        ramp = np.arange(len(self.used), len(self.palette))[:, None]
        is_black = not spare.any() and len(np.unique(self.colors, axis=0)) == len(self.used)
        return not len(spare) or is_black or (len(self.palette) == 256 and (spare == ramp).all())

    def with_values(self, values: np.ndarray) -> "StoredLabel":
        """Return a copy that holds `values` as plain numbers, without a palette."""
        return self._replace(values=values, used=_used(values), palette=None, has_channels=False)

    def red_channel(self) -> "StoredLabel | None":
        """Return the label's red channel, or None if it has any green or blue."""
        if self.palette is not None and not self.colors[:, 1:].any():
            reds = self.palette[:, 0].astype(np.uint8)
            return self.with_values(reds.take(self.values, mode="clip"))
        if self.values.ndim == 3 and not self.values[..., 1:].any():
            return self.with_values(self.values[..., 0])
        return None


def read_stored_label(file: File) -> StoredLabel:
    """Read a label file's raw values, refusing fractions and extra bands."""
    picture, where = read_picture(file), location(file)
    content, palette, alpha = picture.content, None, None
    if isinstance(content, np.ndarray):
        is_banded = is_volume(file) or (picture.unused_bands and content.shape[2] != 4)
        if picture.may_be_slices or (is_banded and content.ndim == 3):
            mend = SLICES_AS_CHANNELS if picture.may_be_slices else "Save the classes as one."
            raise BadFileError(f"{where} has {content.shape[2]} bands, but is a label. {mend}")
        values = content
    elif content.mode == "1":
        values, palette = (np.asarray(content) != 0).astype(np.uint8), _BLACK_AND_WHITE
    elif content.mode == "P":
        values, palette = np.asarray(content), np.reshape(content.getpalette() or [0] * 3, (-1, 3))
        if "transparency" in content.info:
            alpha = np.asarray(content.convert("RGBA").getchannel("A"))
    else:
        values = np.asarray(content.convert("RGB") if content.mode == "CMYK" else content)
        if picture.bits < 8:
            values = values // (255 // (2**picture.bits - 1))  # Pillow stretched them to 0..255
    values, blank = _as_whole_numbers(values, picture.no_data, where)
    has_channels = values.ndim == 3 and values.shape[2] >= 3
    if values.ndim == 3:
        alpha = None if values.shape[2] == 3 else values[..., -1]
        values = values[..., :3] if has_channels else values[..., 0]
    if has_channels and all((values[..., i] == values[..., 0]).all() for i in (1, 2)):
        values = values[..., 0]
    return StoredLabel(
        where, values, _used(values), palette, alpha, has_channels, picture.is_lossy, blank,
        picture.turn,
    )  # fmt: skip


def _used(values: np.ndarray) -> np.ndarray:
    return np.flatnonzero(count_values(values) if values.ndim == 2 else [])


def _as_whole_numbers(
    values: np.ndarray, no_data: float | None, where: str
) -> tuple[np.ndarray, np.ndarray | None]:
    # GIS tools often declare the background, 0, as no data.
    no_data = no_data if no_data and no_data >= IGNORE else None
    if values.dtype in (np.uint8, np.uint16) and not no_data:
        return values, None
    blank = ~(values >= 0) | (values == (no_data or -1))
    # Blanks borrow a value that it holds anyway, since 0 may be no class.
    filler = values.flat[blank.argmin()] if values.ndim == 2 and not blank.all() else 0
    kept = np.where(blank, filler, values)
    if kept.max() > HIGHEST_VALUE or (kept % 1).any():
        raise BadFileError(
            f"{where} holds fractions or numbers above {HIGHEST_VALUE}, so it is no map of "
            "classes. Save each pixel's class as a small whole number."
        )
    whole = kept.astype(np.uint8 if kept.max() < 256 else np.uint16)
    return whole, np.atleast_3d(blank)[..., 0] if blank.any() else None


class Numbering(NamedTuple):
    """One public set's label ids, such as Cityscapes' 7 for road."""

    name: str  # for messages
    ids: tuple[int | None, ...]  # of each class, or None if the set lacks it
    highest: int  # the other ids up to this are void
    with_borrowed_colors: tuple[int, ...] = ()  # void ids that are drawn like a class
    has_instances: bool = False  # in the green and blue channels of a 16-bit label


# "polegroup" and "license plate" are void, yet drawn like poles and cars.
CITYSCAPES_NUMBERING = Numbering("cityscapes", LABEL_IDS, highest=34, with_borrowed_colors=(18, 34))


class Coding(NamedTuple):
    """What the user declares about labels: the classes file, the kind of set and --ignore-label."""

    classes: Classes
    numbering: Numbering | None = None  # None if the classes say what is stored
    ignored: tuple[int, ...] = ()

    @property
    @functools.cache  # noqa: B019  (a command has only a few codings)
    def table(self) -> np.ndarray:
        """Return the class of every 16-bit value: an index, IGNORE or INVALID."""
        table = np.full(2**16, INVALID, np.int16)
        if self.numbering is None:
            table[IGNORE] = IGNORE
            for first, last, index in self.classes.ranges:
                table[first : last + 1] = index
            classes = self.classes.class_of_value
        else:
            stored_ids = self.numbering.ids
            table[: self.numbering.highest + 1] = IGNORE
            classes = {
                stored: index for index, stored in enumerate(stored_ids) if stored is not None
            }
        table[list(classes)] = list(classes.values())
        table[list(self.ignored)] = IGNORE
        return table

    def look_up_colors(self, colors: np.ndarray) -> np.ndarray:
        """Return the class of each colour in [..., 3]: an index, IGNORE or INVALID."""

        def packed(rgb: np.ndarray) -> np.ndarray:
            red, green, blue = np.moveaxis(rgb.astype(np.int64), -1, 0)
            return red << 32 | green << 16 | blue

        void = ((0, 0, 0), *(CITYSCAPES_VOID_COLORS if self.classes.is_cityscapes else ()))
        known = dict.fromkeys(void, IGNORE) | self.classes.class_of_color
        keys = packed(np.array(sorted(known)))
        indices = np.array([known[color] for color in sorted(known)], np.int16)
        wanted = packed(colors)
        places = np.searchsorted(keys, wanted).clip(max=len(keys) - 1)
        return np.where(keys[places] == wanted, indices[places], INVALID)


class PaletteEntry(NamedTuple):
    """A palette entry that a label file uses."""

    number: int
    color: Color
    where: str
    is_compact: bool  # its palette holds only what the file uses, as an optimiser leaves it


class Storage(NamedTuple):
    """What the label files themselves show about their encoding, decided once for a set."""

    # What some label has shown. "number", "grey" and "color" say that the class is in the stored
    # number, its palette entry's grey level, or its colour. The rest are `masks.kind_of`'s kinds,
    # "red", "alpha", "not alpha" and "blanks".
    signs: frozenset[str] = frozenset()
    channel: str = ""  # "red" or "alpha", if that alone holds the classes
    mask: str = ""  # "exact" or "smeared", if two classes are stored as dark and bright
    entries: tuple[PaletteEntry, ...] = ()  # which every palette must agree with
    used: frozenset[int] = frozenset()  # the numbers that were seen
    description: str = ""
