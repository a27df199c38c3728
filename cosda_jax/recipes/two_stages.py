"""The paper's recipe: train, pseudo-label the target, and train again from the initial weights."""

import dataclasses
import logging
from pathlib import Path

from cosda_jax import devices, files
from cosda_jax.data.bad_files import BadFiles
from cosda_jax.errors import CosdaError
from cosda_jax.inference.segmenter import load_segmenter
from cosda_jax.outputs.labelling import write_pseudo_labels
from cosda_jax.recipes.one_stage import train_run
from cosda_jax.run import workdir
from cosda_jax.run.inputs import open_inputs
from cosda_jax.scoring.scores import Scores
from cosda_jax.settings import Settings
from cosda_jax.weights import store

_log = logging.getLogger(__name__)


def adapt_run(settings: Settings, folder: Path) -> Scores | None:
    """Runs both stages in `folder`, or goes on with the one reached. Returns the last scores."""
    inputs = open_inputs(settings, folder)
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
