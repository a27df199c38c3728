"""Reads a label's pixel values exactly as its file stores them, before any class is assigned."""

from typing import NamedTuple

import numpy as np
from PIL import Image

from cosda_jax.class_files.rows import HIGHEST_VALUE
from cosda_jax.classes import IGNORE
from cosda_jax.data.bad_files import BadFileError
from cosda_jax.data.pictures.decoded import SLICES_AS_CHANNELS
from cosda_jax.data.pictures.files import File, location
from cosda_jax.data.pictures.formats import read_picture
from cosda_jax.data.pictures.pixels import count_values
from cosda_jax.data.pictures.volumes import is_volume

_BLACK_AND_WHITE = np.array([[0] * 3, [255] * 3])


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


def red_channel(label: StoredLabel) -> StoredLabel | None:
    """Return the label's red channel, or None if it has any green or blue."""
    if label.palette is not None and not label.colors[:, 1:].any():
        reds = label.palette[:, 0].astype(np.uint8)
        return label.with_values(reds.take(label.values, mode="clip"))
    if label.values.ndim == 3 and not label.values[..., 1:].any():
        return label.with_values(label.values[..., 0])
    return None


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
