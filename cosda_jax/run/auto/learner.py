"""One decoder in training, with its own folder of checkpoints and logs."""

import contextlib
import dataclasses
import logging
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from cosda_jax import devices
from cosda_jax.data.prefetch import prefetched
from cosda_jax.errors import CosdaError
from cosda_jax.evaluation.decoders import Encoder
from cosda_jax.models.networks import Arrays
from cosda_jax.run import interrupts, workdir
from cosda_jax.run.auto.crops import Draw, pasted
from cosda_jax.run.checkpoints import filled, to_checkpoint
from cosda_jax.run.logs import Progress, RunLog
from cosda_jax.settings import Settings
from cosda_jax.step import optimizers
from cosda_jax.step.algorithm import seed_key
from cosda_jax.step.decoder import initial_decoder_state, jit_decoder_step
from cosda_jax.weights import store

_ROUND_RATE = 0.5  # of the base rate: a round refines, and should not start over

_log = logging.getLogger(__name__)


class Stage(NamedTuple):
    round: int  # 0 before any pseudo-label
    start: int
    end: int


class Learner:
    def __init__(
        self,
        settings: Settings,
        encoder: Encoder,
        mesh: Mesh,
        folder: Path,
        start: store.Checkpoint,
    ) -> None:
        self._settings, self._encoder, self._mesh, self.folder = settings, encoder, mesh, folder
        self.spec = encoder.spec
        head = {name: x for name, x in start.network_arrays.items() if name not in encoder.arrays}
        state = initial_decoder_state(settings, encoder.spec, head)
        state = filled(state, start) if start.step else state
        self._state = devices.place(state, devices.replicated(mesh))
        self.step = start.step
        self.stages: list[Arrays] = []  # the decoder at the end of each
        while ended := start.group(f"stages/{len(self.stages)}/"):
            self.stages.append(ended)
        if devices.sum_over_processes(self.step) != self.step * jax.process_count():
            raise CosdaError(
                f"The hosts read different checkpoints. Check that all share {folder}."
            )
        if devices.is_lead():
            folder.mkdir(exist_ok=True)
            workdir.set_aside_after(folder, self.step)
        self.log = RunLog(folder, self.step)

    def train(self, stage: Stage, first: Draw, second: Draw, with_cosine: bool = False) -> None:
        """To the stage's end, on crops of which `first` gives half, and `second` the rest."""
        settings, mesh, stop = self._settings, self._mesh, interrupts.StopRequest()
        program = jit_decoder_step(settings, self.spec, mesh, with_cosine)
        length, steps = stage.end - stage.start, range(self.step, stage.end)
        schedule = optimizers.rate_factor(dataclasses.replace(settings, steps=length))
        factors = np.broadcast_to(schedule(np.arange(length)), length).astype(np.float32)
        factors *= _ROUND_RATE if stage.round else 1
        draws = first, pasted(second, first)
        batches = prefetched(lambda step: self._batch(step, draws), steps, workers=1)
        key, progress = seed_key(settings.seed), Progress(self.step, settings.steps)
        metrics: Arrays = {}
        with contextlib.closing(batches), contextlib.closing(progress), interrupts.deferred(stop):
            for batch in batches:
                previous, crops = metrics, devices.place(batch, devices.batch_sharded(mesh))
                factor = factors[self.step - stage.start]
                self._state, metrics = program(self._state, crops, key, factor)
                # Stay one step ahead of the device, no more, so that a signal is acted on soon.
                jax.block_until_ready(previous)
                self.step += 1
                progress.advance(self.step)
                if ends := self.step == stage.end:
                    self.stages.append(jax.tree.map(np.array, self._state.model))
                if logs := ends or self.step % settings.log_every == 0:
                    values = {name: float(x) for name, x in jax.device_get(metrics).items()}
                    self.log.add(self.step, values)
                    progress.show(self.step, values)
                stops = stop.is_agreed(logs)
                if ends or stops or self.step % settings.checkpoint_every == 0:
                    self._save()
                if stops:
                    break
        if stop.is_agreed(at_log_line=True):
            _log.warning("Saved step %d of %s. The same command resumes.", self.step, self.folder)
            stop.honor()

    def _batch(self, step: int, draws: Sequence[Draw]) -> tuple[np.ndarray, ...]:
        """This process's share. Each crop has a seed of its own, which the control's has too."""
        share, seed = self._settings.batch_size // jax.process_count(), self._settings.seed
        rows = range(jax.process_index() * share, (jax.process_index() + 1) * share)
        crops = [
            draw(np.random.default_rng((seed, step, row, side)))
            for row in rows
            for side, draw in enumerate(draws)
        ]
        parts = map(np.stack, zip(*crops, strict=True))
        return tuple(part.reshape(share, len(draws), *part.shape[1:]) for part in parts)

    def _save(self) -> None:
        """With the encoder, so that it is an ordinary checkpoint."""
        checkpoint = to_checkpoint(self._state, self.spec)
        if not all(np.isfinite(array).all() for array in checkpoint.group("model/").values()):
            raise CosdaError(
                f"The weights were not finite by step {self.step}, and were not saved. Check "
                "--init, or start again with a lower optimizer.learning_rate."
            )
        if not devices.is_lead():
            return
        groups = {f"stages/{index}": arrays for index, arrays in enumerate(self.stages)}
        groups["model"] = self._encoder.arrays
        more = {f"{group}/{n}": x for group, arrays in groups.items() for n, x in arrays.items()}
        whole = dataclasses.replace(checkpoint, arrays={**checkpoint.arrays, **more})
        store.save(store.step_folder(self.folder, self.step), whole)
        workdir.prune(self.folder, self._settings.keep_checkpoints, None)
