"""Scores a network, or a folder of predictions, on a labelled data set."""

import logging
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np
from tqdm import tqdm

from cosda_jax import devices
from cosda_jax.data.bad_files import BadFileError, BadFiles
from cosda_jax.data.pictures.pixels import resize_label
from cosda_jax.data.prefetch import DEFAULT_WORKERS, read_all
from cosda_jax.data.sets.dataset import Dataset
from cosda_jax.data.sets.reading import check_proportions, read_example, read_label
from cosda_jax.errors import CosdaError
from cosda_jax.inference.background import BackgroundSum
from cosda_jax.inference.contrast import as_read_by
from cosda_jax.inference.segmenter import Request, Segmenter
from cosda_jax.scoring.image_scores import by_image, prediction_finder, refuse_predictions_as_labels
from cosda_jax.scoring.scores import Scores, count_pixels
from cosda_jax.scoring.stored_predictions import open_predictions

_log = logging.getLogger(__name__)

_Pair = tuple[int, np.ndarray, np.ndarray]  # an image's index, its label and its prediction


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
    classes, seen, is_prediction = len(dataset.classes), 0, prediction_finder(dataset)
    counts = np.zeros((heads, len(dataset), 3, classes), np.int64)  # as `by_image` takes them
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
    of_images = by_image(dataset, *map(devices.sum_over_processes, (counts, stamped)))
    each = zip(confusion, of_images, strict=True)
    return [Scores(dataset.classes, own, images, skipped, per_image) for own, per_image in each]
