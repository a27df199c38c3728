"""Makes training batches, each a function of the seed and the step number alone."""

import functools
import math
import threading
from collections.abc import Callable, Generator
from dataclasses import dataclass
from typing import Any, NamedTuple

import cachetools
import numpy as np
from PIL import Image

from cosda_jax.data.bad_files import BadFileError, BadFiles
from cosda_jax.data.feeding import crops, sampling
from cosda_jax.data.feeding.no_data import constant_border, read_unlabelled
from cosda_jax.data.feeding.sampling import Sampler
from cosda_jax.data.pictures.pixels import Multiband, resize_frame, scaled_size
from cosda_jax.data.pictures.scaling import stretch_of
from cosda_jax.data.prefetch import prefetched
from cosda_jax.data.sets.dataset import Dataset, Example, read_example
from cosda_jax.errors import CosdaError
from cosda_jax.settings import Settings

BUDGET = 2**31  # bytes, for each domain
_POOL = 4  # large images that crops are drawn from at one time
_LONGEST_VISIT = 64


class Batch(NamedTuple):
    """One step's data. Images are [N, H, W, channels] from 0 to 255, and labels uint8 [N, H, W]."""

    source_images: Any
    source_labels: Any
    target_images: Any = None
    pseudo_labels: Any = None
    inside_margins: Any = None  # bool [N, H, W], where the teacher's labels count: not on no-data


class Stream:
    """An endless, repeatable sequence of one domain's training examples."""

    def __init__(
        self,
        settings: Settings,
        dataset: Dataset,
        view: crops.View,
        bad_files: BadFiles,
        is_target: bool,
    ) -> None:
        self.dataset, self.view, self._bad_files = dataset, view, bad_files
        self._augment, self._seed = settings.augment, 2 * settings.seed + is_target
        # A teacher that labels these images must know where its labels count.
        self._teacher = settings.teacher if is_target and settings.teacher.enabled else None
        self._label_is_no_data = bool(self._teacher) and not dataset.labelled
        read = read_unlabelled if self._label_is_no_data else read_example
        self._read: Callable[[int], Example] = functools.partial(read, dataset)

        data, temperature = settings.data, settings.data.rare_class_temperature
        if temperature and not is_target and len(dataset.classes) >= data.rare_class_min_classes:
            shares = sampling.class_shares(dataset, data.workers)
            self._sampler = sampling.rare_classes_first(shares, temperature, self._seed)
        else:
            self._sampler = sampling.shuffled_epochs(len(dataset), self._seed)
        if view.scale:
            self._read = _cached(self._read)
            self._sampler = _in_visits(self._sampler, dataset, view)

    def name_at(self, position: int) -> str:
        """Returns the name of the image at a position of the sequence."""
        return self._first_readable(self._sampler(position)[0]).name

    def stacked(self, positions: range) -> list[np.ndarray | None]:
        """Returns the images, their labels, and where a teacher's labels would count."""
        columns = zip(*map(self._example_at, positions), strict=True)
        return [None if column[0] is None else np.stack(column) for column in columns]

    def _example_at(self, position: int) -> list[Any]:
        index, wanted_class = self._sampler(position)
        _, image, label, _ = self._first_readable(index)
        view, augment = self.view, self._augment
        rng = np.random.default_rng((self._seed, position, 1))
        if augment.crop_size:
            factor = (view.scale or 1) * (1 + augment.scale * rng.uniform(-1, 1))
            stretch = stretch_of(image, view.pixel_size)
            whole = scaled_size(image.size if view.scale else view.size, factor, stretch)
            crop = crops.random_crop(rng, whole, augment.crop_size, label, wanted_class)
            pixels = crop.of(image, Image.Resampling.BICUBIC)
        else:
            crop = crops.Crop(view.size, 0, 0, view.size)
            pixels = resize_frame(image, view.size)
        if view.softening > 1:
            pixels = crops.softened(rng, pixels, view.softening)
        inside = None
        if self._teacher:
            no_data = label if self._label_is_no_data else constant_border(image)
            label = None if self._label_is_no_data else label
            inside = crops.inside_margins(crop, self._teacher.margins or (0, 0, 0, 0))
            if no_data is not None:
                inside &= crop.of(Image.fromarray(no_data), Image.Resampling.NEAREST) == 0
        if label is not None:
            label = crop.of(Image.fromarray(label), Image.Resampling.NEAREST)
        mirror = np.s_[:, ::-1] if augment.flip and rng.random() < 0.5 else np.s_[:]
        return [None if plane is None else plane[mirror] for plane in (pixels, label, inside)]

    def _first_readable(self, index: int) -> Example:
        for offset in range(len(self.dataset)):
            try:
                return self._read((index + offset) % len(self.dataset))
            except BadFileError as error:
                self._bad_files.report(str(error))
        raise CosdaError(f"Nothing in {self.dataset.name} can be read. Run `cosda inspect` on it.")


@dataclass(frozen=True)
class Batches:
    """Pairs the source's stream with the target's."""

    source: Stream
    target: Stream | None
    batch_size: int

    def at(self, step: int, part: int = 0, parts: int = 1) -> Batch:
        """Returns one process's part of the batch that follows `step` updates."""
        count = self.batch_size // parts
        positions = self._positions(step)[part * count : (part + 1) * count]
        target = self.target.stacked(positions) if self.target else ()
        return Batch(*self.source.stacked(positions)[:2], *target)

    def over(
        self, steps: range, workers: int, part: int = 0, parts: int = 1
    ) -> Generator[Batch, None, None]:
        """Yields the batches of these steps, which threads read ahead."""
        return prefetched(lambda step: self.at(step, part, parts), steps, workers)

    def names_at(self, step: int) -> list[str]:
        """Returns the names of the images that a step reads."""
        streams = [stream for stream in (self.source, self.target) if stream]
        return [stream.name_at(place) for stream in streams for place in self._positions(step)]

    def _positions(self, step: int) -> range:
        return range(step * self.batch_size, (step + 1) * self.batch_size)


def _cached(read: Callable[[int], Example]) -> Callable[[int], Example]:
    """Keeps the examples that were used last, so that one large image serves many crops.

    Threads that want the same one decode it once.
    """

    def cost(example: Example) -> float:
        planes = len(example.image.planes) if isinstance(example.image, Multiband) else 1
        # Two pools always fit: while one ends, threads are already reading the next.
        return min(_bytes_for(example.image.size, planes), BUDGET / (2 * _POOL))

    held: cachetools.LRUCache = cachetools.LRUCache(BUDGET, cost)
    return cachetools.cached(held, condition=threading.Condition())(read)


def _in_visits(sampler: Sampler, dataset: Dataset, view: crops.View) -> Sampler:
    """Lets each drawn image give several crops, if the set is too large to stay decoded.

    They cover a quarter of its area, and come in turns with those of a few other images.
    """
    if len(dataset) * _bytes_for(view.shape, max(len(dataset.bands), 1)) <= BUDGET:
        return sampler
    in_area = math.prod(view.shape) * view.scale**2 / math.prod(view.size)
    count = min(max(round(in_area / 4), 1), _LONGEST_VISIT)
    return lambda position: sampler(position // (_POOL * count) * _POOL + position % _POOL)


def _bytes_for(size: tuple[int, ...], planes: int) -> int:
    """Returns an example's memory: a pixel takes four bytes in each plane, and one in the label."""
    return (4 * planes + 1) * math.prod(size)
