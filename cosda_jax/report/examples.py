"""Picks the images that a report shows, and draws predictions over them."""

import base64
import io
from collections.abc import Iterator, Mapping

import numpy as np
from PIL import Image

from cosda_jax.classes import IGNORE, Classes
from cosda_jax.data.bad_files import BadFiles
from cosda_jax.data.pictures.pixels import colorize, resize_label
from cosda_jax.data.prefetch import read_all, spread_over
from cosda_jax.data.sets.dataset import Dataset, Example, read_example

SHOWN, COUNTED = 4, 12  # images in the pictures, and in the target's class shares
_LARGEST_PREDICTED, _SMALLEST_SHOWN, _LARGEST_SHOWN = 2048, 384, 768  # sides
_MARK = (255, 0, 255)


def spread_examples(dataset: Dataset, count: int, scale: float) -> Iterator[Example]:
    """Yields `count` evenly spaced examples, which are never picked by score.

    A very large image that would be predicted in windows is cropped to its middle.
    """

    def read(index: int) -> Example:
        _, image, label, _ = example = read_example(dataset, index)
        if not scale or max(image.size) * scale <= _LARGEST_PREDICTED:
            return example
        left, top = (max(round(n - _LARGEST_PREDICTED / scale) // 2, 0) for n in image.size)
        right, bottom = image.width - left, image.height - top
        label = None if label is None else resize_label(label, image.size)[top:bottom, left:right]
        return example._replace(image=image.crop((left, top, right, bottom)), label=label)

    return read_all(read, spread_over(dataset, count), BadFiles(skip=True, quiet=True))


def legend(classes: Classes, has_truth: bool, networks: int) -> list[tuple[str, tuple[int, ...]]]:
    """Names the colours of `pictures`."""
    keys = list(zip(classes.names, classes.palette, strict=True))
    keys = [key for index, key in enumerate(keys) if index != classes.background]
    if has_truth or networks > 1:
        keys.append(("wrong" if has_truth else "changed", _MARK))
    return keys


def pictures(
    image: Image.Image,
    classes: Classes,
    predictions: Mapping[str, np.ndarray],
    truth: np.ndarray | None,
) -> dict[str, str]:
    """Draws an image and each prediction on it, as addresses that hold the pictures themselves.

    Mistakes are marked or, without the truth, the pixels on which two predictions differ.
    """
    scale = min(max(*image.size, _SMALLEST_SHOWN), _LARGEST_SHOWN) / max(image.size)
    image = image.resize((max(round(scale * image.width), 1), max(round(scale * image.height), 1)))
    maps = {kind: resize_label(ids, image.size) for kind, ids in predictions.items()}
    drawn = {"image": image}
    if truth is not None:
        drawn["truth"] = _tinted(image, classes, truth := resize_label(truth, image.size))
    for kind, ids in maps.items():
        drawn[kind] = _tinted(image, classes, ids)
        if truth is not None:
            drawn[kind] = _marked(drawn[kind], (ids != truth) & (truth != IGNORE))
    if truth is None and len(maps) == 2:
        changed = np.not_equal(*maps.values())
        drawn[f"changed: {changed.mean():.1%}"] = _marked(image, changed)
    return {kind: _embedded(picture) for kind, picture in drawn.items()}


def _tinted(image: Image.Image, classes: Classes, ids: np.ndarray) -> Image.Image:
    opacity = ((ids != IGNORE) & (ids != classes.background)) * np.uint8(110)
    return Image.composite(colorize(ids, classes), image, Image.fromarray(opacity))


def _marked(image: Image.Image, marks: np.ndarray) -> Image.Image:
    paint = Image.new("RGB", image.size, _MARK)
    return Image.composite(paint, image, Image.fromarray(marks * np.uint8(200)))


def _embedded(picture: Image.Image) -> str:
    picture.save(data := io.BytesIO(), "jpeg")
    return f"data:image/jpeg;base64,{base64.b64encode(data.getvalue()).decode()}"
