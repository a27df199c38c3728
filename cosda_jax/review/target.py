"""Reads the target's images for a review, and cuts large scenes into regions."""

import bisect
import contextlib
import itertools
import math
import os
import posixpath
import threading
import unicodedata
from typing import NamedTuple

import cachetools
import numpy as np
from tqdm import tqdm

from cosda_jax.answers.contents import content_of, find_content
from cosda_jax.answers.journal import Spot
from cosda_jax.data.bad_files import BadFileError, BadFiles
from cosda_jax.data.feeding.no_data import no_data_mask
from cosda_jax.data.listing.pairing import Sample
from cosda_jax.data.pictures.photos import read_photo
from cosda_jax.data.pictures.pixels import AnyImage, scaled_size
from cosda_jax.data.pictures.scaling import stretch_of
from cosda_jax.data.sets.dataset import Dataset
from cosda_jax.encoded.cache import Cache, digest
from cosda_jax.errors import CosdaError
from cosda_jax.models.spec import NetworkSpec

_LARGEST_WHOLE = 2**20  # pixels that the network sees of an image that is not cut up
_HELD_PIXELS = 2**27

Box = tuple[int, int, int, int]  # left, top, right and bottom


class Region(NamedTuple):
    """What is predicted at once: a whole image, or one window's worth of a large scene."""

    image: str
    box: Box


class View(NamedTuple):
    """An image or a region of it, as `predict` reads it."""

    image: AnyImage
    no_data: np.ndarray | None  # bool [H, W]


