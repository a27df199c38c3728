"""Decodes a picture file with the decoder that its first bytes call for."""

import contextlib
import io
import os
import struct
import warnings
from pathlib import Path

import numpy as np
import tifffile
from PIL import Image, UnidentifiedImageError

from cosda_jax.data.bad_files import BadFileError
from cosda_jax.data.pictures import lossiness, nifti, npy, png, stacks, tiff, volumes
from cosda_jax.data.pictures.decoded import (
    MAX_PIXELS,
    QUARTER_TURNS,
    TURNS,
    Picture,
    check_single,
    check_size,
    turn_of,
)
from cosda_jax.data.pictures.files import Channels, File, Page, Part, Stored, location, path_of
from cosda_jax.errors import ContentError, CosdaError, cannot_read

FORMATS = "PNG, JPEG, TIFF, BMP, WebP or GIF"
_OTHER_VOLUMES = {
    ".dcm": "DICOM", ".dicom": "DICOM", ".ima": "DICOM", ".nrrd": "NRRD", ".nhdr": "NRRD",
    ".mha": "MetaImage", ".mhd": "MetaImage", ".mgz": "MGH", ".mnc": "MINC",
    ".hdr": "two-part (Analyze or ENVI)",
}  # fmt: skip
_DICOM_MAGIC = slice(128, 132)

# Pillow warns well below MAX_PIXELS, which is checked here.
warnings.filterwarnings("ignore", category=Image.DecompressionBombWarning)


def read_picture(file: File) -> Picture:
    """Decode a picture, or raise a BadFileError that names the file and says what to do."""
    # A volume is unpacked whole, so its fault is the same for every slice.
    where = path_of(file) if volumes.is_volume(file) else location(file)
    try:
        return _decode(file)
    except (CosdaError, MemoryError):
        raise
    except Exception as error:  # decoders raise many types for a damaged file
        raise BadFileError(_refusal(where, error)) from error


def is_deep(file: File) -> bool:
    """Return whether the header declares over 8 bits a channel. A bad file gives False.

    A grey volume counts as deep whatever its type, since its values have a scale of their own.
    """
    if isinstance(file, Part):
        return file.is_deep
    if isinstance(file, Stored):
        return png.is_deep(file.data)
    try:
        if volumes.is_volume(path := path_of(file)):
            return not nifti.layout_of(path).is_color
        return tiff.is_deep(path) if is_tiff(path) else png.is_deep(_head(path))
    except Exception:
        return False


def is_tiff(path: str) -> bool:
    return _head(path).startswith(tiff.SIGNATURES)


def other_volume(path: str) -> str:
    """Say what to do with a file in a medical format that is not read. Returns "" for any other."""
    head = _head(path)
    # Scanners often give DICOM files no suffix. Some DICOM slides are valid TIFF files too.
    name = (
        "DICOM" if head[_DICOM_MAGIC] == b"DICM" else _OTHER_VOLUMES.get(Path(path).suffix.lower())
    )
    if not name or head.startswith(tiff.SIGNATURES):
        return ""
    return (
        f"{path} is a {name} file, a format that is not read. Convert it to NIfTI (.nii.gz), for "
        "example with 3D Slicer or, for a DICOM series, dcm2niix."
    )


def stored_size(file: File) -> tuple[int, int]:
    """Return the width and height as stored, ignoring any orientation tag."""
    return size_and_turn(file)[0]


def upright_size(file: File) -> tuple[int, int]:
    """Return the width and height after the orientation tag is applied."""
    (width, height), turn = size_and_turn(file)
    return (height, width) if turn in QUARTER_TURNS else (width, height)


def size_and_turn(file: File) -> tuple[tuple[int, int], Image.Transpose | None]:
    """Read only the header where that suffices, since the pixels are decoded later anyway."""
    with contextlib.suppress(Exception):  # decoding it says what is wrong
        if volumes.is_volume(file):
            _, height, width = nifti.layout_of(path_of(file)).shape
            return (width, height), None
        if isinstance(file, str) and (header := _from_header(file)):
            check_size(*header[0])
            return header
    content, turn, *_ = read_picture(file)
    size = content.size if isinstance(content, Image.Image) else content.shape[1::-1]
    return (size[0], size[1]), turn


def _from_header(path: str) -> tuple[tuple[int, int], Image.Transpose | None] | None:
    head = _head(path)
    if head.startswith(png.SIGNATURE):
        may_be_turned = png.may_have_exif(Path(path).read_bytes())
        return None if may_be_turned else (struct.unpack_from(">II", head, 16), None)
    if head.startswith(tiff.SIGNATURES):
        with tifffile.TiffFile(path) as file:
            if stacks.has_bands_last(file):
                return None
            page = stacks.main_page(file)
            turn = TURNS.get(page.tags.valueof("Orientation", 1))
            return (page.imagewidth, page.imagelength), turn
    with Image.open(path, formats=("JPEG", "BMP")) as image:
        return image.size, turn_of(image)


