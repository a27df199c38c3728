"""Reads the settings, scores and metrics that a run has left in its work directory."""

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from cosda_jax import files
from cosda_jax.config import flatten, load_config
from cosda_jax.errors import CosdaError
from cosda_jax.report.compare.results import OWN_LABELS, Result
from cosda_jax.run import workdir
from cosda_jax.run.logs import read_rows
from cosda_jax.weights import store

_log = logging.getLogger(__name__)


def read_results(folders: Sequence[Path]) -> list[Result]:
    """Reads each run once, however often it is named."""
    distinct: dict[Path, Path] = {}
    for folder in folders:
        distinct.setdefault(folder.resolve(), folder)
    return list(map(_read_result, distinct.values()))


def _read_result(folder: Path) -> Result:
    """`folder` is a work directory, one stage of `cosda adapt`, or the control of `auto`."""
    second, place = folder / store.STAGE_FOLDERS[1], folder.resolve()
    own = second if second.is_dir() else folder
    is_control = place.name == store.CONTROL_FOLDER and not (own / workdir.CONFIG_FILE).exists()
    config_file = (place.parent if is_control else own) / workdir.CONFIG_FILE
    if not config_file.is_file() and not store.holds_network(folder):
        raise CosdaError(f"{folder} holds no run. Give the --workdir of `cosda train` or `adapt`.")
    settings = flatten(load_config(config_file)) if config_file.is_file() else {}
    if not (settings.get("data.val") and (own / workdir.SCORES_FILE).is_file()):
        raise CosdaError(
            f"{folder} has no scores. Run its command again, with --val, until it finishes."
        )
    scores, metrics = _read_scores(own / workdir.SCORES_FILE), read_rows(own / workdir.METRICS_FILE)
    labels = Path(settings["data.pseudo_labels"]).name
    if own.resolve().name == store.STAGE_FOLDERS[1] and labels == workdir.LABELS_FOLDER:
        settings["data.pseudo_labels"] = OWN_LABELS
    if is_control:
        settings["network"] = "control"
    # The auto recipe's method has changed under the same settings. Its older scores lack this key.
    if config_file.with_name(workdir.STAGES_FILE).exists() and "label_pixels" not in scores:
        settings["auto's method"] = "earlier release"
    step = max((row["step"] for row in metrics if "miou" in row), default=settings["steps"])
    if step < settings["steps"]:
        _log.warning("%s is not finished. Its scores are those of step %d.", folder, step)
        settings["scored at step"] = step
    return Result(folder, settings, scores, metrics)


def _read_scores(path: Path) -> dict[str, Any]:
    scores = files.read_json(path)
    ious, means = (
        scores.get("iou"),
        [scores.get(key) for key in ("miou", "pixel_accuracy", "images")],
    )
    numbers = [*means, *(x or 0 for x in ious.values())] if isinstance(ious, dict) else [None]
    if not all(isinstance(x, int | float) and 0 <= x < float("inf") for x in numbers):
        raise CosdaError(f"{path} is damaged. Delete it, and run that run's command again.")
    return scores