class Target:
    """The target's images, by the names that people see. It holds those that were read last."""

    def __init__(
        self, dataset: Dataset, spec: NetworkSpec, bad_files: BadFiles, cache: Cache
    ) -> None:
        self.dataset, self.bad_files, self._spec, self._cache = dataset, bad_files, spec, cache
        samples = (dataset.samples[index] for index in range(len(dataset)))
        self._samples = {_shown_name(sample): sample for sample in samples}
        self.names = list(self._samples)
        self.numbers = {name: number for number, name in enumerate(self.names)}
        self._spellings = {_key(own.name): name for name, own in self._samples.items()}
        self._spellings |= {_key(name): name for name in self.names}
        self._sizes: dict[str, tuple[int, int]] = {}
        self._stretches: dict[str, tuple[float, ...]] = {}  # to the network's pixel size
        self._contents: dict[str, str] = {}  # as first seen
        # A float band takes as much room as all of an 8-bit image.
        most = _HELD_PIXELS // (1 if spec.pixel_type == "uint8" else spec.channels)
        held = cachetools.LRUCache[str, View](most, lambda x: min(math.prod(x.image.size), most))
        # The condition keeps two threads from both decoding a large scene.
        self.read = cachetools.cached(held, condition=threading.Condition())(self._read)

    def find(self, text: str) -> str | None:
        """Returns the name of the image that `text` means, with or without its extension."""
        return text if text in self._samples else self._spellings.get(_key(text))

    def content(self, name: str) -> str | None:
        """Returns what an image shows, as answers are tied to it, or None if it cannot be read."""

        def read() -> np.ndarray:
            self.read(name)
            return np.array(self._contents[name])

        if name in self._samples and name not in self._contents:
            with contextlib.suppress(BadFileError, OSError):
                if isinstance(file := self._samples[name].image, str):
                    # So that reopening a review does not decode all of its images.
                    stat, reading = os.stat(file), (self.dataset.contrast, self.dataset.bands)
                    state = file, stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns, reading
                    key = digest({"content": np.array(repr(state))})
                    self._contents.setdefault(name, str(self._cache.get_or_make(key, read)))
                else:
                    read()
        return self._contents.get(name)

    def size(self, name: str) -> tuple[int, int]:
        """Returns an image's width and height."""
        return self._sizes.get(name) or self.read(name).image.size

    def view(self, region: Region) -> View:
        """Reads a region."""
        (image, no_data), (left, top, right, bottom) = self.read(region.image), region.box
        if right > image.width or bottom > image.height:
            raise CosdaError(f"{region.image} has shrunk since this review began. Put it back.")
        no_data = None if no_data is None else no_data[top:bottom, left:right]
        return View(image.crop(region.box), no_data)

    def regions(self, name: str) -> list[Region]:
        """Cuts an image into regions that do not overlap."""
        across, down = map(itertools.pairwise, self._edges(name))
        spans = itertools.product(across, down)
        return [Region(name, (left, top, right, bottom)) for (left, right), (top, bottom) in spans]

    def sample_regions(self, most: int, seed: int) -> tuple[dict[Region, float], float]:
        """Draws up to `most` regions that have data: images first, and then regions of each.

        Returns how many of its image's regions each stands for, and their share of the whole set.
        """
        rng = np.random.default_rng(seed)
        names = [self.names[index] for index in rng.permutation(len(self.names))[:most]]
        drawn, present = dict[Region, float](), 0
        for name in tqdm(names, "Reading", leave=False, disable=None):
            try:
                regions = list(filter(self._has_data, self.regions(name)))
            except BadFileError as error:
                self.bad_files.report(str(error))
                continue
            picks = rng.permutation(len(regions))[: most // len(names)]
            drawn |= {regions[pick]: len(regions) / len(picks) for pick in picks}
            present += len(regions)
        if not drawn:
            raise CosdaError(f"{self.dataset.name} has no usable pixel. Run `cosda inspect` on it.")
        return drawn, len(names) * len(drawn) / (len(self.names) * present)

    def region_at(self, spot: Spot) -> Region:
        """Returns the region that holds a spot."""
        self.require_inside(spot)
        across, down = self._edges(spot.image)
        column, row = bisect.bisect(across, spot.x), bisect.bisect(down, spot.y)
        return Region(spot.image, (across[column - 1], down[row - 1], across[column], down[row]))

    def require_inside(self, spot: Spot) -> None:
        """Raises an error if a spot lies outside its image."""
        width, height = self.size(spot.image)
        if not (0 <= spot.x < width and 0 <= spot.y < height):
            raise CosdaError(
                f"The point ({spot.x}, {spot.y}) is outside {spot.image}, where x goes from 0 to "
                f"{width - 1} and y from 0 to {height - 1}."
            )

    def seen_size(self, name: str, size: tuple[int, ...]) -> tuple[int, ...]:
        """Returns the size at which the network sees an image, or a region of it, of this size."""
        spec = self._spec
        self.size(name)  # which reads it, if it is new
        return (
            scaled_size(size, spec.scale, self._stretches[name]) if spec.scale else spec.input_size
        )

    def _read(self, name: str) -> View:
        photo = read_photo(self._samples[name].image, self.dataset.contrast, self.dataset.bands)
        content = content_of(photo.image)
        if find_content(content, [self._contents.setdefault(name, content)]) is None:
            raise CosdaError(f"{name} has changed. Start `cosda review` again.")
        self._stretches[name] = stretch_of(photo.image, self._spec.pixel_size)
        self._sizes[name] = photo.image.size
        return View(photo.image, no_data_mask(photo.image, photo.gaps))

    def _has_data(self, region: Region) -> bool:
        no_data, (left, top, right, bottom) = self.read(region.image).no_data, region.box
        return no_data is None or not no_data[top:bottom, left:right].all()

    def _edges(self, name: str) -> list[list[int]]:
        size, spec = self.size(name), self._spec
        if not spec.scale or math.prod(self.seen_size(name, size)) <= _LARGEST_WHOLE:
            return [[0, length] for length in size]
        scales = spec.scale * np.array(self._stretches[name])
        sides = (max(int(side), 1) for side in spec.input_size / scales)
        counts = (math.ceil(length / side) for length, side in zip(size, sides, strict=True))
        return [
            [index * length // count for index in range(count + 1)]
            for length, count in zip(size, counts, strict=True)
        ]


def _shown_name(sample: Sample) -> str:
    """Returns the sample's name, with its file's extension unless it is a page of a stack."""
    name = sample.name
    if isinstance(sample.image, str):
        name = posixpath.join(posixpath.dirname(name), os.path.basename(sample.image))
    return unicodedata.normalize("NFC", name.encode(errors="backslashreplace").decode())


def _key(name: str) -> str:
    return unicodedata.normalize("NFC", name.strip())
