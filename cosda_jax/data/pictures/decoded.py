"""Defines what a decoder returns, and what decoders share: size limits and EXIF orientation."""

import warnings
from typing import NamedTuple

import numpy as np
from PIL import ExifTags, Image

from cosda_jax.errors import ContentError

MAX_PIXELS = 2**27
MAX_BYTES = 2**30
SLICES_AS_CHANNELS = (
    "The TIFF marks its pages as channels. If they are slices, mark them so: in ImageJ under "
    "Image > Properties, or with tifffile by metadata={'axes': 'ZYX'}."
)
TURNS = {
    2: Image.Transpose.FLIP_LEFT_RIGHT,
    3: Image.Transpose.ROTATE_180,
    4: Image.Transpose.FLIP_TOP_BOTTOM,
    5: Image.Transpose.TRANSPOSE,
    6: Image.Transpose.ROTATE_270,
    7: Image.Transpose.TRANSVERSE,
    8: Image.Transpose.ROTATE_90,
}
QUARTER_TURNS = tuple(TURNS[orientation] for orientation in (5, 6, 7, 8))
_PNG_XMP = "XML:com.adobe.xmp"

# Pillow remarks on each flaw of a tag that it passes over.
warnings.filterwarnings("ignore", category=UserWarning, module=r"PIL\.(TiffImage|JpegImage)Plugin")


class Levels(NamedTuple):
    """What one band's values are like in a whole volume."""

    low: float  # the values that become black and white, if the volume is stretched on its own
    high: float
    has_air: bool  # whether many lie near -1000, as air does in a CT's Hounsfield units


class Picture(NamedTuple):
    """A file's pixels as stored, with what its header says about how to show them."""

    # An array, [H, W] or [H, W, bands], where Pillow would lose depth or bands.
    content: Image.Image | np.ndarray
    turn: Image.Transpose | None = None  # what would make it upright
    is_lossy: bool = False
    bits: int = 8  # of a grey PNG, which Pillow stretches to 0..255
    white_is_zero: bool = False  # for a photo; a label is its numbers
    no_data: float | None = None
    alpha_band: int = 0  # counted back from the end, so -1 for the last, or 0 for none
    has_mask: bool = False  # GDAL's, as a further page of a TIFF
    color_bands: tuple[int, ...] = ()  # those tagged red, green and blue, counted from 1
    white: int = 255  # lower in a TIFF of under 8 bits, whose numbers are left as they are
    levels: tuple[Levels, ...] = ()  # for each band, if it is a slice of a volume
    may_be_slices: bool = False  # its bands are pages that the file marks as channels
    names: tuple[str, ...] = ()  # of each band, if the file gives any
    scaling: tuple[tuple[float, float], ...] = ()  # each band's declared scale and offset, if any

    @property
    def values(self) -> np.ndarray:
        """The stored numbers, as [H, W, bands]."""
        return np.atleast_3d(np.asarray(self.content))

    @property
    def unused_bands(self) -> int:
        """How many bands it has beside those of grey or colour, and a declared alpha."""
        count = 1 if isinstance(self.content, Image.Image) else self.values.shape[2]
        return count - (3 if count >= 3 else 1) - (count > 1 and bool(self.alpha_band))


def check_size(width: int, height: int, bytes_per_pixel: int = 1) -> None:
    """Refuse an image that exceeds the limit of pixels or of decoded bytes."""
    if width * height > MAX_PIXELS:
        raise Image.DecompressionBombError
    if width * height * bytes_per_pixel > MAX_BYTES:
        raise ContentError("would take more than the limit of 1 GiB decoded. Cut it up.")


def check_single(pages: int) -> None:
    """Refuse a file of several pages or frames, where one image is expected."""
    if pages > 1:
        raise ContentError("holds several pages or frames. Save each as a file of its own.")


def turn_of(image: Image.Image) -> Image.Transpose | None:
    """Return the transpose that makes a loaded image upright, or None if it needs none.

    Like an image viewer, this ignores broken EXIF, and XMP in a PNG.
    """
    if _PNG_XMP in image.info:
        info = {key: value for key, value in image.info.items() if key not in (_PNG_XMP, "xmp")}
        image = Image.new("L", (1, 1))
        image.info = info
    try:
        return TURNS.get(image.getexif().get(ExifTags.Base.Orientation, 1))
    except Exception:  # Pillow's parser raises many types
        return None
