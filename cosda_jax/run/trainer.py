"""The one training loop, which logs, saves, guards against non-finite steps and heeds signals."""

import contextlib
import logging
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from cosda_jax import devices
from cosda_jax.data.bad_files import BadFileError
from cosda_jax.errors import CosdaError, some
from cosda_jax.migrations import checkpoints as migrate
from cosda_jax.models.networks import Arrays
from cosda_jax.models.spec import NetworkSpec
from cosda_jax.pace import FULL, Pace
from cosda_jax.run import interrupts, workdir
from cosda_jax.run.inputs import Inputs
from cosda_jax.run.logs import Progress, RunLog
from cosda_jax.run.start import starting_network
from cosda_jax.run_folder import RunFolder
from cosda_jax.settings import Settings
from cosda_jax.step.program import seed_key
from cosda_jax.step.state import TrainState, abstract_state, initial_state
from cosda_jax.weights import store

_log = logging.getLogger(__name__)


class Trainer:
    """Holds a training state on the devices, with the folder of its checkpoints and logs."""

    def __init__(
        self, settings: Settings, folder: Path, mesh: Mesh, spec: NetworkSpec, state: TrainState
    ) -> None:
        self.settings, self.folder, self.mesh, self.spec = settings, folder, mesh, spec
        self.step = self._saved_step = int(state.step)
        self._skipped_steps = int(state.skipped_steps)
        self.state: TrainState = devices.place(state, devices.replicated(mesh))
        self.pace: Pace = FULL
        self.shows_progress = True
        # A recipe may set this, so that an error can name the images that a step read.
        self.names_at: Callable[[int], Sequence[str]] | None = None
        if devices.sum_over_processes(self.step) != self.step * jax.process_count():
            raise CosdaError(
                f"The hosts read different checkpoints. Check that all share {folder}."
            )
        if devices.is_lead():
            folder.mkdir(exist_ok=True)
            workdir.set_aside_after(folder, self.step)
        self.log = RunLog(folder, self.step)

    def train(self, program: Callable, batches: Iterator[Any], end: int) -> None:
        """Runs `program`, a step from `jit_guarded`, on each batch until step `end`, and saves.

        A signal lets the current step finish and be saved before it ends the process.
        """
        settings = self.settings
        seed = devices.place(seed_key(settings.seed), devices.replicated(self.mesh))
        self.progress = Progress(self.step, settings.steps, self.shows_progress)
        metrics: Arrays = {}
        with contextlib.closing(self.progress), interrupts.StopRequest() as stop:
            while self.step < end:
                batch, previous = self._next_batch(batches), metrics
                self.state, metrics = program(self.state, batch, seed)
                # Stay one step ahead of the device, no more, so that a signal is acted on soon.
                jax.block_until_ready(previous)
                self.step += 1
                self.pace.after_step(self, end)
                self.progress.advance(self.step)
                if logs := self.step == end or self.step % settings.log_every == 0:
                    values = {name: float(x) for name, x in jax.device_get(metrics).items()}
                    self.log.add(self.step, values | {"skipped_steps": self._count_skipped()})
                    self.progress.show(self.step, values)
                if self.step % settings.checkpoint_every == 0 and self.pace is FULL:
                    self.save()
                if stop.is_agreed(logs):
                    break
            self.save()
        if stop.is_agreed(at_log_line=True):
            _log.warning("Saved step %d of %s. The same command resumes.", self.step, self.folder)
            stop.honor()

    def checkpoint(self) -> store.Checkpoint:
        """Returns the state's arrays by their paths, for `save`. A recipe may add its own."""
        arrays = {name: np.asarray(x) for name, x in _named(jax.device_get(self.state)).items()}
        return store.Checkpoint(self.spec, arrays, step=int(arrays["step"]))

    def save(self) -> None:
        """Writes a checkpoint of this step, unless there is one."""
        if self.step == self._saved_step:
            return
        self._count_skipped()
        checkpoint = self.checkpoint()
        if not all(np.isfinite(array).all() for array in checkpoint.group("model/").values()):
            raise CosdaError(
                f"The weights overflowed by step {self.step}, and were not saved. Start again "
                "with a lower optimizer.learning_rate."
            )
        if devices.is_lead():
            store.save(store.step_folder(self.folder, self.step), checkpoint)
            self.prune()
        self._saved_step = self.step

    def prune(self) -> None:
        """Removes all checkpoints but the newest few and the best."""
        workdir.prune(self.folder, self.settings.keep_checkpoints, self.log.best().get("step"))

    def _next_batch(self, batches: Iterator[Any]) -> Any:
        try:
            return devices.place(next(batches), devices.batch_sharded(self.mesh))
        except BadFileError:
            self.save()
            raise

    def _count_skipped(self) -> int:
        """Counts the non-finite steps so far, and stops the run after too many in a row."""
        skipped, in_a_row = int(self.state.skipped_steps), int(self.state.skipped_in_a_row)
        if in_a_row >= min(self.settings.max_bad_steps, self.settings.steps):
            first = self.step - in_a_row
            read = f", which read {some(self.names_at(first), 8)}" if self.names_at else ""
            raise CosdaError(
                f"The loss or gradient has not been finite since step {first + 1}{read}. Those "
                "steps changed no weights. Check the images and --init, or start again with a "
                "lower optimizer.learning_rate."
            )
        if skipped > self._skipped_steps:
            _log.warning("Skipped %d non-finite steps by step %d.", skipped, self.step)
        self._skipped_steps = skipped
        return skipped


