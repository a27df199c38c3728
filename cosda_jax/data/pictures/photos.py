"""Prepares photos as the network sees them: upright, RGB, with 8 bits a channel."""

import contextlib
import functools
from typing import NamedTuple

import numpy as np
from PIL import Image, ImageOps

from cosda_jax.data.bad_files import BadFileError
from cosda_jax.data.pictures import contrast as contrasts
from cosda_jax.data.pictures.bands import Bands, gaps_in, with_bands
from cosda_jax.data.pictures.contrast import Contrast
from cosda_jax.data.pictures.decoded import SLICES_AS_CHANNELS, Picture, RefusedError
from cosda_jax.data.pictures.files import File, location, path_of
from cosda_jax.data.pictures.formats import is_deep, read_picture
from cosda_jax.data.pictures.maps import masked_pixels
from cosda_jax.data.pictures.orientation import turn_of
from cosda_jax.data.pictures.pixel_sizes import pixel_size
from cosda_jax.data.pictures.pixels import turned
from cosda_jax.data.pictures.scaling import note_pixel_size

_FEW_LEVELS = 16


class Photo(NamedTuple):
    image: Image.Image  # RGB and upright
    turn: Image.Transpose | None  # what made it upright
    notice: str = ""  # what was left out or lost
    gaps: np.ndarray | None = None  # bool and upright: the no-data pixels, if it can have any


def read_photo(file: File, contrast: Contrast = (), bands: Bands = ()) -> Photo:
    """Read a photo, select its `bands`, and map deep pixels to 8 bits by `contrast`."""
    picture, where = read_picture(file), location(file)
    photo = _as_photo(_chosen(picture, bands, where), where, contrast or contrasts.HIGH_BYTE)
    note_pixel_size(photo.image, where, photo.turn, functools.partial(pixel_size, path_of(file)))
    gaps = [own for own in (gaps_in(picture), masked_pixels(file, picture)) if own is not None]
    return photo._replace(gaps=turned(np.any(gaps, axis=0), picture.turn)) if gaps else photo


def photo_from_memory(image: Image.Image, contrast: Contrast, bands: Bands = ()) -> Photo:
    """Prepare a Pillow image as `read_photo` does a file.

    Without a `contrast`, a deep image is stretched by the range of its own values.
    """
    picture = _chosen(_in_memory(image), bands, "The image")
    if not contrast and isinstance(picture.content, np.ndarray) and picture.content.itemsize > 1:
        contrast = contrasts.contrast_of(contrasts.sampled(picture))
    return _as_photo(picture, "The image", contrast or contrasts.HIGH_BYTE)


def _chosen(picture: Picture, bands: Bands, where: str) -> Picture:
    try:
        return with_bands(picture, bands)
    except RefusedError as error:
        raise BadFileError(f"{where} {error}") from None


def _in_memory(image: Image.Image) -> Picture:
    path = getattr(image, "filename", "")
    if path and (is_deep(path) or image.format == "TIFF"):
        # Pillow loses depth in colour, and knows neither "no data" nor GDAL's colour tags, so an
        # unedited image is read again. One frame of a stack is taken as Pillow has it.
        with contextlib.suppress(BadFileError, OSError), Image.open(path) as stored:
            if stored.tobytes() == image.tobytes():
                return read_picture(path)
    image.load()
    if image.mode.startswith(("I", "F")):
        values = np.asarray(image)
        return Picture(values.astype(values.dtype.newbyteorder("=")), turn_of(image))
    return Picture(image, turn_of(image))


def _as_photo(picture: Picture, where: str, contrast: Contrast) -> Photo:
    content, notice = picture.content, ""
    if isinstance(content, Image.Image):
        # By way of RGBA, Pillow keeps quiet about a palette's transparency.
        image = content.convert("RGBA") if content.mode == "P" else content
    elif content.dtype == np.uint8 and not picture.levels:
        shown = contrasts.shown_bands(content)
        if picture.white < 255:
            shown = (shown.astype(np.uint16) * 255 // picture.white).astype(np.uint8)
        image = Image.fromarray(shown)
    else:
        try:
            image = Image.fromarray(contrasts.stretched(picture, contrast))
        except RefusedError as error:
            raise BadFileError(f"{where} {error}") from None
        darkest, brightest = np.percentile(contrasts.sampled(Picture(np.asarray(image))), (1, 99))
        if picture.levels:  # an empty slice is normal in a volume
            notice = contrasts.volume_notice(picture, contrast)
        elif brightest - darkest < _FEW_LEVELS:
            notice = f"Some images keep little contrast, as {contrasts.describe(contrast)}."
    if picture.unused_bands and isinstance(content, np.ndarray):
        used = "three are used, as red, green and blue" if content.shape[2] > 2 else "is used"
        notice = f"Some images have {content.shape[2]} bands. Only the first {used}."
        notice += " --bands chooses others."
        notice += f" {SLICES_AS_CHANNELS}" * picture.may_be_slices
    image = image if image.mode == "RGB" else image.convert("RGB")
    image = ImageOps.invert(image) if picture.white_is_zero else image
    return Photo(
        image if picture.turn is None else image.transpose(picture.turn), picture.turn, notice
    )
