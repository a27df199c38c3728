"""Trains one decoder, stage by stage, on crops of encoded tiles."""

import dataclasses
import functools
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from cosda_jax import devices
from cosda_jax.encoded.crops import Crops, Draw, cutmix
from cosda_jax.encoded.encoder import Encoder
from cosda_jax.encoded.pools import Encoded, channel_statistics, token_statistics
from cosda_jax.models.heads.light import (
    BAND_STATISTICS,
    CLASS_BIAS,
    COLORS,
    TOKEN_STATISTICS,
    log_ratios,
)
from cosda_jax.models.networks import Arrays, Network, head_part, initial_arrays
from cosda_jax.models.spec import NetworkSpec
from cosda_jax.run.trainer import Trainer, filled
from cosda_jax.settings import Settings
from cosda_jax.step import optimizers
from cosda_jax.step.decoder import fit, initial_decoder_state, jit_decoder_step
from cosda_jax.weights.store import Checkpoint

_ROUND_RATE = 0.5  # of the base rate: a round refines, and should not start over


class Stage(NamedTuple):
    """A span of steps, with the whole schedule of learning rates."""

    round: int  # 0 before any pseudo-label
    start: int
    end: int


class DecoderTrainer(Trainer):
    """Trains a decoder and its averaged weights, which are the ones that predict.

    A checkpoint's `model` is the encoder with the averaged decoder, so that every command takes it
    as it takes any other. Beside it are the `student`, and the average at the end of each stage.
    """

    def __init__(
        self, settings: Settings, encoder: Encoder, mesh: Mesh, folder: Path, start: Checkpoint
    ) -> None:
        head = head_part(start.network_arrays)
        state = initial_decoder_state(settings, encoder.spec, head)
        if start.step:
            stored = filled(dataclasses.replace(state, teacher={}), start)
            student = start.group("student/") or head  # there was not always an average
            state = dataclasses.replace(stored, model=student, teacher=state.teacher)
        super().__init__(settings, folder, mesh, encoder.spec, state)
        self._encoder, self.stages = encoder, list[Arrays]()
        self.initial_weights: Arrays = {}  # saved if set, for a control that has yet to begin
        self.stop = threading.Event()  # by which another thread has it save and stop
        while ended := start.group(f"stages/{len(self.stages)}/"):
            self.stages.append(ended)

    def train_stage(
        self,
        stage: Stage,
        first: Draw,
        second: Draw,
        with_cosine: bool = False,
        final_bias: Callable[[Arrays], np.ndarray] | None = None,
    ) -> None:
        """Trains to the stage's end, on crops of which `first` gives half and `second` the rest.

        `final_bias` is shown the averaged decoder at the end, and says what to add to its logits.
        """
        program = jit_decoder_step(self.settings, self.spec, self.mesh, with_cosine)
        factors, self._stage_end = _rate_factors(self.settings, stage), stage.end

        def step(*arguments: Any) -> Any:
            if self.stop.is_set():
                self.save()
                raise CancelledError
            state, metrics = program(*arguments, factors[self.step - stage.start])
            if final_bias and self.step + 1 == stage.end:
                average = jax.device_get(state.teacher)
                bias = average[CLASS_BIAS] + final_bias(average)
                bias = devices.place({CLASS_BIAS: bias}, devices.replicated(self.mesh))
                state = dataclasses.replace(state, teacher=state.teacher | bias)
            return state, metrics

        # Each batch is drawn while the device makes the step before it.
        steps = range(self.step, stage.end)
        self.train(step, (draw_batch(self.settings, first, second, n) for n in steps), stage.end)

    def skip_stage(self, stage: Stage) -> None:
        """Ends the stage with the decoder as it is, for a run that has no labels to train on."""
        self.step = self._stage_end = stage.end
        step = devices.place(np.int32(stage.end), devices.replicated(self.mesh))
        self.state = dataclasses.replace(self.state, step=step)
        self.save()

    def catch_up_with(self, other: "DecoderTrainer") -> None:
        """Ends a stage with a copy of the state and the log that `other` ended it with."""
        self.step = self._stage_end = other.step
        state = jax.tree.map(np.array, other.state)  # a step uses up the arrays that it is given
        self.state = devices.place(state, devices.replicated(self.mesh))
        self.log.extend(other.log.rows)
        self.save()

    def checkpoint(self) -> Checkpoint:
        own = super().checkpoint()
        average = jax.tree.map(np.array, own.group("teacher/"))
        if self.step == self._stage_end:
            self.stages.append(average)
        groups = {f"stages/{index}": arrays for index, arrays in enumerate(self.stages)}
        groups |= {"model": self._encoder.arrays | average, "student": own.group("model/")}
        groups["start"] = self.initial_weights
        arrays = {name: x for name, x in own.arrays.items() if not name.startswith("teacher/")}
        arrays |= {f"{group}/{n}": x for group, named in groups.items() for n, x in named.items()}
        return dataclasses.replace(own, arrays=arrays)


def new_decoder(spec: NetworkSpec, seed: int, tiles: Sequence[Encoded]) -> Arrays:
    """Draws a decoder's initial weights. It standardises its inputs as they are in `tiles`."""
    head = initial_arrays(Network(spec), seed, "head.")
    if spec.channels > COLORS:
        ratios = [log_ratios(tile.pixels[::4, ::4].astype(np.float32), np) for tile in tiles]
        head |= dict(zip(BAND_STATISTICS, channel_statistics(ratios, 0.05**2), strict=True))
    return head | dict(zip(TOKEN_STATISTICS, token_statistics(tiles), strict=True))


def quick_decoder(
    settings: Settings, spec: NetworkSpec, mesh: Mesh, tiles: Sequence[Encoded], steps: int
) -> Arrays:
    """Trains a decoder on a few tiles, to be used once and never logged or saved."""
    draw = Crops(tiles, settings.augment.crop_size).by_class
    state = initial_decoder_state(settings, spec, new_decoder(spec, settings.seed, tiles))
    program = jit_decoder_step(settings, spec, mesh, with_cosine=False)
    batches = (draw_batch(settings, draw, draw, step) for step in range(steps))
    factors = _rate_factors(settings, Stage(0, 0, steps))
    return fit(program, state, mesh, settings.seed, zip(batches, factors, strict=True)).model


def draw_batch(settings: Settings, first: Draw, second: Draw, step: int) -> tuple[np.ndarray, ...]:
    """Draws this process's crops. Each has a seed of its own, which the control's has too."""
    share, draws = settings.batch_size // jax.process_count(), (first, cutmix(second, first))
    crops = [
        draw(np.random.default_rng((settings.seed, step, row, side)))
        for row in range(jax.process_index() * share, (jax.process_index() + 1) * share)
        for side, draw in enumerate(draws)
    ]
    parts = map(np.stack, zip(*crops, strict=True))
    return tuple(part.reshape(share, len(draws), *part.shape[1:]) for part in parts)


def _rate_factors(settings: Settings, stage: Stage) -> np.ndarray:
    """Returns each step's share of the base rate. Every stage runs the whole schedule."""
    whole = _schedule(dataclasses.replace(settings, steps=stage.end - stage.start))
    return whole * np.float32(_ROUND_RATE if stage.round else 1)


@functools.lru_cache(4)
def _schedule(settings: Settings) -> np.ndarray:
    factors = jax.jit(optimizers.rate_factor(settings))(np.arange(settings.steps))
    return np.broadcast_to(factors, settings.steps).astype(np.float32)
