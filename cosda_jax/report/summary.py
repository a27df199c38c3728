"""Computes the predictions and statistics that a run's report shows."""

import dataclasses
import functools
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from PIL import Image

from cosda_jax.data.bad_files import BadFiles
from cosda_jax.data.feeding.crops import Crop
from cosda_jax.data.feeding.no_data import no_data_mask
from cosda_jax.data.pictures.pixels import count_values, resize_photo, scaled_size
from cosda_jax.data.prefetch import read_all, spread_over
from cosda_jax.data.sets.dataset import Dataset
from cosda_jax.data.sets.reading import Example, read_example
from cosda_jax.inference.segmenter import Segmenter
from cosda_jax.method.dictionary import unit_vectors
from cosda_jax.method.segmentation import target_classes
from cosda_jax.models import networks
from cosda_jax.models.networks import Arrays
from cosda_jax.models.spec import Mode, NetworkSpec
from cosda_jax.report import page
from cosda_jax.scoring.scores import Scores
from cosda_jax.settings import Settings
from cosda_jax.step.student import training_mode
from cosda_jax.weights.store import Checkpoint

SHOWN, COUNTED = 4, 12  # images in the pictures, and in the target's class shares
_LARGEST_SIDE = 2048
_FEATURES_PER_IMAGE = 256

Row = dict[str, Any]


@dataclasses.dataclass(frozen=True)
class Report:
    """The parts of a report that stay the same each time a run rewrites it."""

    title: str
    settings: Settings
    config: dict[str, Any]
    examples: list[Example]
    baseline: page.Outcome | None
    devices: Sequence[Any]
    source_counts: np.ndarray  # pixels of each class
    target_examples: list[Example]

    def render(
        self, checkpoint: Checkpoint, scores: Scores | None, rows: list[Row], best: Row
    ) -> str:
        """Predicts the example images with `checkpoint`, and returns the report's HTML."""
        segmenter = Segmenter(checkpoint.spec, checkpoint.network_arrays, self.devices)
        predictions = [segmenter.predict(example.image) for example in self.examples]
        step, steps = checkpoint.step, self.settings.steps
        return page.render(
            progress=f"{'Finished' if step == steps else 'Under way'}: step {step:,} of {steps:,}.",
            shares=self._shares(segmenter),
            run=page.Outcome(self.title, scores, predictions),
            baseline=self.baseline,
            classes=checkpoint.spec.classes,
            examples=self.examples,
            rows=rows,
            best=best,
            dictionaries=_dictionary_views(self.settings, checkpoint, self.examples),
            config=self.config,
        )

    def _shares(self, segmenter: Segmenter) -> page.Shares | None:
        counts = []
        for example in self.target_examples:
            classes, border = segmenter.predict(example.image), no_data_mask(example.image)
            counts.append(count_values(classes if border is None else classes[~border][None]))
        if not counts:
            return None
        both = (x[: len(segmenter.spec.classes)] for x in (self.source_counts, np.sum(counts, 0)))
        return page.Shares(*(x / x.sum() for x in both))


def examples_of(dataset: Dataset, count: int, scale: float) -> list[Example]:
    """Returns the examples of `spread_examples` as a list."""
    return list(spread_examples(dataset, count, scale))


def spread_examples(dataset: Dataset, count: int, scale: float) -> Iterator[Example]:
    """Yields `count` evenly spaced examples, which are never picked by score.

    A very large image that would be predicted in windows is cropped to its middle.
    """

    def read(index: int) -> Example:
        example = read_example(dataset, index)
        image, label = example.image, example.label
        if not scale or max(image.size) * scale <= _LARGEST_SIDE:
            return example
        size = tuple(min(length, round(_LARGEST_SIDE / scale)) for length in image.size)
        middle = _middle(image.size, size)
        if label is not None:
            label = middle.of(Image.fromarray(label), Image.Resampling.NEAREST)
        pixels = middle.of(image, Image.Resampling.NEAREST)
        return example._replace(image=Image.fromarray(pixels), label=label)

    return read_all(read, spread_over(dataset, count), BadFiles(skip=True, quiet=True))


def _middle(whole: tuple[int, ...], size: tuple[int, ...]) -> Crop:
    left, top = (max(have - want, 0) // 2 for have, want in zip(whole, size, strict=True))
    return Crop(whole, left, top, size)


def _dictionary_views(
    settings: Settings, checkpoint: Checkpoint, examples: list[Example]
) -> list[page.DictionaryView]:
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
            page.DictionaryView(layer, stored["valid"].mean(1), np.concatenate(cosines), threshold)
        )
    return views


def _one_input(spec: NetworkSpec, image: Image.Image) -> np.ndarray:
    """Returns the resized image, or its middle window if the network predicts in windows."""
    if not spec.scale:
        return resize_photo(image, spec.input_size)
    middle = _middle(scaled_size(image.size, spec.scale), spec.input_size)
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
