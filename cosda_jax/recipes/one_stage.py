"""The recipe of `cosda train`: one network is trained, and validated every `eval_every` steps."""

import contextlib
import functools
import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax

from cosda_jax import devices, files
from cosda_jax.data.bad_files import BadFiles
from cosda_jax.inference.segmenter import Segmenter
from cosda_jax.pace import FULL, Pace
from cosda_jax.report.run_report import RunReport
from cosda_jax.run.inputs import Inputs, make_batches, open_inputs
from cosda_jax.run.paths import with_absolute_paths
from cosda_jax.run.trainer import Trainer, open_trainer, waiting_steps
from cosda_jax.run_folder import RunFolder
from cosda_jax.scoring.evaluate import evaluate_network
from cosda_jax.scoring.scores import Scores
from cosda_jax.settings import Settings
from cosda_jax.step.algorithm import jit_step, uses_target

_log = logging.getLogger(__name__)


def train_run(
    settings: Settings, folder: Path, pace: Pace = FULL, inputs: Inputs | None = None
) -> Scores | None:
    """Trains in `folder`, or resumes there. Returns the last scores, if there is a `--val`."""
    inputs = inputs or open_inputs(settings, folder, pace=pace)
    with open_trainer(settings, inputs, folder, "cosda train") as trainer:
        program, batches = _program(trainer), make_batches(settings, inputs)
        report = functools.cache(functools.partial(_make_report, trainer, inputs))
        trainer.names_at, steps, every = batches.names_at, settings.steps, settings.eval_every
        process = jax.process_index(), jax.process_count()
        stream = batches.over(range(trainer.step, steps), settings.data.workers, *process)
        with contextlib.closing(stream):
            # This may start where the last attempt stopped, since it may have been validating.
            ends = *(n for n in range(every, steps, every) if n >= trainer.step), steps
            for end in pace.validations(ends):
                trainer.train(program, stream, end)
                scores = _validate(trainer, inputs)
                _write_report(trainer, report(), scores)
        if (best := trainer.log.best()) and best["step"] != steps:
            means = (f"{name} {value:.2f}" for name, value in best.items() if "miou" in name)
            _log.info("Best validation, at step %d: %s", best["step"], ", ".join(means))
        _log.info("Report: %s", RunFolder(folder).report_file)
    return scores


def memory_advice(settings: Settings) -> str:
    """Names the settings that would make a whole network's step fit into less memory."""
    model, cosine = settings.model, settings.cosine
    flags, lower = [], []
    if not model.remat:
        flags.append("--config.model.remat=true")
    if model.dtype == "float32" and jax.default_backend() != "cpu":  # a CPU widens it again
        flags.append("--config.model.dtype=bfloat16")
    if cosine.keeps_dictionary:
        lower.append("cosine.dict_size")
        flags += ["--config.cosine.dict_dtype=bfloat16"] * (cosine.dict_dtype == "float32")
    if settings.batch_size > jax.device_count():
        lower.append("batch_size")
    if settings.augment.crop_size:
        lower.append("augment.crop_size")
    else:
        lower += ["data.source_size", "data.target_size"][: 1 + uses_target(settings)]
    changes = ", ".join([*flags, f"a lower {' or '.join(lower)}"])
    return f"These settings help: {changes}."


def _program(trainer: Trainer) -> Callable:
    """Returns the step, which is another program for as long as the teacher waits."""
    settings, waiting = trainer.settings, waiting_steps(trainer.settings)
    programs = functools.cache(functools.partial(jit_step, settings, trainer.spec, trainer.mesh))

    def step(*arguments: Any) -> Any:
        if 0 < trainer.step == waiting:
            _log.info("Compiling again: from here on, the teacher labels the target.")
            trainer.progress.expect_compilation(trainer.step)
        return programs(trainer.step < waiting)(*arguments)

    return step


def _validate(trainer: Trainer, inputs: Inputs) -> Scores | None:
    if inputs.val is None:
        return None
    data, arrays = trainer.settings.data, trainer.state.teacher or trainer.state.model
    segmenter = Segmenter(trainer.spec, jax.device_get(arrays), trainer.mesh.local_devices)
    scores = evaluate_network(segmenter, inputs.val, BadFiles(data.skip_bad_files), data.workers)
    subsets = {name: value for name, value in scores.subset_mious.items() if value is not None}
    row = {"miou": scores.miou, **subsets, "pixel_accuracy": scores.pixel_accuracy}
    trainer.log.add(trainer.step, row)
    _log.info("Step %d: mIoU %.2f", trainer.step, scores.miou)
    if devices.is_lead():
        files.write_json(RunFolder(trainer.folder).scores_file, scores.as_json())
        trainer.prune()
    return scores


def _make_report(trainer: Trainer, inputs: Inputs) -> RunReport:
    """Gathers the report's fixed parts. Every process must call it, to help score a baseline."""
    settings, shown = trainer.settings, inputs.val or inputs.target or inputs.source
    sets = shown, inputs.target, inputs.source_counts
    report = RunReport(
        trainer.folder, settings, *sets, trainer.spec.scale, trainer.mesh.local_devices
    )
    if inputs.baseline:
        report.compare_with(inputs.baseline, inputs.val)
    return report


def _write_report(trainer: Trainer, report: RunReport, scores: Scores | None) -> None:
    if devices.is_lead():
        log, config = trainer.log, with_absolute_paths(trainer.settings)
        page = report.render(trainer.checkpoint(), scores, log.rows, log.best(), config)
        files.write_text(RunFolder(trainer.folder).report_file, page)
