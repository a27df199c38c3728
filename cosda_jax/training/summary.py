"""Gathering what a finished run's report shows."""

import dataclasses
import functools
import logging
from pathlib import Path

import jax
import numpy as np
from jax import Array

from cosda_jax import devices, files
from cosda_jax.data.pictures.pixels import resize_photo
from cosda_jax.data.prefetch import read_all, spread_over
from cosda_jax.data.reading import Example, read_example
from cosda_jax.data.samples import BadFiles
from cosda_jax.evaluation import report
from cosda_jax.evaluation.scores import Scores
from cosda_jax.evaluation.segmenter import Segmenter
from cosda_jax.method.dictionary import unit_vectors
from cosda_jax.method.segmentation import target_classes
from cosda_jax.models import networks
from cosda_jax.models.networks import Arrays
from cosda_jax.models.spec import Mode, NetworkSpec
from cosda_jax.settings import Settings
from cosda_jax.training import workdir
from cosda_jax.training.inputs import Inputs
from cosda_jax.training.logs import RunLog
from cosda_jax.training.state import TrainState, to_checkpoint
from cosda_jax.training.student import training_mode
from cosda_jax.weights.store import STAGE_FOLDERS, Checkpoint

_SAMPLES = 4
_FEATURES_PER_IMAGE = 256

_log = logging.getLogger(__name__)


def write_report(
    folder: Path,
    settings: Settings,
    inputs: Inputs,
    spec: NetworkSpec,
    state: TrainState,
    log: RunLog,
    scores: Scores | None,
) -> None:
    """Every process must call this: they share the scoring of the baseline."""
    dataset = inputs.val or inputs.target or inputs.source
    # Evenly spaced, never picked by score.
    indices = spread_over(dataset, _SAMPLES)
    examples = list(
        read_all(functools.partial(read_example, dataset), indices, BadFiles(skip=True))
    )
    other = inputs.baseline
    baseline = other.outcome(settings.data, inputs.val, examples) if other else None
    if not devices.is_lead():
        return
    checkpoint = to_checkpoint(state, spec)
    segmenter = Segmenter.of(checkpoint)
    predictions = [segmenter.predict(example.image) for example in examples]
    page = report.render(
        run=report.Outcome(_title(folder.resolve()), scores, predictions),
        baseline=baseline,
        classes=inputs.classes,
        examples=examples,
        rows=log.rows,
        best=log.best(),
        dictionaries=_dictionary_views(settings, checkpoint, examples),
        config=files.read_json(folder / workdir.CONFIG_FILE),
    )
    files.write_text(folder / workdir.REPORT_FILE, page)
    _log.info("Report: %s", folder / workdir.REPORT_FILE)


def _title(folder: Path) -> str:
    return f"{folder.parent.name}/{folder.name}" if folder.name in STAGE_FOLDERS else folder.name


def _dictionary_views(
    settings: Settings, checkpoint: Checkpoint, examples: list[Example]
) -> list[report.DictionaryView]:
    if not settings.cosine.keeps_dictionary or not examples:
        return []
    spec, model = checkpoint.spec, jax.device_put(checkpoint.group("model/"))
    mode = dataclasses.replace(training_mode(settings), remat=False)
    sampled = [
        jax.device_get(_sample_features(spec, mode, model, resize_photo(e.image, spec.input_size)))
        for e in examples
    ]
    views = []
    for depth, layer in enumerate(networks.build(spec).feature_channels):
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
            report.DictionaryView(
                layer, stored["valid"].mean(1), np.concatenate(cosines), threshold
            )
        )
    return views


@functools.partial(jax.jit, static_argnums=(0, 1))
def _sample_features(spec: NetworkSpec, mode: Mode, model: Arrays, image: Array) -> Arrays:
    """Unit features and their classes, as a training pass would see them."""
    output, _ = networks.forward(spec, model, image[None], mode)
    sampled = {}
    for layer, features in output.features.items():
        classes = target_classes(output, layer, None).ravel()
        picks = np.random.default_rng(0).permutation(len(classes))[:_FEATURES_PER_IMAGE]
        sampled[layer] = unit_vectors(features.reshape(len(classes), -1)[picks]), classes[picks]
    return sampled
