"""The report of a whole network's training: its predictions, scores, curves and dictionary."""

import dataclasses
import functools
import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from cosda_jax.data.bad_files import BadFiles
from cosda_jax.data.feeding.no_data import no_data_mask
from cosda_jax.data.pictures.pixels import for_people, padded_to
from cosda_jax.data.sets.dataset import Dataset, Example
from cosda_jax.inference.contrast import as_read_by
from cosda_jax.inference.segmenter import Segmenter
from cosda_jax.method.dictionary import unit_vectors
from cosda_jax.method.segmentation import target_classes
from cosda_jax.models import networks
from cosda_jax.models.networks import Arrays
from cosda_jax.models.spec import Mode, NetworkSpec
from cosda_jax.report import pages
from cosda_jax.report.baseline import Baseline
from cosda_jax.report.examples import COUNTED, SHOWN, legend, pictures, spread_examples
from cosda_jax.report.label_free import signs_of_trouble
from cosda_jax.report.pages import Row
from cosda_jax.run_folder import RunFolder
from cosda_jax.scoring.evaluate import evaluate_network
from cosda_jax.scoring.scores import Scores
from cosda_jax.settings import Settings
from cosda_jax.step.student import training_mode
from cosda_jax.weights.store import Checkpoint

_FEATURES_PER_IMAGE = 256

_log = logging.getLogger(__name__)


class _Compared(NamedTuple):
    """What a report shows of the baseline."""

    path: Path
    step: int
    scores: Scores | None
    predictions: dict[str, np.ndarray]  # by the names of the images that are shown
    shares: np.ndarray | None


@dataclasses.dataclass
class RunReport:
    """The parts of a report that stay the same each time a run rewrites it."""

    folder: Path
    settings: Settings
    shown: Dataset
    target: Dataset | None
    source_counts: np.ndarray  # pixels of each class
    scale: float
    devices: Sequence[Any]
    _baseline: _Compared | None = None

    def compare_with(self, baseline: Baseline, val: Dataset | None) -> None:
        """Scores the baseline anew, since its stored scores may come from another set."""
        (path, checkpoint), data, scores = baseline, self.settings.data, None
        segmenter = Segmenter(checkpoint.spec, checkpoint.network_arrays, self.devices)
        if val:
            scores = evaluate_network(segmenter, val, BadFiles(data.skip_bad_files), data.workers)
            _log.info("Baseline %s at step %d: mIoU %.2f", path, checkpoint.step, scores.miou)
        shown = self._examples(segmenter, self.shown, SHOWN)
        maps = {own.name: segmenter.predict(own.image) for own in shown}
        self._baseline = _Compared(path, checkpoint.step, scores, maps, self._shares(segmenter))

    def render(
        self, checkpoint: Checkpoint, scores: Scores | None, rows: list[Row], best: Row, config: Row
    ) -> str:
        """Predicts the example images with `checkpoint`, and returns the report's HTML."""
        segmenter = Segmenter(checkpoint.spec, checkpoint.network_arrays, self.devices)
        classes, other, figures = checkpoint.spec.classes, self._baseline, []
        examples = self._examples(segmenter, self.shown, SHOWN)
        before = other.predictions if other else {}
        has_truth = self.shown is not self.target  # whose labels can only be pseudo-labels
        for name, image, label, _ in examples:
            maps = {"baseline": before[name]} if name in before else {}
            maps["prediction"] = segmenter.predict(image)
            truth = label if has_truth else None
            figures.append((name, pictures(for_people(image), classes, maps, truth)))
        counts, shares, signs = self.source_counts[: len(classes)], self._shares(segmenter), []
        source = counts / counts.sum()
        if shares is not None:
            signs = signs_of_trouble(classes, rows, source, shares, other.shares if other else None)
        folder = self.folder.resolve()
        run = folder.parent if RunFolder(folder).stage_number else folder
        theirs = other.scores if other else None
        better = other.path if other and theirs and scores and scores.miou < theirs.miou else None
        is_finished = checkpoint.step == self.settings.steps
        return pages.render(
            "run.html",
            folder.relative_to(run.parent).as_posix(),
            config,
            step=checkpoint.step,
            steps=self.settings.steps,
            classes=classes,
            scores=scores,
            best=best,
            baseline=other,
            shares=[] if shares is None else [source, shares],
            signs=signs,
            legend=legend(classes, has_truth, 2 if other else 1),
            predictions=figures,
            curves=pages.curves_in(rows),
            dictionaries=_dictionary_views(self.settings, checkpoint, segmenter, examples),
            commands=pages.next_commands(run, self.target, better) if is_finished else {},
        )

    def _examples(self, segmenter: Segmenter, dataset: Dataset | None, count: int) -> list[Example]:
        own = dataset and as_read_by(segmenter.spec, dataset)
        return list(spread_examples(own, count, self.scale)) if own else []

    def _shares(self, segmenter: Segmenter) -> np.ndarray | None:
        """Returns the classes' shares of the predictions for a sample of the target, if any."""
        counts = np.zeros(len(segmenter.spec.classes))
        for _, image, _, _ in self._examples(segmenter, self.target, COUNTED):
            predicted, border = segmenter.predict(image), no_data_mask(image)
            kept = predicted.ravel() if border is None else predicted[~border]
            counts += np.bincount(kept, minlength=len(counts))
        return counts / counts.sum() if counts.any() else None


def _dictionary_views(
    settings: Settings, checkpoint: Checkpoint, segmenter: Segmenter, examples: list[Example]
) -> list[tuple[str, np.ndarray, np.ndarray, float]]:
    """Lists each layer, its share of filled slots, a sample of cosines, and its threshold."""
    if not settings.cosine.keeps_dictionary or not examples:
        return []
    spec, model = checkpoint.spec, jax.device_put(checkpoint.group("model/"))
    mode = dataclasses.replace(training_mode(settings), remat=False)
    inputs = (_middle(segmenter.request(own.image).pixels, *spec.input_size) for own in examples)
    sampled = [jax.device_get(_sample_features(spec, mode, model, own)) for own in inputs]
    views = []
    for depth, layer in enumerate(networks.Network(spec).feature_channels):
        stored = checkpoint.group(f"dictionaries/{layer}/")
        units, classes = (np.concatenate([s[layer][part] for s in sampled]) for part in (0, 1))
        cosines = [
            (units[classes == label] @ entries[valid].astype(np.float32).T).ravel()
            for label, (entries, valid) in enumerate(
                zip(stored["entries"], stored["valid"], strict=True)
            )
        ]
        threshold = settings.cosine.threshold_at(depth)
        views.append((layer, stored["valid"].mean(1), np.concatenate(cosines), threshold))
    return views


def _middle(pixels: np.ndarray, width: int, height: int) -> np.ndarray:
    """Cuts one window from the middle, since the corners of maps and scans are often empty."""
    top, left = np.maximum(np.subtract(pixels.shape[:2], (height, width)) // 2, 0)
    return padded_to(pixels[top : top + height, left : left + width], height, width)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _sample_features(spec: NetworkSpec, mode: Mode, model: Arrays, image: Array) -> Arrays:
    """Samples unit-length features and their classes, as a training pass would see them."""
    output, _ = networks.forward(spec, model, image[None], mode)
    sampled = {}
    for layer, features in output.features.items():
        classes = target_classes(output, layer, None).ravel()
        picks = np.random.default_rng(0).permutation(len(classes))[:_FEATURES_PER_IMAGE]
        sampled[layer] = unit_vectors(features.reshape(len(classes), -1)[picks]), classes[picks]
    return sampled
