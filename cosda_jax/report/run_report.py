"""The report of a whole network's training: its predictions, scores, curves and dictionary."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from PIL import Image

from cosda_jax.data.feeding.no_data import no_data_mask
from cosda_jax.data.pictures.multiband import AnyImage, for_people
from cosda_jax.data.pictures.pixels import (
    colorize,
    count_values,
    resize_label,
    resize_photo,
)
from cosda_jax.data.pictures.scaling import seen_size
from cosda_jax.data.sets.reading import Example
from cosda_jax.inference.segmenter import Segmenter
from cosda_jax.method.dictionary import unit_vectors
from cosda_jax.method.segmentation import target_classes
from cosda_jax.models import networks
from cosda_jax.models.networks import Arrays
from cosda_jax.models.spec import Mode, NetworkSpec
from cosda_jax.report import pages
from cosda_jax.report.baseline import Outcome
from cosda_jax.report.examples import middle_crop
from cosda_jax.report.next_steps import NextSteps
from cosda_jax.report.pages import Row
from cosda_jax.report.signs import signs_of_trouble
from cosda_jax.scoring.scores import Scores
from cosda_jax.settings import Settings
from cosda_jax.step.student import training_mode
from cosda_jax.weights.store import Checkpoint

_FEATURES_PER_IMAGE = 256


class DictionaryView(NamedTuple):
    """What the report shows of one layer's feature dictionary."""

    layer: str
    fill: np.ndarray  # per class
    cosines: np.ndarray  # of a sample of features with their classes' entries
    threshold: float


@dataclasses.dataclass(frozen=True)
class RunReport:
    """The parts of a report that stay the same each time a run rewrites it."""

    title: str
    settings: Settings
    config: dict[str, Any]
    examples: list[Example]
    baseline: Outcome | None  # with predictions for `examples`, and then `target_examples`
    devices: Sequence[Any]
    source_counts: np.ndarray  # pixels of each class
    target_examples: list[Example]
    next_steps: NextSteps

    def render(
        self, checkpoint: Checkpoint, scores: Scores | None, rows: list[Row], best: Row
    ) -> str:
        """Predicts the example images with `checkpoint`, and returns the report's HTML."""
        segmenter = Segmenter(checkpoint.spec, checkpoint.network_arrays, self.devices)
        classes, shares = checkpoint.spec.classes, self._shares(segmenter)
        return pages.render(
            "run.html",
            self.title,
            self.config,
            step=checkpoint.step,
            steps=self.settings.steps,
            classes=classes,
            scores=scores,
            best=best,
            baseline=self.baseline,
            shares=shares,
            signs=signs_of_trouble(classes, rows, *shares) if shares else [],
            legend=list(zip(classes.names, classes.palette, strict=True)),
            predictions=[self._pictures(segmenter, index) for index in range(len(self.examples))],
            curves=pages.curves_in(rows),
            dictionaries=_dictionary_views(self.settings, checkpoint, self.examples),
            commands=self._commands(scores) if checkpoint.step == self.settings.steps else {},
        )

    def _pictures(self, segmenter: Segmenter, index: int) -> tuple[str, dict[str, str]]:
        name, image, label, _ = self.examples[index]
        before = self.baseline.predictions[index] if self.baseline else None
        size = pages.shown_size(picture := for_people(image))
        pictures = {"image": pages.embedded(picture.resize(size))}
        maps = {"baseline": before, "prediction": segmenter.predict(image), "label": label}
        for kind, ids in maps.items():
            if ids is not None:
                colours = colorize(resize_label(ids, size), segmenter.spec.classes)
                pictures[kind] = pages.embedded(colours, "png")
        return name, pictures

    def _shares(self, segmenter: Segmenter) -> list[np.ndarray]:
        """Returns the classes' shares of source labels, predictions, and any baseline's."""
        if not (images := [example.image for example in self.target_examples]):
            return []
        predicted: list[Sequence[np.ndarray]] = [[segmenter.predict(image) for image in images]]
        if self.baseline:
            predicted.append(self.baseline.predictions[len(self.examples) :])
        counts = [np.sum(list(map(_counts, images, own)), 0) for own in predicted]
        counts = [own[: len(segmenter.spec.classes)] for own in (self.source_counts, *counts)]
        return [own / own.sum() for own in counts]

    def _commands(self, scores: Scores | None) -> dict[str, str]:
        other = self.baseline
        if other and other.scores and scores and scores.miou < other.scores.miou:
            return self.next_steps.commands(other.path)
        return self.next_steps.commands()


def _counts(image: AnyImage, classes: np.ndarray) -> np.ndarray:
    border = no_data_mask(image)
    return count_values(classes if border is None else classes[~border][None])


def _dictionary_views(
    settings: Settings, checkpoint: Checkpoint, examples: list[Example]
) -> list[DictionaryView]:
    if not settings.cosine.keeps_dictionary or not examples:
        return []
    spec, model = checkpoint.spec, jax.device_put(checkpoint.group("model/"))
    mode = dataclasses.replace(training_mode(settings), remat=False)
    sampled = [
        jax.device_get(_sample_features(spec, mode, model, _one_input(spec, e.image)))
        for e in examples
    ]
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
        views.append(
            DictionaryView(layer, stored["valid"].mean(1), np.concatenate(cosines), threshold)
        )
    return views


def _one_input(spec: NetworkSpec, image: AnyImage) -> np.ndarray:
    """Returns the resized image, or its middle window if the network predicts in windows."""
    if not spec.scale:
        return resize_photo(image, spec.input_size)
    middle = middle_crop(seen_size(image, spec.scale, spec.pixel_size), spec.input_size)
    return middle.of(image, Image.Resampling.BICUBIC)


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
