"""Scores each image of a set on its own, and notices labels that are only predictions."""

import contextlib
import functools
import logging
import statistics
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from cosda_jax import sealing, stamps
from cosda_jax.classes import Classes
from cosda_jax.data.bad_files import BadFileError
from cosda_jax.data.pictures.files import path_of
from cosda_jax.data.sets.dataset import Dataset
from cosda_jax.data.sets.reading import read_example
from cosda_jax.errors import CosdaError, aligned, some
from cosda_jax.scoring.scores import Scores, foreground_mean, ious_of, mean_of

_WORST = 5
_IDENTICAL = 99.9  # mIoU; rounding may flip a few pixels between two runs of one network

_log = logging.getLogger(__name__)


def refuse_predictions_as_labels(dataset: Dataset) -> None:
    """Raises an error if every label is an unchanged prediction. Real labels end it at once."""
    is_prediction, found = prediction_finder(dataset), False
    for index in range(len(dataset)):
        with contextlib.suppress(BadFileError):  # it is reported when it is scored
            label = read_example(dataset, index).label
            if label is None or not (found := is_prediction(index, label)):
                return
    if found:
        raise CosdaError(
            f"All labels in {dataset.name} are unchanged predictions of cosda, so a score against "
            "them would show agreement, and not accuracy. Correct them, or score on other labels."
        )


def prediction_finder(dataset: Dataset) -> Callable[[int, np.ndarray], bool]:
    """Returns a test of whether the label at an index is an unchanged prediction."""

    @functools.lru_cache(64)  # one file may hold many labels
    def traces(path: str) -> tuple[set[str], bool]:
        return stamps.stamps_in(path), bool(path) and sealing.seal_of(Path(path)).is_intact

    def is_prediction(index: int, label: np.ndarray) -> bool:
        found, is_sealed = traces(path_of(dataset.samples[index].label))
        return is_sealed or (bool(found) and stamps.stamp_of(label) in found)

    return is_prediction


def by_image(dataset: Dataset, counts: np.ndarray, stamped: np.ndarray) -> list[dict[str, Any]]:
    """Returns each head's scores by the image's name, and warns of labels that are predictions.

    `counts` [heads, images, 3, C] has each class's hits, true pixels and predicted pixels.
    `stamped` tells for each image whether its label is known as a prediction.
    """
    scored = np.flatnonzero(counts[0, :, 1].any(1)).tolist()
    names = {index: dataset.samples[index].name for index in scored}
    heads = [{names[i]: _scores(dataset.classes, *own[i]) for i in scored} for own in counts]
    best = {i: max(own[names[i]]["miou"] for own in heads) for i in scored}
    copied = [index for index in scored if stamped[index] or best[index] >= _IDENTICAL]
    # A label of one class may well be right, and equal its prediction.
    if copied and (copied == scored or (counts[0, copied, 1] > 0).sum(1).max() > 1):
        _log.warning(
            "%d of the %d labels in %s are predictions, unchanged: %s. A score against them "
            "shows agreement, and not accuracy. Correct them, or score on other labels.",
            *(len(copied), len(scored), dataset.name, some([names[i] for i in copied], 3)),
        )
    return heads


def _scores(classes: Classes, hits: Any, true: Any, predicted: Any) -> dict[str, Any]:
    ious = ious_of(hits, true, predicted)
    means = {"miou": mean_of(ious)}
    if classes.background is not None:
        means["foreground_miou"] = foreground_mean(classes, ious)
    return means | {
        "iou": dict(zip(classes.names, ious, strict=True)),
        "pixel_accuracy": 100 * int(hits.sum()) / int(true.sum()),
    }


def describe_worst(scores: Scores) -> str:
    """Words the range of the images' scores, and lists the worst images."""
    has_background = scores.classes.background is not None
    key = "foreground_miou" if has_background else "miou"
    known = {name: own[key] for name, own in scores.per_image.items() if own[key] is not None}
    if len(known) < 2:
        return ""
    ranked = sorted(known, key=known.__getitem__)
    return "\n".join(
        [
            f"By image, {'foreground ' * has_background}mIoU runs from "
            f"{known[ranked[0]]:.2f} to {known[ranked[-1]]:.2f}, with a median of "
            f"{statistics.median(known.values()):.2f}. The worst:",
            *aligned([(name, f"{known[name]:6.2f}") for name in ranked[:_WORST]]),
            "--json FILE writes every image's scores.",
        ]
    )
