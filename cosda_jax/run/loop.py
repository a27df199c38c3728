"""The training loop: resume, step, log, save, validate, report."""

import contextlib
import dataclasses
import functools
import logging
import os
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np
from ml_collections import ConfigDict

from cosda_jax import devices, files
from cosda_jax.config import resolve
from cosda_jax.data.bad_files import BadFileError, BadFiles
from cosda_jax.data.feeding.batches import Batch
from cosda_jax.errors import CosdaError, some
from cosda_jax.evaluation.evaluate import evaluate_network
from cosda_jax.evaluation.scores import Scores
from cosda_jax.evaluation.segmenter import Segmenter
from cosda_jax.models.networks import Arrays
from cosda_jax.models.spec import NetworkSpec
from cosda_jax.report.summary import COUNTED, SHOWN, Report, examples_of
from cosda_jax.run import interrupts, workdir
from cosda_jax.run.checkpoints import from_checkpoint, to_checkpoint
from cosda_jax.run.idle_settings import own_keys, warn_of_idle_settings
from cosda_jax.run.inputs import Inputs, make_batches, open_inputs
from cosda_jax.run.logs import Progress, RunLog
from cosda_jax.run.memory_advice import memory_advice
from cosda_jax.run.start import network_spec, starting_network
from cosda_jax.settings import Settings
from cosda_jax.step.algorithm import jit_step, seed_key
from cosda_jax.step.state import TrainState, initial_state
from cosda_jax.weights import store

_log = logging.getLogger(__name__)


def train(config: ConfigDict, workdir: str | os.PathLike[str]) -> dict | None:
    """Train in `workdir`, or resume the run that is there.

    Returns the last checkpoint's scores on `config.data.val`, as `cosda evaluate` writes them,
    or None without such a set.
    """
    settings = resolve(config)
    warn_of_idle_settings(settings, own_keys(settings), in_stages=False)
    scores = train_run(settings, Path(workdir))
    return scores.as_json() if scores else None


def train_run(settings: Settings, folder: Path, inputs: Inputs | None = None) -> Scores | None:
    if settings.auto.enabled:
        raise CosdaError("The auto recipe has several stages. Run `cosda adapt --config auto`.")
    inputs = inputs or open_inputs(settings, workdir.recorded_data(folder))
    advice = memory_advice(settings)
    with devices.advice_if_out_of_memory(advice), workdir.claimed(folder, "cosda train"):
        workdir.check_resumable(folder, settings, inputs.fingerprint())
        run = _Run(settings, inputs, folder)
        with contextlib.closing(run.log):
            return run.finish()


