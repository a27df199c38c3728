"""Defines the image that holds what Pillow's cannot: many bands, or more than 8 bits."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from PIL import Image


class Multiband:
    """An image of float bands from 0 to 255, which resizes, crops and turns as Pillow's does.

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
