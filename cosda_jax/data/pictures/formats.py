"""From a file to a decoded picture, or to the reason why not. Its bytes tell its format."""

import io
import struct
import warnings
from pathlib import Path

from PIL import Image, UnidentifiedImageError

from cosda_jax.data.bad_files import BadFileError
from cosda_jax.data.pictures import png, tiff
from cosda_jax.data.pictures.decoded import (
    MAX_PIXELS,
    Picture,
    RefusedError,
    check_single,
    check_size,
)
from cosda_jax.data.pictures.files import File, Part, Stored, location
from cosda_jax.data.pictures.orientation import turn_of

FORMATS = "PNG, JPEG, TIFF, BMP, WebP or GIF"

# Pillow warns well below MAX_PIXELS, which is checked here.
warnings.filterwarnings("ignore", category=Image.DecompressionBombWarning)


def read_picture(file: File) -> Picture:
    where = location(file)
    try:
        return file.decode() if isinstance(file, Part) else _decode(_bytes_of(file))
    except (BadFileError, MemoryError):
        raise
    except RefusedError as error:
        raise BadFileError(f"{where} {error}") from None
    except Image.DecompressionBombError:
        raise BadFileError(
            f"{where} has more than the limit of {MAX_PIXELS:,} pixels. Shrink it or cut it up."
        ) from None
    except UnidentifiedImageError:
        raise BadFileError(f"{where} is not a {FORMATS} picture. Convert or replace it.") from None
    except Exception as error:  # decoders raise many types for a damaged file
        cause = "it ends early" if isinstance(error, struct.error) else error
        raise BadFileError(
            f"{where} is truncated or damaged ({cause}). Copy or download it again."
        ) from error


def is_deep(file: File) -> bool:
    """Whether it has over 8 bits a channel, by its header. A bad file is reported when read."""
    if isinstance(file, Part):
        return file.is_deep
    if isinstance(file, Stored):
        return png.is_deep(file.data)
    try:
        with open(file, "rb") as stream:
            head = stream.read(32)
        return tiff.is_deep(file) if head.startswith(tiff.SIGNATURES) else png.is_deep(head)
    except Exception:
        return False


def _bytes_of(file: str | Stored) -> bytes:
    try:
        return file.data if isinstance(file, Stored) else Path(file).read_bytes()
    except OSError as error:
        raise BadFileError(
            f"Cannot read {location(file)}: {error.strerror}. Restore the file."
        ) from error


def _decode(data: bytes) -> Picture:
    if not data:
        raise RefusedError("is empty. Convert or replace it.")
    if data.startswith(png.SIGNATURE):
        return png.decode(data)
    return tiff.decode(data) if data.startswith(tiff.SIGNATURES) else _with_pillow(data)


def _with_pillow(data: bytes) -> Picture:
    is_webp = data[8:12] == b"WEBP"
    if is_webp:
        check_size(*_webp_size(data))  # Pillow makes room for the canvas as it opens the file
    image = Image.open(io.BytesIO(data), formats=("JPEG", "BMP", "WEBP", "GIF"))
    check_size(*image.size)
    is_jpeg = image.format in ("JPEG", "MPO")  # the further frames of a phone's JPEG are previews
    check_single(1 if is_jpeg else 1 + getattr(image, "is_animated", False))
    image.load()
    return Picture(image, turn_of(image), is_jpeg or (is_webp and _is_lossy_webp(data)))


def _webp_size(data: bytes) -> tuple[int, int]:
    def number(start: int, length: int) -> int:
        return int.from_bytes(data[start : start + length], "little")

    if data[12:16] == b"VP8X":
        return number(24, 3) + 1, number(27, 3) + 1
    if data[12:16] == b"VP8L":
        return number(21, 4) % 2**14 + 1, (number(21, 4) >> 14) % 2**14 + 1
    return number(26, 2) % 2**14, number(28, 2) % 2**14


def _is_lossy_webp(data: bytes) -> bool:
    start = 12
    while start < len(data) and data[start : start + 4] not in (b"VP8 ", b"VP8L"):
        length = int.from_bytes(data[start + 4 : start + 8], "little")
        start += 8 + length + length % 2
    return data[start : start + 4] != b"VP8L"
