"""Picks the images that a report shows."""

from collections.abc import Iterator

from PIL import Image

from cosda_jax.data.bad_files import BadFiles
from cosda_jax.data.feeding.crops import Crop
from cosda_jax.data.prefetch import read_all, spread_over
from cosda_jax.data.sets.dataset import Dataset
from cosda_jax.data.sets.reading import Example, read_example

SHOWN, COUNTED = 4, 12  # images in the pictures, and in the target's class shares
_LARGEST_SIDE = 2048


def spread_examples(dataset: Dataset, count: int, scale: float) -> Iterator[Example]:
    """Yields `count` evenly spaced examples, which are never picked by score.

    A very large image that would be predicted in windows is cropped to its middle.
    """

    def read(index: int) -> Example:
        example = read_example(dataset, index)
        image, label = example.image, example.label
        if not scale or max(image.size) * scale <= _LARGEST_SIDE:
            return example
        size = tuple(min(length, round(_LARGEST_SIDE / scale)) for length in image.size)
        middle = middle_crop(image.size, size)
        if label is not None:
            label = middle.of(Image.fromarray(label), Image.Resampling.NEAREST)
        box = middle.left, middle.top, middle.left + size[0], middle.top + size[1]
        return example._replace(image=image.crop(box), label=label)

    return read_all(read, spread_over(dataset, count), BadFiles(skip=True, quiet=True))


def middle_crop(whole: tuple[int, ...], size: tuple[int, ...]) -> Crop:
    """Returns the crop of `size` in the middle of an image of the size `whole`."""
    left, top = (max(have - want, 0) // 2 for have, want in zip(whole, size, strict=True))
    return Crop(whole, left, top, size)
