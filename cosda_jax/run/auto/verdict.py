"""The end of a run, and the only place that reads validation labels: result beside control."""

import dataclasses
import heapq
from collections.abc import Sequence
from pathlib import Path

import jax
import numpy as np
from tqdm import tqdm

from cosda_jax import devices, files
from cosda_jax.data.bad_files import BadFiles
from cosda_jax.data.pictures.pixels import count_values
from cosda_jax.data.prefetch import read_all
from cosda_jax.data.sets.dataset import Dataset
from cosda_jax.data.sets.reading import read_example
from cosda_jax.evaluation.decoders import Encoder, segment
from cosda_jax.evaluation.evaluate import summed_scores
from cosda_jax.evaluation.scores import Scores, confusion_matrix
from cosda_jax.models.networks import Arrays
from cosda_jax.report.comparison import Comparison, Sample
from cosda_jax.report.summary import SHOWN, spread_examples
from cosda_jax.run import workdir
from cosda_jax.run.auto.learner import Learner
from cosda_jax.run.inputs import Inputs
from cosda_jax.settings import DataSettings, Settings

_COUNTED_PIXELS, _FEWEST_COUNTED = 2**21, 12  # of the target, in the class shares


@dataclasses.dataclass(frozen=True)
class Verdict:
    comparison: Comparison
    report: Path

    @property
    def scores(self) -> Scores | None:
        return next(reversed(self.comparison.scores.values()), None)

    def __str__(self) -> str:
        return f"{self.comparison}\nReport: {self.report}"


def judge(
    settings: Settings,
    inputs: Inputs,
    encoder: Encoder,
    control: Learner,
    adapted: Learner,
    look: str,
) -> Verdict:
    assert inputs.target
    names = ["control", "looks" if look != "none" else "labels"]
    names += [f"round {index}" for index in range(1, len(adapted.stages))]
    decoders, scores = jax.device_put([control.stages[-1], *adapted.stages]), {}
    if inputs.val:
        each = score_decoders(encoder, decoders, inputs.val, settings.data)
        scores = dict(zip(names, each, strict=True))
    samples, counts = _samples(encoder, [decoders[0], decoders[-1]], inputs.val or inputs.target)
    source = inputs.source_counts[: len(inputs.classes)]
    shares = [x / x.sum() for x in (source, *counts)]
    labelled = len(inputs.labelled_target or ())
    comparison = Comparison(inputs.classes, look, labelled, scores, np.array(shares), samples)
    verdict = Verdict(comparison, adapted.folder / workdir.REPORT_FILE)
    if devices.is_lead():
        for learner, name in ((control, names[0]), (adapted, names[-1])) if scores else ():
            files.write_json(learner.folder / workdir.SCORES_FILE, scores[name].as_json())
        if scores:
            stages = {name: own.as_json() for name, own in scores.items()}
            files.write_json(adapted.folder / workdir.STAGES_FILE, stages)
        title, config = adapted.folder.resolve().name, workdir.with_absolute_paths(settings)
        files.write_text(verdict.report, comparison.page(title, adapted.log.rows, config))
    return verdict


def score_decoders(
    encoder: Encoder, decoders: Sequence[Arrays], val: Dataset, data: DataSettings
) -> list[Scores]:
    count, indices = len(val.classes), devices.own_share(len(val))

    def confusions_of(index: int) -> list[np.ndarray]:
        _, image, label, _ = read_example(val, index)
        assert label is not None
        predictions = segment(encoder, decoders, image, label.shape)
        return [confusion_matrix(label, prediction, count) for prediction in predictions]

    bad_files = BadFiles(data.skip_bad_files)
    bad_files.report(*val.problems)
    confusions, images = np.zeros((len(decoders), count, count + 1), np.int64), 0
    # Two threads, so that one blends while the other waits for the device.
    results = read_all(confusions_of, indices, bad_files, min(data.workers, 2))
    for result in tqdm(results, "Evaluating", len(indices), leave=False, disable=None):
        confusions += result
        images += 1
    return [summed_scores(val, confusion, images) for confusion in confusions]


def _samples(
    encoder: Encoder, decoders: Sequence[Arrays], dataset: Dataset
) -> tuple[list[Sample], np.ndarray]:
    """Evenly spaced images if they have labels, and else those that changed most.

    Also the pixels of each class, [decoders, C].
    """
    spec, classes = encoder.spec, len(dataset.classes)
    counted = max(_COUNTED_PIXELS // int(np.prod(spec.input_size)), _FEWEST_COUNTED)
    counts, kept = np.zeros((len(decoders), classes), np.int64), list[Sample]()
    for example in spread_examples(dataset, SHOWN if dataset.labelled else counted, spec.scale):
        shape = example.image.size[::-1] if example.label is None else example.label.shape
        predictions = segment(encoder, decoders, example.image, shape)
        counts += [count_values(prediction)[:classes] for prediction in predictions]
        kept.append(Sample(example, *predictions))
        if not dataset.labelled:
            kept = heapq.nlargest(SHOWN, kept, key=lambda sample: sample.changed)
    return kept, counts
