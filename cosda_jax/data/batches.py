"""Training batches, each a function of the seed and the step number alone."""

from collections.abc import Generator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from cosda_jax.data.pictures.pixels import resize_label, resize_photo
from cosda_jax.data.prefetch import prefetched
from cosda_jax.data.reading import Example, read_example
from cosda_jax.data.samples import BadFileError, BadFiles, Dataset
from cosda_jax.data.sampling import Sampler
from cosda_jax.errors import CosdaError

_CROP_ATTEMPTS = 10


class Batch(NamedTuple):
    """Images are uint8 RGB [N, H, W, 3]; labels are uint8 [N, H, W]."""

    source_images: Any
    source_labels: Any
    target_images: Any = None
    pseudo_labels: Any = None


@dataclass(frozen=True)
class Stream:
    """An endless, repeatable sequence of one domain's training examples."""

    dataset: Dataset
    sampler: Sampler
    size: tuple[int, ...]
    bad_files: BadFiles
    seed: int = 0
    crop_size: tuple[int, ...] = ()
    flip: bool = False

    def name_at(self, position: int) -> str:
        return self._first_readable(self.sampler(position)[0]).name

    def stacked(self, positions: range) -> tuple[np.ndarray, np.ndarray | None]:
        images, labels = zip(*map(self._example_at, positions), strict=True)
        return np.stack(images), np.stack(labels) if self.dataset.labelled else None

    def _example_at(self, position: int) -> tuple[np.ndarray, Any]:
        index, wanted_class = self.sampler(position)
        example = self._first_readable(index)
        image = resize_photo(example.image, self.size)
        label = None if example.label is None else resize_label(example.label, self.size)
        rng = np.random.default_rng((self.seed, position, 1))
        window = self._window(rng, label, wanted_class) if self.crop_size else np.s_[:]
        mirror = np.s_[:, ::-1] if self.flip and rng.random() < 0.5 else np.s_[:]
        return image[window][mirror], None if label is None else label[window][mirror]

    def _window(self, rng: np.random.Generator, label: Any, wanted_class: int | None) -> Any:
        width, height = self.crop_size
        for _ in range(_CROP_ATTEMPTS):
            left, top = rng.integers(np.subtract(self.size, self.crop_size), endpoint=True)
            window = np.s_[top : top + height, left : left + width]
            if wanted_class is None or (label[window] == wanted_class).any():
                break
        return window

    def _first_readable(self, index: int) -> Example:
        for offset in range(len(self.dataset)):
            try:
                return read_example(self.dataset, (index + offset) % len(self.dataset))
            except BadFileError as error:
                self.bad_files.report(str(error))
        raise CosdaError(f"Nothing in {self.dataset.name} can be read. Run `cosda inspect` on it.")


@dataclass(frozen=True)
class Batches:
    source: Stream
    target: Stream | None
    batch_size: int

    def at(self, step: int, part: int = 0, parts: int = 1) -> Batch:
        """One process's part of the batch that follows `step` updates."""
        count = self.batch_size // parts
        positions = self._positions(step)[part * count : (part + 1) * count]
        target = self.target.stacked(positions) if self.target else ()
        return Batch(*self.source.stacked(positions), *target)

    def over(
        self, steps: range, workers: int, part: int = 0, parts: int = 1
    ) -> Generator[Batch, None, None]:
        return prefetched(lambda step: self.at(step, part, parts), steps, workers)

    def names_at(self, step: int) -> list[str]:
        streams = [stream for stream in (self.source, self.target) if stream]
        return [stream.name_at(place) for stream in streams for place in self._positions(step)]

    def _positions(self, step: int) -> range:
        return range(step * self.batch_size, (step + 1) * self.batch_size)
