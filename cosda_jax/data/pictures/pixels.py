"""Holds, resizes, turns and colours images and labels in memory. Sizes are (width, height)."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pic_scale
from PIL import Image

from cosda_jax.classes import IGNORE, Classes

_LARGE_FRAME = 2**20  # pixels


class Multiband:
    """An image of float bands from 0 to 255, which resizes, crops and turns as Pillow's does.

    It holds what Pillow's cannot: many bands, or more than 8 bits.
    As an array it is float32 [H, W, channels], with at least three channels. A single band is
    repeated, and two get their mean as the third.
    """

    def __init__(self, planes: Sequence[Image.Image], colors: tuple[int, ...] = ()) -> None:
        self.planes = tuple(planes)
        self.colors = colors  # the channels that are red, green and blue, if the file says so
        self.width, self.height = self.size = planes[0].size
        self.info = planes[0].info  # which Pillow hands on to a crop

    def resize(self, *args: Any) -> "Multiband":
        return Multiband([plane.resize(*args) for plane in self.planes], self.colors)

    def crop(self, box: tuple[int, int, int, int]) -> "Multiband":
        return Multiband([plane.crop(box) for plane in self.planes], self.colors)

    def transpose(self, turn: Image.Transpose) -> "Multiband":
        return Multiband([plane.transpose(turn) for plane in self.planes], self.colors)

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        bands = [np.asarray(plane) for plane in self.planes]
        if len(bands) < 3:
            bands = [bands[0], bands[-1], (bands[0] + bands[-1]) / 2]
        pixels = np.stack(bands, -1)
        return pixels.clip(0, 255, out=pixels)  # a bicubic filter overshoots


AnyImage = Image.Image | Multiband


def image_of(pixels: np.ndarray) -> AnyImage:
    """Turn pixels [H, W, channels] from 0 to 255 back into an image."""
    if pixels.dtype == np.uint8 and pixels.shape[2] == 3:
        return Image.fromarray(pixels)
    return Multiband([Image.fromarray(np.float32(band)) for band in np.moveaxis(pixels, 2, 0)])


def for_people(image: AnyImage, channels: Sequence[int] = ()) -> Image.Image:
    """Return an 8-bit RGB picture of these three channels, counted from 0.

    Without any, it shows true colour if the file names it, and else the first three.
    """
    if isinstance(image, Image.Image):
        return Image.merge("RGB", [image.getchannel(i) for i in channels]) if channels else image
    shown = list(channels or image.colors or range(3))
    if len(image.planes) > 3:  # the others need not be stacked
        image, shown = Multiband([image.planes[i] for i in shown]), [0, 1, 2]
    return Image.fromarray(np.asarray(image).astype(np.uint8)[..., shown])


def resize_photo(image: AnyImage, size: tuple[int, ...]) -> np.ndarray:
    if image.size != tuple(size):  # Pillow would copy it
        image = image.resize((size[0], size[1]), Image.Resampling.BICUBIC)
    return np.asarray(image)


def resize_frame(image: AnyImage, size: tuple[int, ...]) -> np.ndarray:
    """Resizes a whole training image with Pillow's bicubic filter.

    A large frame is shrunk by SIMD code, in a quarter of the time. Its rounding differs: in a
    photo, 99.9% of the values are within one level of Pillow's.
    """
    is_shrunk = image.width * image.height >= _LARGE_FRAME and all(np.less(size, image.size))
    if isinstance(image, Multiband) or not is_shrunk:
        return resize_photo(image, size)
    return np.asarray(pic_scale.resize(image, size, pic_scale.Resampling.BICUBIC))


def resize_label(label: np.ndarray, size: tuple[int, ...]) -> np.ndarray:
    return np.asarray(Image.fromarray(label).resize((size[0], size[1]), Image.Resampling.NEAREST))


def turned(label: np.ndarray, turn: Image.Transpose | None) -> np.ndarray:
    """Apply an orientation tag's rotation or flip to an array."""
    return label if turn is None else np.asarray(Image.fromarray(label).transpose(turn))


def turned_back(upright: np.ndarray, turn: Image.Transpose | None) -> np.ndarray:
    """Undo `turned`. A flip, or a half turn, undoes itself."""
    left, right = Image.Transpose.ROTATE_90, Image.Transpose.ROTATE_270
    return turned(upright, right if turn == left else left if turn == right else turn)


def scaled_size(
    size: tuple[int, ...], scale: float, stretch: tuple[float, ...] = (1, 1)
) -> tuple[int, ...]:
    """Multiplies both sides by `scale`, and each by its own factor of `stretch`."""
    return tuple(max(round(side * scale * own), 1) for side, own in zip(size, stretch, strict=True))


def padded_to(pixels: np.ndarray, height: int, width: int) -> np.ndarray:
    """Pad the bottom and the right by mirroring, which looks more like an image than black does."""
    missing = [
        (0, max(want - have, 0))
        for want, have in zip((height, width), pixels.shape[:2], strict=True)
    ]
    return np.pad(pixels, missing + [(0, 0)] * (pixels.ndim - 2), "symmetric")


def count_values(values: np.ndarray) -> np.ndarray:
    """Count how often each value occurs in [H, W]. The result has at least 256 entries."""
    if values.dtype == np.uint8:
        return np.array(Image.fromarray(values).histogram())  # far faster than NumPy
    return np.bincount(values.ravel(), minlength=IGNORE + 1)


def colorize(labels: np.ndarray, classes: Classes) -> Image.Image:
    """Paint class indices [H, W] in their classes' colours, and void pixels black."""
    palette = np.zeros((IGNORE + 1, 3), np.uint8)
    palette[: len(classes)] = classes.palette
    image = Image.fromarray(labels)
    image.putpalette(palette.tobytes())
    return image.convert("RGB")
