"""Keeps decoded examples, so that one large image serves many crops."""

import math
import threading
from collections.abc import Callable

import cachetools

from cosda_jax.data.feeding.crops import View
from cosda_jax.data.feeding.sampling import Sampler
from cosda_jax.data.pictures.multiband import Multiband
from cosda_jax.data.sets.dataset import Dataset
from cosda_jax.data.sets.reading import Example

BUDGET = 2**31  # bytes, for each domain
_POOL = 4  # large images that crops are drawn from at one time
_LONGEST_VISIT = 64


def cached(read: Callable[[int], Example]) -> Callable[[int], Example]:
    """Keeps the examples that were used last. Threads that want the same one decode it once."""

    def cost(example: Example) -> float:
        planes = len(example.image.planes) if isinstance(example.image, Multiband) else 1
        # Two pools always fit: while one ends, threads are already reading the next.
        return min(_bytes_for(example.image.size, planes), BUDGET / (2 * _POOL))

    held: cachetools.LRUCache = cachetools.LRUCache(BUDGET, cost)
    return cachetools.cached(held, condition=threading.Condition())(read)


def in_visits(sampler: Sampler, dataset: Dataset, view: View) -> Sampler:
    """Lets each drawn image give several crops, if the set is too large to stay decoded.

    They cover a quarter of its area, and come in turns with those of a few other images.
    """
    if len(dataset) * _bytes_for(view.shape, max(len(dataset.bands), 1)) <= BUDGET:
        return sampler
    in_area = math.prod(view.shape) * view.scale**2 / math.prod(view.size)
    crops = min(max(round(in_area / 4), 1), _LONGEST_VISIT)
    return lambda position: sampler(position // (_POOL * crops) * _POOL + position % _POOL)


def _bytes_for(size: tuple[int, ...], planes: int) -> int:
    """Returns an example's memory: a pixel takes four bytes in each plane, and one in the label."""
    return (4 * planes + 1) * math.prod(size)