class _Run:
    def __init__(self, settings: Settings, inputs: Inputs, folder: Path) -> None:
        self.settings, self.inputs, self.folder = settings, inputs, folder
        self.mesh = devices.training_mesh(settings.batch_size)
        self.spec, state = _first_state(settings, inputs, folder)
        self.step = self.saved_step = int(state.step)
        self.skipped_steps = int(state.skipped_steps)
        self.state: TrainState = devices.place(state, devices.replicated(self.mesh))
        self.batches = make_batches(settings, inputs)
        if devices.sum_over_processes(self.step) != self.step * jax.process_count():
            raise CosdaError(
                f"The hosts read different checkpoints. Check that all share {folder}."
            )
        if devices.is_lead():
            workdir.record(folder, settings, inputs.fingerprint())
            workdir.set_aside_after(folder, self.step)
        self.step_program = functools.cache(
            functools.partial(jit_step, settings, self.spec, self.mesh)
        )
        self.log = RunLog(folder, self.step)
        self.report: Report | None = None

    def finish(self) -> Scores | None:
        settings = self.settings
        if 0 < self.step < settings.steps and self._is_due(settings.eval_every):
            self._validate_and_report()  # the last attempt may have stopped during this one
        batches = self.batches.over(
            range(self.step, settings.steps),
            settings.data.workers,
            jax.process_index(),
            jax.process_count(),
        )
        progress = Progress(self.step, settings.steps)
        with contextlib.closing(batches), contextlib.closing(progress):
            while self.step < settings.steps:
                self._train_until_validation(batches, progress)
                if self.step < settings.steps:
                    self._validate_and_report()
        scores = self._validate_and_report()
        self.inputs.bad_files.summarize()
        if best := self.log.best():
            means = (f"{name} {value:.2f}" for name, value in best.items() if "miou" in name)
            _log.info("Best validation, at step %d: %s", best["step"], ", ".join(means))
        devices.wait_for_processes()
        return scores

    def _train_until_validation(self, batches: Iterator[Batch], progress: Progress) -> None:
        settings, stop = self.settings, interrupts.StopRequest()
        key = devices.place(seed_key(settings.seed), devices.replicated(self.mesh))
        metrics: Arrays = {}
        teacher = settings.teacher
        waiting_steps = int(teacher.wait_share * settings.steps) if teacher.enabled else 0
        with interrupts.deferred(stop):
            while True:
                batch, previous = self._next_batch(batches), metrics
                if 0 < self.step == waiting_steps:
                    _log.info("Compiling again: from here on, the teacher labels the target.")
                    progress.expect_compilation(self.step)
                train_step = self.step_program(self.step < waiting_steps)
                self.state, metrics = train_step(self.state, batch, key)
                # Stay one step ahead of the device, no more, so that a signal is acted on soon.
                jax.block_until_ready(previous)
                self.step += 1
                progress.advance(self.step)
                validates = self._is_due(settings.eval_every)
                logs = validates or self._is_due(settings.log_every)
                if logs:
                    self._write_log(metrics, progress)
                if self._is_due(settings.checkpoint_every):
                    self._save()
                if stop.is_agreed(logs) or validates:
                    self._save()
                    break
        if stop.is_agreed(at_log_line=True):
            _log.warning("Saved step %d. The same command resumes.", self.step)
            stop.honor()

    def _is_due(self, every: int) -> bool:
        return self.step % every == 0 or self.step == self.settings.steps

    def _next_batch(self, batches: Iterator[Batch]) -> Batch:
        try:
            return devices.place(next(batches), devices.batch_sharded(self.mesh))
        except BadFileError:
            self._save()
            raise

    def _write_log(self, metrics: Arrays, progress: Progress) -> None:
        values = {name: float(value) for name, value in jax.device_get(metrics).items()}
        skipped = self._count_skipped()
        self.log.add(self.step, values | {"skipped_steps": skipped})
        progress.show(self.step, values)

    def _count_skipped(self) -> int:
        skipped, in_a_row = int(self.state.skipped_steps), int(self.state.skipped_in_a_row)
        if in_a_row >= min(self.settings.max_bad_steps, self.settings.steps):
            first = self.step - in_a_row
            raise CosdaError(
                f"The loss or gradient has not been finite since step {first + 1}, which read "
                f"{some(self.batches.names_at(first), 8)}. Those steps changed no weights. Check "
                "these images and --init, or start again with a lower optimizer.learning_rate."
            )
        if skipped > self.skipped_steps:
            _log.warning("Skipped %d non-finite steps by step %d.", skipped, self.step)
        self.skipped_steps = skipped
        return skipped

    def _save(self) -> None:
        if self.step == self.saved_step:
            return
        self._count_skipped()
        if devices.is_lead():
            checkpoint = to_checkpoint(self.state, self.spec)
            if not all(np.isfinite(array).all() for array in checkpoint.group("model/").values()):
                raise CosdaError(
                    f"The weights overflowed by step {self.step}, and were not saved. Start again "
                    "with a lower optimizer.learning_rate."
                )
            store.save(store.step_folder(self.folder, self.step), checkpoint)
            self._prune()
        self.saved_step = self.step

    def _make_report(self) -> Report:
        """Every process must call this: they share the scoring of the baseline."""
        inputs, folder, own = self.inputs, self.folder.resolve(), self.mesh.local_devices
        shown = examples_of(inputs.val or inputs.target or inputs.source, SHOWN, self.spec.scale)
        counted = examples_of(inputs.target, COUNTED, self.spec.scale) if inputs.target else []
        other = inputs.baseline
        baseline = other.outcome(self.settings.data, inputs.val, shown, own) if other else None
        is_stage = folder.name in store.STAGE_FOLDERS
        title = f"{folder.parent.name}/{folder.name}" if is_stage else folder.name
        config = workdir.with_absolute_paths(self.settings)
        return Report(
            title, self.settings, config, shown, baseline, own, inputs.source_counts, counted
        )

    def _validate_and_report(self) -> Scores | None:
        scores = self._validate()
        self.report = self.report or self._make_report()
        if devices.is_lead():
            checkpoint = to_checkpoint(self.state, self.spec)
            text = self.report.render(checkpoint, scores, self.log.rows, self.log.best())
            files.write_text(self.folder / workdir.REPORT_FILE, text)
            _log.info("Report: %s", self.folder / workdir.REPORT_FILE)
        return scores

    def _prune(self) -> None:
        workdir.prune(self.folder, self.settings.keep_checkpoints, self.log.best().get("step"))

    def _validate(self) -> Scores | None:
        if self.inputs.val is None:
            return None
        data = self.settings.data
        arrays = jax.device_get(self.state.teacher or self.state.model)
        segmenter = Segmenter(self.spec, arrays, self.mesh.local_devices)
        bad_files = BadFiles(data.skip_bad_files)
        scores = evaluate_network(segmenter, self.inputs.val, bad_files, data.workers)
        subsets = {name: value for name, value in scores.subset_mious.items() if value is not None}
        self.log.add(
            self.step, {"miou": scores.miou, **subsets, "pixel_accuracy": scores.pixel_accuracy}
        )
        _log.info("Step %d: mIoU %.2f", self.step, scores.miou)
        if devices.is_lead():
            files.write_json(self.folder / workdir.SCORES_FILE, scores.as_json())
            self._prune()
        return scores


def _first_state(
    settings: Settings, inputs: Inputs, folder: Path
) -> tuple[NetworkSpec, TrainState]:
    if not store.step_folders(folder):
        spec = network_spec(settings, inputs.classes, inputs.target_view.size)
        spec = dataclasses.replace(spec, contrast=inputs.contrast, scale=inputs.target_view.scale)
        spec = dataclasses.replace(spec, bands=inputs.bands)
        spec, model = starting_network(settings, spec, folder)
        return spec, initial_state(settings, spec, model)
    checkpoint = store.read_newest(folder)
    if checkpoint.step > settings.steps:
        raise CosdaError(
            f"{folder} has already reached step {checkpoint.step}, past steps={settings.steps}. "
            "Raise steps, or choose another --workdir."
        )
    _log.info("Resuming %s from step %d.", folder, checkpoint.step)
    return checkpoint.spec, from_checkpoint(checkpoint, settings)