def _head(path: str) -> bytes:
    """Return a file's first bytes, or none if it cannot be read, which decoding reports."""
    with contextlib.suppress(OSError):
        if os.path.isfile(path):
            with open(path, "rb") as stream:
                return stream.read(_DICOM_MAGIC.stop)
    return b""


def _refusal(where: str, error: Exception) -> str:
    if isinstance(error, ContentError):
        return f"{where} {error}"
    if isinstance(error, Image.DecompressionBombError):
        return f"{where} has more than the limit of {MAX_PIXELS:,} pixels. Shrink it or cut it up."
    if isinstance(error, UnidentifiedImageError):
        return f"{where} is not a {FORMATS} picture. Convert or replace it."
    if isinstance(error, OSError) and error.errno:
        return cannot_read(where, error, "Restore the file.")
    cause = "it ends early" if isinstance(error, struct.error) else error
    return f"{where} is truncated or damaged ({cause}). Copy or download it again."


def _decode(file: File) -> Picture:
    if isinstance(file, Part):
        return file.decode()
    if isinstance(file, Channels):
        return _joined(file)
    if isinstance(file, str | Page) and volumes.is_volume(file):
        return volumes.decode(file)
    if isinstance(file, Page):
        return tiff.decode_page(file)
    if refusal := other_volume(path_of(file)):
        raise BadFileError(refusal)
    if not (data := file.data if isinstance(file, Stored) else Path(file).read_bytes()):
        raise ContentError("is empty. Convert or replace it.")
    if data.startswith(png.SIGNATURE):
        return png.decode(data)
    if data.startswith(npy.SIGNATURE):
        return npy.decode(data)
    return tiff.decode(data) if data.startswith(tiff.SIGNATURES) else _with_pillow(data)


def _joined(image: Channels) -> Picture:
    """Return one picture with a band from each of the image's files, which must be grey."""
    for other in image.files[1:]:
        if mismatch := stacks.grid_mismatch(image.files[0], other):
            raise BadFileError(mismatch)
    pictures = list(map(read_picture, image.files))
    planes, is_volume = list(map(_grey, pictures)), bool(pictures[0].levels)
    if len({(plane.shape, each.turn) for plane, each in zip(planes, pictures, strict=True)}) > 1:
        raise ContentError("has channels of different sizes or orientations. Save them alike.")
    if not is_volume and len({plane.dtype == np.uint8 for plane in planes}) > 1:
        raise ContentError("has channels of 8 bits and of more. Save them all with one depth.")
    scaling = tuple((*picture.scaling, (1, 0))[0] for picture in pictures)
    return Picture(
        np.dstack(planes),
        pictures[0].turn,
        no_data=pictures[0].no_data,
        levels=tuple(own for picture in pictures for own in picture.levels[:1]),
        names=image.names,
        scaling=scaling if any(picture.scaling for picture in pictures) else (),
    )


def _grey(picture: Picture) -> np.ndarray:
    if isinstance(picture.content, Image.Image) and picture.content.mode != "L":
        picture = Picture(picture.content.convert("RGBA").convert("RGB"))
    if (values := picture.values).shape[2] > 1 and (values != values[..., :1]).any():
        raise ContentError("has a channel's file with several bands. Save one band in each file.")
    return values[..., 0]


def _with_pillow(data: bytes) -> Picture:
    is_webp = data[8:12] == b"WEBP"
    if is_webp:
        check_size(*_webp_size(data))  # Pillow makes room for the canvas as it opens the file
    image = Image.open(io.BytesIO(data), formats=("JPEG", "BMP", "WEBP", "GIF"))
    check_size(*image.size)
    is_jpeg = image.format in ("JPEG", "MPO")  # the further frames of a phone's JPEG are previews
    check_single(1 if is_jpeg else 1 + getattr(image, "is_animated", False))
    image.load()
    return Picture(image, turn_of(image), is_jpeg or (is_webp and lossiness.of_webp(data)))


def _webp_size(data: bytes) -> tuple[int, int]:
    def number(start: int, length: int) -> int:
        return int.from_bytes(data[start : start + length], "little")

    if data[12:16] == b"VP8X":
        return number(24, 3) + 1, number(27, 3) + 1
    if data[12:16] == b"VP8L":
        return number(21, 4) % 2**14 + 1, (number(21, 4) >> 14) % 2**14 + 1
    return number(26, 2) % 2**14, number(28, 2) % 2**14
