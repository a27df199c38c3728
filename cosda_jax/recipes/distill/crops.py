"""Cuts the student's batches from the lessons. A crop follows from the seed and its position."""

from collections.abc import Sequence

import numpy as np
from PIL import Image

from cosda_jax.data.feeding import sampling
from cosda_jax.data.feeding.batches import Batch
from cosda_jax.data.feeding.crops import random_crop
from cosda_jax.data.pictures.pixels import count_values, image_of, scaled_size
from cosda_jax.recipes.distill.lessons import Lesson, pixels_seen
from cosda_jax.settings import Settings

# If each pixel is seen more often than this, crops are turned too. Upright scenes gain less by it.
_MOST_VIEWS = 10
_ZOOMS = (0.75, 1.6)


class LessonCrops:
    """An endless sequence of crops, zoomed and mixed so that they cannot be learnt by heart."""

    def __init__(
        self, settings: Settings, lessons: Sequence[Lesson], window: Sequence[int]
    ) -> None:
        self._seed, self._flip, self._lessons = settings.seed, settings.augment.flip, lessons
        self._size = tuple(map(min, settings.augment.crop_size, window))
        self._turns = pixels_seen(settings) > _MOST_VIEWS * sum(x.classes.size for x in lessons)
        if temperature := settings.data.rare_class_temperature:
            count = lessons[0].probabilities.shape[2]
            shares = np.array([count_values(x.classes)[:count] / x.classes.size for x in lessons])
            self._sampler = sampling.rare_classes_first(shares, temperature, settings.seed)
        else:
            self._sampler = sampling.shuffled_epochs(len(lessons), settings.seed)

    def batch(self, positions: range) -> Batch:
        """Returns the pixels, with the teacher's probabilities [N, C, H, W] for labels."""
        images, probabilities = map(np.stack, zip(*map(self._mixed, positions), strict=True))
        return Batch(images, np.ascontiguousarray(np.moveaxis(probabilities, -1, 1)))

    def _mixed(self, position: int) -> list[np.ndarray]:
        """Pastes in a rectangle of another crop (CutMix), so that context cannot be memorised."""
        crop, rng = self._crop(position), np.random.default_rng((self._seed, position, 2))
        if rng.random() < 0.5:
            sides = rng.uniform(0.3, 0.8, 2)
            corners = (np.array([[0], [1]]) * sides + rng.random(2) * (1 - sides)) * self._size
            (left, top), (right, bottom) = corners.astype(int)
            for own, other in zip(crop, self._crop(int(rng.integers(2**31))), strict=True):
                own[top:bottom, left:right] = other[top:bottom, left:right]
        return crop

    def _crop(self, draw: int) -> list[np.ndarray]:
        (index, wanted), rng = self._sampler(draw), np.random.default_rng((self._seed, draw, 1))
        pixels, probabilities, label = self._lessons[index]
        zoom = float(np.exp(rng.uniform(*np.log(_ZOOMS))))
        crop = random_crop(rng, scaled_size(label.shape[::-1], zoom), self._size, label, wanted)
        places = Image.fromarray(np.arange(label.size, dtype=np.int32).reshape(label.shape))
        both = [
            crop.of(image_of(pixels), Image.Resampling.BICUBIC),
            probabilities.reshape(label.size, -1)[crop.of(places, Image.Resampling.NEAREST)],
        ]
        mirrors, upends, transposes = (rng.random(3) < 0.5) & self._flip
        if self._turns and transposes and self._size[0] == self._size[1]:
            both = [own.swapaxes(0, 1) for own in both]
        down, across = -1 if self._turns and upends else 1, -1 if mirrors else 1
        return [own[::down, ::across].copy() for own in both]
