"""Reads the baseline, the other run that `--baseline` puts in a report."""

import logging
from pathlib import Path
from typing import NamedTuple

from cosda_jax.classes import Classes
from cosda_jax.errors import CosdaError
from cosda_jax.weights import store

_MEND = "Give another --baseline, or none with --config.baseline="

_log = logging.getLogger(__name__)


class Baseline(NamedTuple):
    """A checkpoint that a run's report compares with."""

    path: Path
    checkpoint: store.Checkpoint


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
