"""The paper's whole recipe: train, pseudo-label, and train again from the initial weights."""

import dataclasses
import logging
import os
from pathlib import Path

from ml_collections import ConfigDict

from cosda_jax import devices, files
from cosda_jax.config import resolve
from cosda_jax.data.bad_files import BadFiles
from cosda_jax.errors import CosdaError
from cosda_jax.evaluation.labelling import write_pseudo_labels
from cosda_jax.evaluation.scores import Scores
from cosda_jax.evaluation.segmenter import load_segmenter
from cosda_jax.run import workdir
from cosda_jax.run.auto.recipe import auto_run
from cosda_jax.run.idle_settings import own_keys, warn_of_idle_settings
from cosda_jax.run.inputs import open_inputs
from cosda_jax.run.loop import train_run
from cosda_jax.settings import Settings
from cosda_jax.weights import store

_log = logging.getLogger(__name__)


def adapt(config: ConfigDict, workdir: str | os.PathLike[str]) -> dict | None:
    """Run every stage in `workdir`, or continue the one reached. Returns what `train` does."""
    settings, folder = resolve(config), Path(workdir)
    warn_of_idle_settings(settings, own_keys(settings), in_stages=True)
    is_auto = settings.auto.enabled
    scores = auto_run(settings, folder).scores if is_auto else adapt_run(settings, folder)
    return scores.as_json() if scores else None


def adapt_run(settings: Settings, folder: Path) -> Scores | None:
    inputs = open_inputs(settings, workdir.recorded_data(folder))
    if inputs.target is None:
        raise CosdaError("Adapting needs target images. Pass --target KIND:PATH (data.target).")
    first, second = (folder / name for name in store.STAGE_FOLDERS)
    labels = folder / workdir.LABELS_FOLDER
    with workdir.claimed(folder, "cosda adapt"):
        # The labels appear all at once, so they mark the end of the first stage.
        if labels.exists():
            workdir.check_resumable(first, settings, inputs.fingerprint())
        else:
            _log.info("Stage 1 of 2: training in %s", first)
            steps = max(round(settings.steps * settings.first_stage_share), 1)
            train_run(dataclasses.replace(settings, steps=steps), first, inputs)
            bad_files = BadFiles(settings.data.skip_bad_files)
            _log.info(write_pseudo_labels(load_segmenter(first), inputs.target, labels, bad_files))

        _log.info("Stage 2 of 2: training with pseudo-labels in %s", second)
        data = dataclasses.replace(settings.data, pseudo_labels=str(labels))
        labelled = inputs.with_pseudo_labels(labels)
        scores = train_run(dataclasses.replace(settings, data=data), second, labelled)
        for name in (workdir.REPORT_FILE, workdir.SCORES_FILE):
            if devices.is_lead() and (second / name).exists():
                files.write_text(folder / name, (second / name).read_text(encoding="utf-8"))
        return scores
