"""Reads the settings, scores and metrics that a run has left in its work directory."""

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from cosda_jax import files
from cosda_jax.errors import CosdaError
from cosda_jax.report.compare.scored_run import OWN_LABELS, ScoredRun
from cosda_jax.run.logs import read_rows
from cosda_jax.run.paths import stored_settings
from cosda_jax.run_folder import RunFolder
from cosda_jax.weights import store

_log = logging.getLogger(__name__)


def read_results(folders: Sequence[Path]) -> list[ScoredRun]:
    """Reads each run once, however often it is named."""
    distinct: dict[Path, Path] = {}
    for folder in folders:
        distinct.setdefault(folder.resolve(), folder)
    return list(map(_read_result, distinct.values()))


def _read_result(folder: Path) -> ScoredRun:
    """`folder` is a work directory, one stage of `cosda adapt`, or the control of `auto`."""
    run = RunFolder(folder)
    own = run.stages[1] if run.stages[1].path.is_dir() else run
    is_control = folder.resolve() == run.parent.control.path and not own.config_file.exists()
    configured = run.parent if is_control else own
    settings = stored_settings(configured) if configured.config_file.is_file() else {}
    if not settings and not store.holds_network(folder):
        raise CosdaError(f"{folder} holds no run. Give the --workdir of `cosda train` or `adapt`.")
    if not (settings.get("data.val") and own.scores_file.is_file()):
        raise CosdaError(
            f"{folder} has no scores. Run its command again, with --val, until it finishes."
        )
    scores, metrics = _read_scores(own.scores_file), read_rows(own.metrics_file)
    labels = Path(settings["data.pseudo_labels"])
    if own.stage_number == 2 and labels.name == run.pseudo_labels.name:
        settings["data.pseudo_labels"] = OWN_LABELS
    if is_control:
        settings["network"] = "control"
    # The auto recipe's method has changed under the same settings. Its older scores lack this key.
    if configured.stage_scores_file.exists() and "label_pixels" not in scores:
        settings["auto's method"] = "earlier release"
    step = max((row["step"] for row in metrics if "miou" in row), default=settings["steps"])
    if step < settings["steps"]:
        _log.warning("%s is not finished. Its scores are those of step %d.", folder, step)
        settings["scored at step"] = step
    return ScoredRun(folder, settings, scores, metrics)


def _read_scores(path: Path) -> dict[str, Any]:
    scores = files.read_json(path)
    ious = scores.get("iou")
    means = [scores.get(key) for key in ("miou", "pixel_accuracy", "images")]
    numbers = [*means, *(x or 0 for x in ious.values())] if isinstance(ious, dict) else [None]
    if not all(isinstance(x, int | float) and 0 <= x < float("inf") for x in numbers):
        raise CosdaError(f"{path} is damaged. Delete it, and run that run's command again.")
    return scores
