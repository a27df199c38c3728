"""The paper's recipe: train, pseudo-label the target, and train again from the initial weights."""

import dataclasses
import logging
from pathlib import Path

from cosda_jax import devices, files
from cosda_jax.config import replaced
from cosda_jax.data.bad_files import BadFiles
from cosda_jax.errors import CosdaError
from cosda_jax.inference.segmenter import load_segmenter
from cosda_jax.outputs.labelling import write_pseudo_labels
from cosda_jax.pace import FULL, Pace
from cosda_jax.recipes.one_stage import train_run
from cosda_jax.run import workdir
from cosda_jax.run.inputs import open_inputs
from cosda_jax.run_folder import RunFolder
from cosda_jax.scoring.scores import Scores
from cosda_jax.settings import Settings

_log = logging.getLogger(__name__)


def adapt_run(settings: Settings, folder: Path, pace: Pace = FULL) -> Scores | None:
    """Runs both stages in `folder`, or goes on with the one reached. Returns the last scores."""
    inputs = open_inputs(settings, folder, pace=pace)
    if inputs.target is None:
        raise CosdaError("Adapting needs target images. Pass --target KIND:PATH (data.target).")
    run, stage = RunFolder(folder), dataclasses.replace(settings, recipe="one_stage")
    (first, second), labels = run.stages, run.pseudo_labels
    with workdir.claimed(folder, "cosda adapt"):
        workdir.check_resumable(folder, settings, inputs.plan)
        workdir.record(folder, settings, inputs.plan)
        # The labels appear all at once, so they mark the end of the first stage.
        if not labels.exists():
            _log.info("Stage 1 of 2: training in %s", first.path)
            steps = max(round(settings.steps * settings.first_stage_share), 1)
            train_run(dataclasses.replace(stage, steps=steps), first.path, pace, inputs)
            segmenter = load_segmenter(first.path)
            bad_files = BadFiles(settings.data.skip_bad_files)
            _log.info(write_pseudo_labels(segmenter, inputs.target, labels, bad_files))

        _log.info("Stage 2 of 2: training with pseudo-labels in %s", second.path)
        stage = replaced(stage, {"data.pseudo_labels": str(labels)})
        scores = train_run(stage, second.path, pace, inputs.with_pseudo_labels(labels))
        for result in (second.report_file, second.scores_file):
            if devices.is_lead() and result.exists():
                files.write_text(folder / result.name, result.read_text(encoding="utf-8"))
        return scores
