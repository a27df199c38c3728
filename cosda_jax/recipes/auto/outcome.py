"""Ends a run by comparing the adapted decoder with its control.

This is the only place where the auto recipe reads validation labels.
"""

import dataclasses
import heapq
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from cosda_jax import devices, files
from cosda_jax.data.bad_files import BadFiles
from cosda_jax.data.pictures.pixels import count_values
from cosda_jax.data.sets.dataset import Dataset
from cosda_jax.encoded.encoder import DecodersSegmenter, Encoder
from cosda_jax.evaluation.evaluate import evaluate_heads
from cosda_jax.models.networks import Arrays
from cosda_jax.recipes.auto.decoder_trainer import DecoderTrainer
from cosda_jax.report.comparison import Comparison, Sample
from cosda_jax.report.summary import SHOWN, spread_examples
from cosda_jax.run import workdir
from cosda_jax.run.inputs import Inputs

_COUNTED_PIXELS, _FEWEST_COUNTED = 2**21, 12  # of the target, in the class shares


@dataclasses.dataclass(frozen=True)
class Outcome:
    """What the command prints at its end."""

    comparison: Comparison
    report: Path

    def as_json(self) -> dict | None:
        """Returns the adapted network's scores, if there was a validation set."""
        scores = self.comparison.scores
        return next(reversed(scores.values())).as_json() if scores else None

    def __str__(self) -> str:
        return f"{self.comparison}\nReport: {self.report}"


def compare_with_control(
    inputs: Inputs, encoder: Encoder, control: DecoderTrainer, adapted: DecoderTrainer, look: str
) -> Outcome:
    """Scores the control and each stage if there is a validation set, and writes the report."""
    assert inputs.target
    names = ["control", "looks" if look != "none" else "labels"]
    names += [f"round {index}" for index in range(1, len(adapted.stages))]
    settings, decoders, scores = adapted.settings, [control.stages[-1], *adapted.stages], {}
    if inputs.val:
        reading = BadFiles(settings.data.skip_bad_files), settings.data.workers
        each = evaluate_heads(DecodersSegmenter(encoder, decoders), inputs.val, *reading)
        scores = dict(zip(names, each, strict=True))
    samples, counts = _samples(encoder, [decoders[0], decoders[-1]], inputs.val or inputs.target)
    source = inputs.source_counts[: len(inputs.classes)]
    shares = [x / x.sum() for x in (source, *counts)]
    labelled = len(inputs.labelled_target or ())
    comparison = Comparison(inputs.classes, look, labelled, scores, np.array(shares), samples)
    outcome = Outcome(comparison, adapted.folder / workdir.REPORT_FILE)
    if devices.is_lead():
        for trainer, name in ((control, names[0]), (adapted, names[-1])) if scores else ():
            files.write_json(trainer.folder / workdir.SCORES_FILE, scores[name].as_json())
        if scores:
            stages = {name: own.as_json() for name, own in scores.items()}
            files.write_json(adapted.folder / workdir.STAGES_FILE, stages)
        title, config = adapted.folder.resolve().name, workdir.with_absolute_paths(settings)
        files.write_text(outcome.report, comparison.page(title, adapted.log.rows, config))
    return outcome


def _samples(
    encoder: Encoder, decoders: Sequence[Arrays], dataset: Dataset
) -> tuple[list[Sample], np.ndarray]:
    """Picks the images to show: evenly spaced ones if labelled, else those that changed most.

    It also counts each decoder's pixels of each class, as [decoders, C].
    """
    spec, classes = encoder.spec, len(dataset.classes)
    segmenter = DecodersSegmenter(encoder, decoders)
    counted = max(_COUNTED_PIXELS // int(np.prod(spec.input_size)), _FEWEST_COUNTED)
    counts, kept = np.zeros((len(decoders), classes), np.int64), list[Sample]()
    for example in spread_examples(dataset, SHOWN if dataset.labelled else counted, spec.scale):
        shape = example.image.size[::-1] if example.label is None else example.label.shape
        request = None, segmenter.request(example.image, shape)
        predictions = [own.classes for _, own in segmenter.predict_all([request])]
        counts += [count_values(prediction)[:classes] for prediction in predictions]
        kept.append(Sample(example, *predictions))
        if not dataset.labelled:
            kept = heapq.nlargest(SHOWN, kept, key=lambda sample: sample.changed)
    return kept, counts
