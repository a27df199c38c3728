"""Takes random crops of images at any scale, and resizes only the pixels that they keep."""

from typing import NamedTuple

import numpy as np
from PIL import Image

from cosda_jax.data.pictures.pixels import AnyImage, image_of, padded_to, scaled_size

_CELLS = 256  # along a side of the grid in which a wanted class is looked for


class View(NamedTuple):
    """How the images of one domain are resized or scaled."""

    shape: tuple[int, int]  # width and height of its usual image
    size: tuple[int, ...]  # that images are resized to or, with a scale, of the crops
    scale: float
    softening: float = 1.0
    pixel_size: float = 0.0  # in metres, that the scale holds for; 0 if it holds for any


class Crop(NamedTuple):
    """A window of an image, in the coordinates of that image resized to `whole`."""

    whole: tuple[int, ...]
    left: int
    top: int
    size: tuple[int, ...]

    def of(self, picture: AnyImage, resampling: Image.Resampling) -> np.ndarray:
        """Cuts the window out. A smaller image is mirrored beyond its edges, as in prediction."""
        width, height = map(min, self.size, self.whole)
        across, down = picture.width / self.whole[0], picture.height / self.whole[1]
        box = (
            self.left * across,
            self.top * down,
            min((self.left + width) * across, picture.width),
            min((self.top + height) * down, picture.height),
        )
        pixels = np.asarray(picture.resize((width, height), resampling, box))
        return pixels if (width, height) == self.size else padded_to(pixels, *self.size[::-1])


def random_crop(
    rng: np.random.Generator,
    whole: tuple[int, ...],
    size: tuple[int, ...],
    label: np.ndarray | None,
    wanted_class: int | None,
) -> Crop:
    """Places a crop around a random pixel, of the wanted class if there is one.

    Were corners drawn evenly, pixels near the image's edges would hardly ever be seen.
    """
    spot = rng.random(2)
    if label is not None and wanted_class is not None:
        for step in (-(-max(label.shape) // _CELLS), 1):
            rows, columns = np.nonzero(label[::step, ::step] == wanted_class)
            if len(rows):
                pick = rng.integers(len(rows))
                spot = (np.array([columns[pick], rows[pick]]) * step + 0.5) / label.shape[::-1]
                break
    corner = spot * whole - rng.uniform(0.15, 0.85, 2) * size
    left, top = corner.clip(0, np.maximum(np.subtract(whole, size), 0)).astype(int).tolist()
    return Crop(whole, left, top, size)


def softened(rng: np.random.Generator, pixels: np.ndarray, enlargement: float) -> np.ndarray:
    """Blurs pixels as if they had been enlarged from a smaller image, by about so much."""
    picture, factor = image_of(pixels), enlargement ** rng.uniform(0.6, 1.6)
    small = picture.resize(list(scaled_size(picture.size, 1 / factor)), Image.Resampling.BILINEAR)
    return np.asarray(small.resize(picture.size, Image.Resampling.BICUBIC))


def inside_margins(crop: Crop, margins: tuple[int, ...]) -> np.ndarray:
    """Marks a crop's pixels inside the margins, given in percent: top, bottom, left, right."""

    def inside(start: int, length: int, whole: int, before: int, after: int) -> np.ndarray:
        percents = 100 * (start + np.arange(min(length, whole)) + 0.5) / whole
        return (percents >= before) & (percents <= 100 - after)

    rows = inside(crop.top, crop.size[1], crop.whole[1], *margins[:2])
    columns = inside(crop.left, crop.size[0], crop.whole[0], *margins[2:])
    return padded_to(np.outer(rows, columns), crop.size[1], crop.size[0])