def waiting_steps(settings: Settings) -> int:
    """Returns how many of the first steps do without the teacher, and so are another program."""
    return int(settings.teacher.wait_share * settings.steps) if settings.teacher.enabled else 0


@contextlib.contextmanager
def open_trainer(
    settings: Settings, inputs: Inputs, folder: Path, command: str
) -> Iterator[Trainer]:
    """Claims `folder` for `command`, and starts or resumes the training of a whole network."""
    with workdir.claimed(folder, command):
        workdir.check_resumable(folder, settings, inputs.plan)
        mesh = devices.training_mesh(settings.batch_size)
        trainer = Trainer(settings, folder, mesh, *_first_state(settings, inputs, folder))
        trainer.pace = inputs.source.pace
        workdir.record(folder, settings, inputs.plan)
        to_come = 2 if RunFolder(folder).stage_number == 1 else 1
        workdir.require_room(settings, folder, trainer.state, trainer.step, trainers=to_come)
        yield trainer
        inputs.bad_files.summarize()
        devices.wait_for_processes()


def _first_state(
    settings: Settings, inputs: Inputs, folder: Path
) -> tuple[NetworkSpec, TrainState]:
    if not store.step_folders(folder):
        spec, model = starting_network(settings, inputs.new_spec(settings), folder)
        return spec, initial_state(settings, spec, model)
    checkpoint = store.read_newest(folder)
    _log.info("Resuming %s from step %d.", folder, checkpoint.step)
    return checkpoint.spec, filled(abstract_state(settings, checkpoint.spec), checkpoint)


def filled(abstract: TrainState, checkpoint: store.Checkpoint) -> TrainState:
    """Fills a state of the right shapes with a checkpoint's arrays."""
    expected, stored = _named(abstract), migrate.state(checkpoint.arrays, np.zeros((), np.int32))
    if unfit := [n for n, x in expected.items() if n not in stored or stored[n].shape != x.shape]:
        raise CosdaError(
            f"The checkpoint does not fit this config at {some(unfit, 3)}. Use the config it was "
            "trained with, or pass it as --init to a run in another work directory."
        )
    return jax.tree.unflatten(jax.tree.structure(abstract), [stored[name] for name in expected])


def _named(state: Any) -> dict[str, Any]:
    return {
        jax.tree_util.keystr(path, simple=True, separator="/"): leaf
        for path, leaf in jax.tree.leaves_with_path(state)
    }
