"""Defines what every output format is given, and what it must do."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from PIL import Image

from cosda_jax.classes import IGNORE, Classes
from cosda_jax.data.pictures.files import File
from cosda_jax.data.pictures.pixel_sizes import PixelSize
from cosda_jax.data.pictures.pixels import AnyImage
from cosda_jax.data.spool import Spool
from cosda_jax.inference.probabilities import Region, match_argmax


class Source(NamedTuple):
    """A file that was given to predict: one image, or a stack of them."""

    path: str
    name: str  # its path below the folder that was given
    stem: str  # the same without a suffix, after which its outputs are named
    pages: int  # 0 unless it is a stack
    georeference: dict[str, Any]  # empty unless it is a map
    pixel_size: Callable[[], PixelSize | None]
    files: list[str]  # all that it is read from: its channels, and any world file or mask


class Item(NamedTuple):
    """One image to predict."""

    source: Source
    file: File
    name: str  # a page's own, or else its source's
    page: int = 0  # from 1 in a stack


class SpooledProbabilities:
    """Takes an image's probabilities tile by tile, and gives them back band by band.

    With one band, it keeps only each pixel's highest probability.
    """

    def __init__(self, bands: int, folder: Path) -> None:
        self._bands, self._spool, self._regions = bands, Spool(folder), list[Region]()

    def __setitem__(self, region: Region, values: np.ndarray) -> None:
        planes = [values.max(2)] if self._bands == 1 else np.moveaxis(values, 2, 0)
        for band, plane in enumerate(planes):
            self._spool[len(self._regions), band] = plane
        self._regions.append(region)

    def planes(self, classes: np.ndarray) -> Iterator[np.ndarray]:
        """Yields each band [H, W], once. The highest is always that of `classes`."""
        for tile, region in enumerate(self._regions if self._bands > 1 else ()):
            values = np.dstack([self._spool[tile, band] for band in range(self._bands)])
            if match_argmax(values, classes[region]):
                for band in range(self._bands):
                    self._spool[tile, band] = values[..., band]
        plane = np.empty(classes.shape, np.float32)
        for band in range(self._bands):
            for tile, region in enumerate(self._regions):
                plane[region] = self._spool[tile, band]
            yield plane  # the same memory each time
        self._spool.close()


class Predicted(NamedTuple):
    """An image's predicted class indices [H, W], which are upright."""

    item: Item
    classes: np.ndarray
    turn: Image.Transpose | None  # what made the image upright
    gaps: np.ndarray | None = None  # its pixels without data, if it can have any
    image: AnyImage | None = None  # None for a writer that gathers
    probabilities: SpooledProbabilities | None = None  # if they are wanted

    def with_void(self) -> np.ndarray:
        """Returns the classes, with the void label where the image has no data."""
        gaps = self.gaps
        return self.classes if gaps is None else np.where(gaps, np.uint8(IGNORE), self.classes)

    def relabelled(self, labels: np.ndarray) -> "Predicted":
        """Takes new classes, except where they are void."""
        return self._replace(classes=np.where(labels == IGNORE, self.classes, labels))


class Writer:
    """Writes one file: `add` gets each image that `destination` sends there, and `close` ends it.

    `close` is also called after an error, and the file is then discarded.
    """

    suffix: str
    noun = "pictures"  # as in "Wrote 3 pictures"
    takes_stacks = True  # which a format cannot if it refers to its images' files
    gathers = False  # whether all images go to one file
    draws_objects = False  # whether it shows each object
    split_touching = False  # whether it then parts those that touch
    probabilities = ""  # those of a pixel that it needs, if any: the "highest", or "all"

    def __init__(self, path: Path, classes: Classes) -> None:
        self.path, self.classes = path, classes

    @classmethod
    def check(cls, classes: Classes) -> None:
        """Raises a `CosdaError` if the format cannot hold these classes."""

    @classmethod
    def destination(cls, item: Item, out: Path) -> Path:
        """Names the file that an image goes to."""
        return out / f"{item.name if item.page else item.source.stem}{cls.suffix}"

    def add(self, predicted: Predicted) -> None:
        raise NotImplementedError

    def close(self) -> None:
        """Writes whatever had to wait for the last image, and releases the file."""
