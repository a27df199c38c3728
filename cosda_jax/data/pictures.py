"""Between pictures and arrays, whatever a file's depth, channels or orientation."""

import contextlib
import io
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import imagecodecs
import numpy as np
from PIL import ExifTags, Image, UnidentifiedImageError

from cosda_jax.data.classes import IGNORE, Classes
from cosda_jax.data.samples import BadFileError, File, Stored, location

MAX_PIXELS = 2**27
_PNG_DEPTH_OFFSET = 24
_EXIF_TURNS = {
    2: Image.Transpose.FLIP_LEFT_RIGHT,
    3: Image.Transpose.ROTATE_180,
    4: Image.Transpose.FLIP_TOP_BOTTOM,
    5: Image.Transpose.TRANSPOSE,
    6: Image.Transpose.ROTATE_270,
    7: Image.Transpose.TRANSVERSE,
    8: Image.Transpose.ROTATE_90,
}

# Pillow warns well below MAX_PIXELS, which is checked here.
warnings.filterwarnings("ignore", category=Image.DecompressionBombWarning)


class Photo(NamedTuple):
    image: Image.Image  # RGB and upright
    turn: Image.Transpose | None  # what made it upright


class StoredLabel(NamedTuple):
    values: np.ndarray  # [H, W] or [H, W, 3], exactly as stored and without alpha
    palette: np.ndarray | None  # [entries, 3]
    turn: Image.Transpose | None  # what would make it upright


def read_photo(file: File) -> Photo:
    with _opened(file) as (image, data):
        turn = _exif_turn(image, data)
        depth = data[_PNG_DEPTH_OFFSET] if image.format == "PNG" else 8
        if image.format == "PNG" and image.mode == "RGB" and depth == 8:
            # The common case, in two thirds of Pillow's time.
            image = Image.fromarray(imagecodecs.spng_decode(data)[..., :3])
        photo = _upright_rgb(image, turn)
        if depth == 16 and np.asarray(photo.image).max() < 16:
            raise BadFileError(
                f"{location(file)} has 16 bits but uses at most 12, so it would read as black. "
                "Scale it to the whole range, or save it with 8 bits."
            )
        return photo


def as_photo(image: Image.Image) -> Photo:
    return _upright_rgb(image, _exif_turn(image))


def _upright_rgb(image: Image.Image, turn: Image.Transpose | None) -> Photo:
    if image.mode.startswith("I"):
        # Pillow would clip 16-bit grey instead of scaling it.
        image = Image.fromarray((np.asarray(image) >> 8).astype(np.uint8))
    elif image.mode == "P":
        image = image.convert("RGBA")  # the way that keeps Pillow quiet about transparency
    image.load()
    image = image if image.mode == "RGB" else image.convert("RGB")
    return Photo(image if turn is None else image.transpose(turn), turn)


def read_stored_label(file: File) -> StoredLabel:
    with _opened(file) as (image, data):
        if image.format != "PNG":
            raise BadFileError(
                f"{location(file)} is a JPEG, whose compression changes label values. "
                "Export the labels again from their source, as PNG."
            )
        depth, palette = data[_PNG_DEPTH_OFFSET], None
        # Pillow drops the low byte of 16-bit colour, which is all that SYNTHIA's labels use.
        values = imagecodecs.png_decode(data) if _is_deep_color(image, depth) else np.asarray(image)
        if image.mode == "P":
            palette = np.reshape(image.getpalette() or [0, 0, 0], (-1, 3))
        elif image.mode == "1":
            values, palette = (values != 0).astype(np.uint8), np.array([[0] * 3, [255] * 3])
        elif depth < 8:
            values = values // (255 // (2**depth - 1))  # Pillow stretched them to 0..255
        if values.ndim == 3:
            values = values[..., 0] if values.shape[2] == 2 else values[..., :3]
        return StoredLabel(values, palette, _exif_turn(image, data))


def resize_photo(image: Image.Image, size: tuple[int, ...]) -> np.ndarray:
    return np.asarray(image.resize((size[0], size[1]), Image.Resampling.BICUBIC))


def resize_label(label: np.ndarray, size: tuple[int, ...]) -> np.ndarray:
    return np.asarray(Image.fromarray(label).resize((size[0], size[1]), Image.Resampling.NEAREST))


def colorize(labels: np.ndarray, classes: Classes) -> Image.Image:
    palette = np.zeros((IGNORE + 1, 3), np.uint8)
    palette[: len(classes)] = classes.palette
    return Image.fromarray(palette[labels])


def _is_deep_color(image: Image.Image, depth: int) -> bool:
    return depth == 16 and len(image.getbands()) > 1


def _exif_turn(image: Image.Image, data: bytes = b"") -> Image.Transpose | None:
    # To look for EXIF in a PNG, Pillow decodes all of it.
    if data and image.format == "PNG" and b"eXIf" not in data and b"profile type exif" not in data:
        return None
    return _EXIF_TURNS.get(image.getexif().get(ExifTags.Base.Orientation, 1))


@contextlib.contextmanager
def _opened(file: File) -> Iterator[tuple[Image.Image, bytes]]:
    where = location(file)
    try:
        data = file.data if isinstance(file, Stored) else Path(file).read_bytes()
    except OSError as error:
        raise BadFileError(f"Cannot read {where}: {error.strerror}. Restore the file.") from error
    try:
        image = Image.open(io.BytesIO(data), formats=("PNG", "JPEG"))
        if image.width * image.height > MAX_PIXELS:
            raise Image.DecompressionBombError
        if image.format == "PNG":
            # Decoders skip the checksums, and would read a damaged file as other pixels.
            Image.open(io.BytesIO(data)).verify()
        yield image, data
    except Image.DecompressionBombError:
        raise BadFileError(
            f"{where} has more than the limit of {MAX_PIXELS:,} pixels. Shrink it or cut it up."
        ) from None
    except UnidentifiedImageError:
        raise BadFileError(
            f"{where} is {'not a PNG or JPEG picture' if data else 'empty'}. Convert or replace it."
        ) from None
    except (OSError, ValueError, SyntaxError, EOFError, RuntimeError, IndexError) as error:
        raise BadFileError(
            f"{where} is truncated or damaged ({error}). Copy or download it again."
        ) from error
