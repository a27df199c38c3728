"""Chooses which image comes next: by shuffled epochs, or by DAFormer's rare-class sampling."""

import contextlib
import functools
from collections.abc import Callable

import numpy as np
from tqdm import tqdm

from cosda_jax.data.bad_files import BadFileError
from cosda_jax.data.pictures.pixels import count_values
from cosda_jax.data.prefetch import prefetched
from cosda_jax.data.sets.dataset import Dataset, read_label

# An image stands for a class if the class covers this much of it.
_VISIBLE_SHARE = 0.001

# From a position in the sequence to the index of an image, and a class that its crop should show.
Sampler = Callable[[int], tuple[int, int | None]]


def shuffled_epochs(count: int, seed: int) -> Sampler:
    """Visits every image once in each epoch, in a new order each time."""
    import grain  # slow to import, and only training needs it

    def draw(position: int) -> tuple[int, None]:
        epoch, place = divmod(position, count)
        epoch_seed = int(np.random.SeedSequence((seed, epoch)).generate_state(1)[0])
        return grain.experimental.index_shuffle(place, count - 1, epoch_seed, rounds=4), None

    return draw


def rare_classes_first(shares: np.ndarray, temperature: float, seed: int) -> Sampler:
    """Draws a class with odds exp(-frequency / temperature), then an image that shows it."""
    visible = shares >= min(_VISIBLE_SHARE, shares.max())
    frequency = shares.sum(0) / shares.sum()
    log_odds = np.where(visible.any(0), -frequency / temperature, -np.inf)
    odds = np.exp(log_odds - log_odds.max())

    def draw(position: int) -> tuple[int, int]:
        rng = np.random.default_rng((seed, position))
        wanted = int(rng.choice(len(odds), p=odds / odds.sum()))
        return int(rng.choice(np.flatnonzero(visible[:, wanted]))), wanted

    return draw


def class_shares(dataset: Dataset, workers: int) -> np.ndarray:
    """Reads every label, and returns each class's share of each image as [images, C]."""
    rows = prefetched(functools.partial(shares_in, dataset), range(len(dataset)), workers)
    return np.stack(list(tqdm(rows, "Counting classes", len(dataset), leave=False, disable=None)))


def shares_in(dataset: Dataset, index: int) -> np.ndarray:
    """Returns the class shares of one label. A bad one counts as empty, and is reported later."""
    with contextlib.suppress(BadFileError):
        if (sample := dataset.samples[index]).label:
            label = read_label(dataset, sample).classes
            return count_values(label)[: len(dataset.classes)] / label.size
    return np.zeros(len(dataset.classes))
