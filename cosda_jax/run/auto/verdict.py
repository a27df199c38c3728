"""The end of a run, and the only place that reads validation labels: result beside control."""

import dataclasses
import heapq
import itertools
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from PIL import Image
from tqdm import tqdm

from cosda_jax import devices, files
from cosda_jax.data.bad_files import BadFiles
from cosda_jax.data.pictures.pixels import count_values
from cosda_jax.data.prefetch import read_all
from cosda_jax.data.sets.dataset import Dataset
from cosda_jax.data.sets.reading import read_example
from cosda_jax.evaluation.decoders import segment
from cosda_jax.evaluation.evaluate import summed_scores
from cosda_jax.evaluation.scores import Scores, confusion_matrix
from cosda_jax.report.comparison import Comparison, Sample
from cosda_jax.report.summary import SHOWN, spread_examples
from cosda_jax.run import workdir
from cosda_jax.run.auto.learner import Learner, Result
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
    control: Learner,
    adapted: Learner,
    look: str,
) -> Verdict:
    assert inputs.target
    names = ["control", "looks" if look != "none" else "labels"]
    names += [f"round {index}" for index in range(1, settings.auto.rounds + 1)]
    names += ["encoder"] if settings.auto.encoder_share else []
    results, scores = [control.results()[-1], *adapted.results()], {}
    if inputs.val:
        each = score_results(results, inputs.val, settings.data)
        scores = dict(zip(names, each, strict=True))
    samples, counts = _samples([results[0], results[-1]], inputs.val or inputs.target)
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


def score_results(results: Sequence[Result], val: Dataset, data: DataSettings) -> list[Scores]:
    count, indices = len(val.classes), devices.own_share(len(val))

    def confusions_of(index: int) -> list[np.ndarray]:
        _, image, label, _ = read_example(val, index)
        assert label is not None
        predictions = _predictions(results, image, label.shape)
        return [confusion_matrix(label, prediction, count) for prediction in predictions]

    bad_files = BadFiles(data.skip_bad_files)
    bad_files.report(*val.problems)
    confusions, images = np.zeros((len(results), count, count + 1), np.int64), 0
    # Two threads, so that one blends while the other waits for the device.
    arriving = read_all(confusions_of, indices, bad_files, min(data.workers, 2))
    for own in tqdm(arriving, "Evaluating", len(indices), leave=False, disable=None):
        confusions += own
        images += 1
    return [summed_scores(val, confusion, images) for confusion in confusions]


def _predictions(
    results: Sequence[Result], image: Image.Image, shape: tuple[int, ...]
) -> list[np.ndarray]:
    """Neighbours with one encoder share its pass."""
    return [
        prediction
        for encoder, group in itertools.groupby(results, lambda result: result.encoder)
        for prediction in segment(encoder, [result.decoder for result in group], image, shape)
    ]


def _samples(results: Sequence[Result], dataset: Dataset) -> tuple[list[Sample], np.ndarray]:
    """Evenly spaced images if they have labels, and else those that changed most.

    Also the pixels of each class, [results, C].
    """
    spec, classes = results[0].encoder.spec, len(dataset.classes)
    counted = max(_COUNTED_PIXELS // int(np.prod(spec.input_size)), _FEWEST_COUNTED)
    counts, kept = np.zeros((len(results), classes), np.int64), list[Sample]()
    for example in spread_examples(dataset, SHOWN if dataset.labelled else counted, spec.scale):
        shape = example.image.size[::-1] if example.label is None else example.label.shape
        predictions = _predictions(results, example.image, shape)
        counts += [count_values(prediction)[:classes] for prediction in predictions]
        kept.append(Sample(example, *predictions))
        if not dataset.labelled:
            kept = heapq.nlargest(SHOWN, kept, key=lambda sample: sample.changed)
    return kept, counts
