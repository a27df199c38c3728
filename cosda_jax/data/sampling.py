"""Which image comes next: shuffled epochs, or DAFormer's rare-class sampling."""

from typing import Protocol

import grain
import numpy as np
from tqdm import tqdm

from cosda_jax.data.classes import IGNORE
from cosda_jax.data.reading import prefetched, read_label
from cosda_jax.data.samples import BadFileError, Dataset

# An image stands for a class if the class covers this much of it.
_VISIBLE_SHARE = 0.001


class Sampler(Protocol):
    def __call__(self, position: int) -> tuple[int, int | None]:
        """The index of an image, and a class that its crop should show."""


def shuffled_epochs(count: int, seed: int) -> Sampler:
    order = grain.MapDataset.range(count).shuffle(seed).repeat()
    return lambda position: (order[position], None)


def rare_classes_first(shares: np.ndarray, temperature: float, seed: int) -> Sampler:
    """Draw a class with odds exp(-frequency / temperature), then an image that shows it."""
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
    """[images, C]. A bad label counts as empty here; reading it for a batch reports it."""

    def shares_of(index: int) -> np.ndarray:
        try:
            file = dataset.samples[index].label
            label = read_label(dataset, file).classes if file else np.array([IGNORE])
        except BadFileError:
            label = np.array([IGNORE])
        return np.bincount(label.ravel(), minlength=IGNORE)[: len(dataset.classes)] / label.size

    rows = prefetched(shares_of, range(len(dataset)), workers)
    return np.stack(list(tqdm(rows, "Counting classes", len(dataset), leave=False, disable=None)))
