"""Makes training batches, each a function of the seed and the step number alone."""

import functools
from collections.abc import Callable, Generator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from PIL import Image

from cosda_jax.data.bad_files import BadFileError, BadFiles
from cosda_jax.data.feeding.cache import ExampleCache
from cosda_jax.data.feeding.crops import Crop, inside_margins, random_crop, resize_frame, softened
from cosda_jax.data.feeding.no_data import constant_border, read_unlabelled
from cosda_jax.data.feeding.sampling import Sampler
from cosda_jax.data.pictures.pixels import resize_label, scaled_size
from cosda_jax.data.pictures.scaling import stretch_of
from cosda_jax.data.prefetch import prefetched
from cosda_jax.data.sets.dataset import Dataset
from cosda_jax.data.sets.reading import Example, read_example
from cosda_jax.errors import CosdaError
from cosda_jax.settings import AugmentSettings

_CROP_ATTEMPTS = 10


class Batch(NamedTuple):
    """One step's data. Images are [N, H, W, channels] from 0 to 255, and labels uint8 [N, H, W]."""

    source_images: Any
    source_labels: Any
    target_images: Any = None
    pseudo_labels: Any = None
    inside_margins: Any = None  # bool [N, H, W], where the teacher's labels count: not on no-data


@dataclass
class Stream:
    """An endless, repeatable sequence of one domain's training examples."""

    dataset: Dataset
    sampler: Sampler
    size: tuple[int, ...]
    bad_files: BadFiles
    seed: int = 0
    augment: AugmentSettings = field(default_factory=AugmentSettings)
    scale: float = 0.0  # if above 0, it stands in for `size`
    margins: tuple[int, ...] = ()
    softening: float = 1.0  # above 1, crops look enlarged by about so much
    has_teacher: bool = (
        False  # whether a teacher labels it, and so must know where its labels count
    )
    pixel_size: float = 0.0  # in metres, that `scale` holds for
    _read: Callable[[int], Example] = field(init=False)

    def __post_init__(self) -> None:
        read = functools.partial(
            read_unlabelled if self._marks_no_data else read_example, self.dataset
        )
        self._read = ExampleCache(read) if self.scale else read

    @property
    def _marks_no_data(self) -> bool:
        """Whether an example's label is only the mask of `read_unlabelled`."""
        return self.has_teacher and not self.dataset.labelled

    def name_at(self, position: int) -> str:
        """Returns the name of the image at a position of the sequence."""
        return self._first_readable(self.sampler(position)[0]).name

    def stacked(self, positions: range) -> list[np.ndarray | None]:
        """Returns the images, their labels, and where a teacher's labels would count."""
        columns = zip(*map(self._example_at, positions), strict=True)
        return [None if column[0] is None else np.stack(column) for column in columns]

    def _example_at(self, position: int) -> list[Any]:
        index, wanted_class = self.sampler(position)
        example = self._first_readable(index)
        rng = np.random.default_rng((self.seed, position, 1))
        cut = self._at_any_scale if self.scale or self.augment.scale else self._at_one_size
        image, label, crop = cut(rng, example, wanted_class)
        if self.softening > 1:
            image = softened(rng, image, self.softening)
        inside = None
        if self.has_teacher:
            no_data = example.label if self._marks_no_data else constant_border(example.image)
            inside = inside_margins(crop, self.margins or (0, 0, 0, 0))
            if no_data is not None:
                inside &= crop.of(Image.fromarray(no_data), Image.Resampling.NEAREST) == 0
        label = None if self._marks_no_data else label
        mirror = np.s_[:, ::-1] if self.augment.flip and rng.random() < 0.5 else np.s_[:]
        return [None if plane is None else plane[mirror] for plane in (image, label, inside)]

    def _at_any_scale(
        self, rng: np.random.Generator, example: Example, wanted_class: int | None
    ) -> tuple[np.ndarray, np.ndarray | None, Crop]:
        _, image, label, _ = example
        factor = (self.scale or 1) * (1 + self.augment.scale * rng.uniform(-1, 1))
        stretch = stretch_of(image, self.pixel_size)
        whole = scaled_size(image.size if self.scale else self.size, factor, stretch)
        crop = random_crop(rng, whole, self.augment.crop_size, label, wanted_class)
        if label is not None:
            label = crop.of(Image.fromarray(label), Image.Resampling.NEAREST)
        return crop.of(image, Image.Resampling.BICUBIC), label, crop

    def _at_one_size(
        self, rng: np.random.Generator, example: Example, wanted_class: int | None
    ) -> tuple[np.ndarray, np.ndarray | None, Crop]:
        label: Any = None if example.label is None else resize_label(example.label, self.size)
        width, height = size = self.augment.crop_size or self.size
        left = top = 0
        for _ in range(_CROP_ATTEMPTS if self.augment.crop_size else 0):
            left, top = rng.integers(np.subtract(self.size, size), endpoint=True)
            shown = None if label is None else label[top : top + height, left : left + width]
            if wanted_class is None or np.any(shown == wanted_class):
                break
        window = np.s_[top : top + height, left : left + width]
        image = resize_frame(example.image, self.size)[window]
        return image, None if label is None else label[window], Crop(self.size, left, top, size)

    def _first_readable(self, index: int) -> Example:
        for offset in range(len(self.dataset)):
            try:
                return self._read((index + offset) % len(self.dataset))
            except BadFileError as error:
                self.bad_files.report(str(error))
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
