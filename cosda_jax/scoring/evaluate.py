"""Scores a network, or a folder of predictions, on a labelled set and on each of its images."""

import contextlib
import functools
import logging
import statistics
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from cosda_jax import devices, sealing, stamps
from cosda_jax.classes import Classes
from cosda_jax.data.bad_files import BadFileError, BadFiles
from cosda_jax.data.pictures.files import path_of
from cosda_jax.data.pictures.pixels import resize_label
from cosda_jax.data.prefetch import DEFAULT_WORKERS, read_all
from cosda_jax.data.sets.dataset import Dataset, check_proportions, read_example, read_label
from cosda_jax.errors import CosdaError, aligned, some
from cosda_jax.inference.background import BackgroundSum
from cosda_jax.inference.contrast import as_read_by
from cosda_jax.inference.segmenter import Request, Segmenter
from cosda_jax.scoring.scores import Scores, count_pixels, foreground_mean, ious_of, mean_of
from cosda_jax.scoring.stored_predictions import open_predictions

_Pair = tuple[int, np.ndarray, np.ndarray]  # an image's index, its label and its prediction
_WORST = 5
_IDENTICAL = 99.9  # mIoU; rounding may flip a few pixels between two runs of one network

_log = logging.getLogger(__name__)


def evaluate_network(
    segmenter: Segmenter, dataset: Dataset, bad_files: BadFiles, workers: int = DEFAULT_WORKERS
) -> Scores:
    """Predicts every image of `dataset` at its label's size, and scores the predictions."""
    return evaluate_heads(segmenter, dataset, bad_files, workers)[0]


def evaluate_heads(
    segmenter: Segmenter, dataset: Dataset, bad_files: BadFiles, workers: int
) -> list[Scores]:
    """Scores each of the segmenter's heads, in one pass over `dataset`."""
    dataset = as_read_by(segmenter.spec, dataset)

    def read(index: int) -> tuple[tuple[int, np.ndarray], Request]:
        _, image, label, _ = read_example(dataset, index)
        assert label is not None
        return (index, label), segmenter.request(image, label.shape)

    def predicted(indices: Sequence[int]) -> Iterator[_Pair]:
        for tag, own in segmenter.predict_all(read_all(read, indices, bad_files, workers)):
            yield *tag, own.classes

    bad_files.report(*dataset.problems)
    refuse_predictions_as_labels(dataset)
    pairs = dataset.pace.over(predicted, devices.own_share(len(dataset)), segmenter.timed_images)
    return _score(pairs, dataset, segmenter.heads)


def evaluate_folder(
    folder: Path, dataset: Dataset, bad_files: BadFiles, hold: str | None = None
) -> Scores:
    """Scores the pictures in `folder`, which are named like the images.

    They may hold class indices, or the values that the labels store. `hold` says which.
    """
    refuse_predictions_as_labels(dataset)
    paired = open_predictions(dataset, folder, hold)
    _log.info("Predictions are read as %s.", paired.storage.description)
    predictions = {paired.samples[i].name: paired.samples[i] for i in range(len(paired))}

    def read(index: int) -> list[_Pair]:
        sample = predictions.get(dataset.samples[index].name)
        _, image, label, _ = read_example(dataset, index)
        if sample is None or sample.label is None or label is None:
            return []  # among the problems reported below
        try:
            prediction = read_label(paired, sample).classes
        except BadFileError as error:
            raise BadFileError(
                f"{error} If `cosda predict` wrote it, use --format train-ids or values."
            ) from error
        if prediction.shape != label.shape:
            check_proportions(prediction.shape[::-1], image.size, sample)
        return [(index, label, resize_label(prediction, label.shape[::-1]))]

    bad_files.report(*paired.problems)
    for note in paired.notes:
        _log.warning(note)
    results = read_all(read, devices.own_share(len(dataset)), bad_files)
    return _score((pair for pairs in results for pair in pairs), dataset)[0]


def _score(pairs: Iterable[_Pair], dataset: Dataset, heads: int = 1) -> list[Scores]:
    """Counts pairs of a label and a prediction, in which the heads take turns."""
    classes, seen, is_prediction = len(dataset.classes), 0, _prediction_finder(dataset)
    counts = np.zeros((heads, len(dataset), 3, classes), np.int64)  # as `_by_image` takes them
    stamped = np.zeros(len(dataset), np.int64)

    def count(head: int, index: int, label: np.ndarray, prediction: np.ndarray) -> np.ndarray:
        confusion = count_pixels(label, prediction, classes)
        counts[head, index] = confusion.diagonal(), confusion.sum(1), confusion.sum(0)[:-1]
        if not head:
            stamped[index] = is_prediction(index, label)
        return (np.arange(heads) == head)[:, None, None] * confusion

    total = heads * len(devices.own_share(len(dataset)))
    # Counting queues behind the network on the device, so this thread must not wait for it.
    with BackgroundSum(np.zeros((heads, classes, classes + 1), np.int64)) as counted:
        for index, label, prediction in tqdm(pairs, "Evaluating", total, leave=False, disable=None):
            counted.add(count, seen % heads, index, label, prediction, pixels=label.size)
            seen += 1
    confusion = devices.sum_over_processes(counted.total)
    images = int(devices.sum_over_processes(seen // heads))
    if not confusion.any():
        raise CosdaError(
            f"{dataset.name} has no labelled pixel to score. Run `cosda inspect` on it."
        )
    if blank := confusion[..., -1].sum():
        _log.warning("%d labelled pixels are predicted as 255, and count as wrong.", blank)
    skipped = len(dataset) + len(dataset.problems) - images
    of_images = _by_image(dataset, *map(devices.sum_over_processes, (counts, stamped)))
    each = zip(confusion, of_images, strict=True)
    return [Scores(dataset.classes, own, images, skipped, per_image) for own, per_image in each]


def refuse_predictions_as_labels(dataset: Dataset) -> None:
    """Raises an error if every label is an unchanged prediction. Real labels end it at once."""
    is_prediction, found = _prediction_finder(dataset), False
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


def _prediction_finder(dataset: Dataset) -> Callable[[int, np.ndarray], bool]:
    """Returns a test of whether the label at an index is an unchanged prediction."""

    @functools.lru_cache(64)  # one file may hold many labels
    def traces(path: str) -> tuple[set[str], bool]:
        return stamps.stamps_in(path), bool(path) and sealing.seal_of(Path(path)).is_intact

    def is_prediction(index: int, label: np.ndarray) -> bool:
        found, is_sealed = traces(path_of(dataset.samples[index].label))
        return is_sealed or (bool(found) and stamps.stamp_of(label) in found)

    return is_prediction


def _by_image(dataset: Dataset, counts: np.ndarray, stamped: np.ndarray) -> list[dict[str, Any]]:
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
