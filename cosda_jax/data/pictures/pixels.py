"""Resizes, pads, counts and colours decoded images and labels. Sizes are (width, height)."""

import numpy as np
from PIL import Image

from cosda_jax.classes import IGNORE, Classes
from cosda_jax.data.pictures.multiband import AnyImage


def resize_photo(image: AnyImage, size: tuple[int, ...]) -> np.ndarray:
    if image.size != tuple(size):  # Pillow would copy it
        image = image.resize((size[0], size[1]), Image.Resampling.BICUBIC)
    return np.asarray(image)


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
