"""Trains one decoder, stage by stage, on crops of encoded tiles."""

import contextlib
import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from cosda_jax.data.prefetch import prefetched
from cosda_jax.encoded.crops import Draw, cutmix
from cosda_jax.encoded.encoder import Encoder
from cosda_jax.models.networks import Arrays, is_head
from cosda_jax.run.checkpoints import filled
from cosda_jax.run.trainer import Trainer
from cosda_jax.settings import Settings
from cosda_jax.step import optimizers
from cosda_jax.step.decoder import initial_decoder_state, jit_decoder_step
from cosda_jax.weights.store import Checkpoint

_ROUND_RATE = 0.5  # of the base rate: a round refines, and should not start over


class Stage(NamedTuple):
    """A span of steps, with the whole schedule of learning rates."""

    round: int  # 0 before any pseudo-label
    start: int
    end: int


class DecoderTrainer(Trainer):
    """A trainer whose checkpoints also hold the encoder, and the decoder of each ended stage."""

    def __init__(
        self, settings: Settings, encoder: Encoder, mesh: Mesh, folder: Path, start: Checkpoint
    ) -> None:
        head = {name: x for name, x in start.network_arrays.items() if is_head(name)}
        state = initial_decoder_state(settings, encoder.spec, head)
        state = filled(state, start) if start.step else state
        super().__init__(settings, folder, mesh, encoder.spec, state)
        self._encoder, self.stages = encoder, list[Arrays]()
        while ended := start.group(f"stages/{len(self.stages)}/"):
            self.stages.append(ended)

    def train_stage(
        self, stage: Stage, first: Draw, second: Draw, with_cosine: bool = False
    ) -> None:
        """Trains to the stage's end, on crops of which `first` gives half and `second` the rest."""
        program = jit_decoder_step(self.settings, self.spec, self.mesh, with_cosine)
        length, self._stage_end = stage.end - stage.start, stage.end
        schedule = optimizers.rate_factor(dataclasses.replace(self.settings, steps=length))
        factors = np.broadcast_to(schedule(np.arange(length)), length).astype(np.float32)
        factors *= _ROUND_RATE if stage.round else 1

        def step(*arguments: Any) -> Any:
            return program(*arguments, factors[self.step - stage.start])

        draws, steps = (first, cutmix(second, first)), range(self.step, stage.end)
        with contextlib.closing(prefetched(lambda n: self._batch(n, draws), steps, 1)) as batches:
            self.train(step, batches, stage.end)

    def checkpoint(self) -> Checkpoint:
        """Adds the encoder, so that every command takes the checkpoint as it takes any other."""
        own = super().checkpoint()
        if self.step == self._stage_end:
            self.stages.append(jax.tree.map(np.array, own.group("model/")))
        groups = {f"stages/{index}": arrays for index, arrays in enumerate(self.stages)}
        groups["model"] = self._encoder.arrays
        more = {f"{group}/{n}": x for group, arrays in groups.items() for n, x in arrays.items()}
        return dataclasses.replace(own, arrays={**own.arrays, **more})

    def _batch(self, step: int, draws: Sequence[Draw]) -> tuple[np.ndarray, ...]:
        """Draws this process's crops. Each has a seed of its own, which the control's has too."""
        share, seed = self.settings.batch_size // jax.process_count(), self.settings.seed
        rows = range(jax.process_index() * share, (jax.process_index() + 1) * share)
        crops = [
            draw(np.random.default_rng((seed, step, row, side)))
            for row in rows
            for side, draw in enumerate(draws)
        ]
        parts = map(np.stack, zip(*crops, strict=True))
        return tuple(part.reshape(share, len(draws), *part.shape[1:]) for part in parts)
