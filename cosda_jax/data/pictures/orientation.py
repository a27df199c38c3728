"""Reads a picture's EXIF orientation, as the Pillow transpose that makes it upright."""

import warnings

from PIL import ExifTags, Image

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
