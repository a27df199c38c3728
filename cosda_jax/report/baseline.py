"""Reads and scores the baseline, the other run that `--baseline` puts in a report."""

import dataclasses
import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cosda_jax.classes import Classes
from cosda_jax.data.bad_files import BadFiles
from cosda_jax.data.sets.dataset import Dataset
from cosda_jax.data.sets.reading import Example
from cosda_jax.errors import CosdaError
from cosda_jax.inference.segmenter import Segmenter
from cosda_jax.scoring.evaluate import evaluate_network
from cosda_jax.scoring.scores import Scores
from cosda_jax.settings import DataSettings
from cosda_jax.weights import store

_MEND = "Give another --baseline, or none with --config.baseline="

_log = logging.getLogger(__name__)


class Outcome(NamedTuple):
    """The baseline's scores, and its predictions for the images that the report shows or counts."""

    path: Path
    name: str
    scores: Scores | None
    predictions: Sequence[np.ndarray]


@dataclasses.dataclass
class Baseline:
    """A checkpoint that a run's report compares with."""

    path: Path
    checkpoint: store.Checkpoint
    _outcome: Outcome | None = None

    def outcome(
        self,
        data: DataSettings,
        val: Dataset | None,
        examples: list[Example],
        devices: Sequence[Any],
    ) -> Outcome:
        """Scores the baseline on `val` and predicts `examples`, on the first call only.

        Its stored scores are not used, since they may come from another validation set.
        """
        if self._outcome:
            return self._outcome
        name = f"{self.path} at step {self.checkpoint.step}"
        segmenter = Segmenter(self.checkpoint.spec, self.checkpoint.network_arrays, devices)
        scores = None
        if val:
            scores = evaluate_network(segmenter, val, BadFiles(data.skip_bad_files), data.workers)
            _log.info("Baseline %s: mIoU %.2f", name, scores.miou)
        predictions = [segmenter.predict(example.image) for example in examples]
        self._outcome = Outcome(self.path, name, scores, predictions)
        return self._outcome


def read_baseline(path: str, classes: Classes, input_size: tuple[int, ...]) -> Baseline:
    """Reads and checks the baseline. Call it before training, so that a mistake shows at once."""
    try:
        checkpoint = store.read_network(Path(path))
    except CosdaError as error:
        raise CosdaError(f"The baseline cannot be read. {error} {_MEND}") from error
    if not checkpoint.trained_head or checkpoint.spec.classes.likeness(classes) != "same":
        raise CosdaError(f"The baseline {path} was not trained on this run's classes. {_MEND}")
    if checkpoint.spec.input_size != input_size:
        _log.warning(
            "The baseline predicts at the size %s and this run at %s, which alone changes scores.",
            checkpoint.spec.input_size,
            input_size,
        )
    return Baseline(Path(path), checkpoint)
