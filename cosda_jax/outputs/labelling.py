"""Writes pseudo-labels in two passes: one finds each class's threshold, and one applies it."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from PIL import Image
from tqdm import tqdm

from cosda_jax import devices, files, stamps
from cosda_jax.classes import IGNORE, Classes
from cosda_jax.data.bad_files import BadFiles
from cosda_jax.data.feeding.no_data import read_unlabelled
from cosda_jax.data.pictures.pixels import count_values, resize_label
from cosda_jax.data.prefetch import read_all
from cosda_jax.data.sets.dataset import Dataset
from cosda_jax.errors import aligned
from cosda_jax.inference.background import BackgroundSum
from cosda_jax.inference.deciding import Prediction
from cosda_jax.inference.segmenter import Request, Segmenter
from cosda_jax.method import pseudo_labels
from cosda_jax.outputs.containers import stamped


def write_pseudo_labels(
    segmenter: Segmenter, dataset: Dataset, out: Path, bad_files: BadFiles
) -> str:
    """Writes a PNG of each image's confident classes to `out`, which appears only when whole.

    The network runs twice, so that no prediction has to be kept in memory. Returns a table of
    each class's threshold, and of how many pixels passed it.
    """
    classes, share = segmenter.spec.classes, devices.own_share(len(dataset))
    files.require_vacant(out)
    bad_files.report(*dataset.problems)

    notices: set[str] = set()
    no_data: dict[str, np.ndarray] = {}  # of the images on their way through the network

    def read(index: int) -> tuple[str, Request]:
        name, image, void, notice = read_unlabelled(dataset, index)
        notices.add(notice)
        if void is not None:
            no_data[name] = resize_label(void, segmenter.seen_size(image)) == IGNORE
        return name, segmenter.request(image, segmenter.seen_size(image)[::-1])

    def predictions(purpose: str) -> Iterator[tuple[str, Prediction]]:
        results = dataset.pace.over(
            lambda part: segmenter.predict_all(read_all(read, part, bad_files), confidence=True),
            share,
            segmenter.timed_images,
            key=lambda index: dataset.samples[index].name,
        )
        for name, prediction in tqdm(results, purpose, len(share), leave=False, disable=None):
            if name in no_data:  # with no confidence, a pixel is neither counted nor kept
                prediction.confidence[no_data.pop(name)] = 0
            yield name, prediction

    def write(path: Path, prediction: Prediction) -> np.ndarray:
        label = pseudo_labels.keep_confident(*prediction, thresholds)
        path.parent.mkdir(parents=True, exist_ok=True)  # a name may hold a subfolder
        Image.fromarray(label).save(path, pnginfo=stamped(label, stamps.INDICES))
        return count_values(label)[: len(classes)]

    with BackgroundSum(np.zeros((len(classes), pseudo_labels.BINS), np.int64)) as counted:
        for _, prediction in predictions("Finding thresholds"):
            count = pseudo_labels.confidence_histogram
            counted.add(count, *prediction, len(classes), pixels=prediction.classes.size)
    histogram = devices.sum_over_processes(counted.total)
    thresholds = pseudo_labels.median_thresholds(histogram)

    none_kept = np.zeros(len(classes), np.int64)
    with devices.shared_folder(out) as folder, BackgroundSum(none_kept) as written:
        for name, prediction in predictions("Labelling"):
            written.add(write, folder / f"{name}.png", prediction, pixels=prediction.classes.size)
    bad_files.summarize(notices)
    return _coverage(
        classes, thresholds, histogram.sum(1), devices.sum_over_processes(written.total)
    )


def _coverage(
    classes: Classes, thresholds: np.ndarray, pixels: np.ndarray, kept: np.ndarray
) -> str:
    table, total = [["Class", "Threshold", "Predicted", "Kept"]], max(pixels.sum(), 1)
    for name, threshold, own, passed in zip(classes.names, thresholds, pixels, kept, strict=True):
        cells = f"{threshold:.4f}", f"{own / total:.2%}", f"{passed / (own or 1):.2%}"
        table.append([name, *(cells if own else ("-", "never", "-"))])
    coverage = f"Coverage: {kept.sum() / total:.2%} of all pixels have a pseudo-label."
    return "\n".join([*aligned(table), coverage])
