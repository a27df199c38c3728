"""Prepares photos as the network sees them: upright, with bands from 0 to 255."""

import contextlib
import functools
from typing import Any, NamedTuple

import numpy as np
from PIL import Image, ImageOps

from cosda_jax.data.bad_files import BadFileError
from cosda_jax.data.pictures import contrast as contrasts
from cosda_jax.data.pictures.bands import (
    AS_STORED,
    NEIGHBOURS,
    TAGGED_OR_FIRST,
    Bands,
    names_in,
    with_bands,
)
from cosda_jax.data.pictures.contrast import Contrast
from cosda_jax.data.pictures.decoded import Picture, turn_of
from cosda_jax.data.pictures.files import File, Page, Part, location, path_of
from cosda_jax.data.pictures.formats import is_deep, read_picture
from cosda_jax.data.pictures.maps import masked_pixels
from cosda_jax.data.pictures.nifti import layout_of
from cosda_jax.data.pictures.pixel_sizes import pixel_size
from cosda_jax.data.pictures.pixels import AnyImage, Multiband, turned
from cosda_jax.data.pictures.scaling import note_pixel_size
from cosda_jax.errors import ContentError


class Photo(NamedTuple):
    image: AnyImage  # upright; Pillow's RGB wherever 8 bits and three bands hold it
    turn: Image.Transpose | None  # what made it upright
    notice: str = ""  # what was left out or lost
    gaps: np.ndarray | None = None  # bool and upright: the no-data pixels, if it can have any


def read_photo(file: File, contrast: Contrast = (), bands: Bands = ()) -> Photo:
    """Read a photo, select its `bands`, and stretch deep pixels by `contrast`."""
    picture, where = read_picture(file), location(file)
    is_grey_slice = isinstance(file, Page) and len(picture.levels) == 1
    seen = _with_neighbours(file, picture) if bands == NEIGHBOURS and is_grey_slice else picture
    photo = _as_photo(seen, where, contrast or contrasts.HIGH_BYTE, bands)
    note_pixel_size(photo.image, where, photo.turn, functools.partial(pixel_size, path_of(file)))
    gaps = [own for own in (_gaps_in(picture), masked_pixels(file, picture)) if own is not None]
    return photo._replace(gaps=turned(np.any(gaps, axis=0), picture.turn)) if gaps else photo


def photo_from_memory(image: Image.Image, contrast: Contrast, bands: Bands = ()) -> Photo:
    """Prepare a Pillow image as `read_photo` does a file.

    Without a `contrast`, a deep image is stretched by the range of its own values.
    """
    picture, path = _in_memory(image)
    if not contrast and isinstance(picture.content, np.ndarray) and picture.content.itemsize > 1:
        contrast = contrasts.choose_contrast([Part("The image", lambda: picture)], bands)
    photo = _as_photo(picture, "The image", contrast or contrasts.HIGH_BYTE, bands)
    if path:
        note_pixel_size(photo.image, path, photo.turn, functools.partial(pixel_size, path))
    return photo


def _with_neighbours(page: Any, picture: Picture) -> Picture:
    """Put a slice between the two beside it. At a volume's end it stands in for the missing one."""
    (index,), last = page.indices, layout_of(page.path).shape[0] - 1
    before, after = (
        np.asarray(read_picture(page._replace(indices=(own,))).content)
        for own in (max(index - 1, 0), min(index + 1, last))
    )
    return picture._replace(
        content=np.dstack([before, np.asarray(picture.content), after]),
        levels=picture.levels * 3,
        names=NEIGHBOURS,
        color_bands=(2, 2, 2),  # people see the slice alone
    )


def _in_memory(image: Image.Image) -> tuple[Picture, str]:
    """Return the image's picture and, if that was read again from its file, the path."""
    path = getattr(image, "filename", "")
    if path and (is_deep(path) or image.format == "TIFF"):
        # Pillow loses depth in colour, and knows neither "no data" nor GDAL's colour tags, so an
        # unedited image is read again. One frame of a stack is taken as Pillow has it.
        with contextlib.suppress(BadFileError, OSError), Image.open(path) as stored:
            if stored.tobytes() == image.tobytes():
                return read_picture(path), path
    image.load()
    if image.mode.startswith(("I", "F")):
        values = np.asarray(image)
        return Picture(values.astype(values.dtype.newbyteorder("=")), turn_of(image)), ""
    return Picture(image, turn_of(image)), ""


def _as_photo(picture: Picture, where: str, contrast: Contrast, bands: Bands) -> Photo:
    note = ""
    # Only a checkpoint of format 1 to 3 has such a range, and it was trained on the first bands.
    if len(contrast) == 2 and contrast != contrasts.HIGH_BYTE and bands in ((), AS_STORED):
        bands = bands if bands and len(names_in(picture)) > 2 else TAGGED_OR_FIRST
    if bands == TAGGED_OR_FIRST and picture.unused_bands and not picture.color_bands:
        note = "This older network reads only the first bands. --bands chooses others."
    try:
        image, notice = _as_image(with_bands(picture, bands), contrast)
    except ContentError as error:
        raise BadFileError(f"{where} {error}") from None
    upright = image if picture.turn is None else image.transpose(picture.turn)
    return Photo(upright, picture.turn, note or notice)


def _as_image(picture: Picture, contrast: Contrast) -> tuple[AnyImage, str]:
    """Return the picture's bands from 0 to 255, with a warning or ""."""
    content, notice = picture.content, ""
    if isinstance(content, Image.Image):
        # By way of RGBA, Pillow keeps quiet about a palette's transparency.
        parts = [content.convert("RGBA") if content.mode == "P" else content]
    elif content.dtype == np.uint8 and not picture.levels:
        content = picture.values
        if picture.white < 255:
            content = (content.astype(np.uint16) * 255 // picture.white).astype(np.uint8)
        arrays = [content] if content.shape[2] == 3 else np.moveaxis(content, 2, 0)
        parts = [Image.fromarray(own) for own in arrays]
    else:
        planes, notice = contrasts.stretched(picture, contrast)
        parts = [Image.fromarray(own) for own in planes]
    if len(parts) in (1, 3) and parts[0].mode != "F":
        image = Image.merge("RGB", parts) if parts[1:] else parts[0]
        image = image if image.mode == "RGB" else image.convert("RGB")
        return ImageOps.invert(image) if picture.white_is_zero else image, notice
    parts = [own if own.mode == "F" else own.convert("F") for own in parts]
    if picture.white_is_zero:
        parts = [own.point(lambda level: 255 - level) for own in parts]
    return Multiband(parts, tuple(band - 1 for band in picture.color_bands)), notice


def _gaps_in(picture: Picture) -> np.ndarray | None:
    """Return the no-data pixels as bool [H, W], or None if the file cannot mark any.

    As in GDAL, they are those where every band is NaN or has the declared value.
    """
    is_float = isinstance(picture.content, np.ndarray) and picture.content.dtype.kind == "f"
    if picture.no_data is None and not is_float:
        return None
    values = picture.values
    gaps = np.ones(values.shape[:2], bool)
    with np.errstate(over="ignore"):  # the declared value may not fit the type
        for band in np.moveaxis(values, 2, 0):
            gaps &= (band != band) | (picture.no_data is not None and band == picture.no_data)
    return gaps
