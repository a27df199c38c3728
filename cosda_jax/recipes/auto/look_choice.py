"""Chooses the source's look by what it does on the target, without target labels.

A model that has learnt from the right look predicts the same for a target tile and for its mirror.
Two quick models judge that. A linear probe on the tokens tries every look. It can hardly tell
bright from dark, so the looks that it finds about equal also get a briefly trained decoder.
"""

import logging

import jax
import numpy as np
from jax.sharding import Mesh

from cosda_jax import devices, files
from cosda_jax.encoded.encoder import Encoder
from cosda_jax.method.linear_probe import LinearProbe
from cosda_jax.method.looks import LOOKS
from cosda_jax.recipes.auto.decoder_trainer import DecoderTrainer, quick_decoder
from cosda_jax.recipes.auto.support import CHOSEN_BY_RUN
from cosda_jax.recipes.auto.training_pools import TrainingPools
from cosda_jax.run import workdir
from cosda_jax.settings import Settings

_SHORTLIST = 0.06  # a look whose agreement is this close to the best gets a quick decoder
_NEAR_TIE = 0.02  # a look must beat the plain source's agreement by this much
_QUICK_SHARE = 0.1  # of the run's steps

_log = logging.getLogger(__name__)


def look_of_run(encoder: Encoder, pools: TrainingPools, trainer: DecoderTrainer) -> str:
    """Chooses a look and records it in run.json, or returns that of a run under way."""
    path, stages = (trainer.folder / name for name in (workdir.RUN_FILE, workdir.STAGES_FILE))
    record = files.read_json(path)
    if trainer.step and "look" in record:
        return record["look"]
    if trainer.step == trainer.settings.steps and trainer.settings.auto.look == CHOSEN_BY_RUN:
        # It finished before looks were recorded, and nothing is left to train.
        return "none" if stages.exists() and "labels" in files.read_json(stages) else "unknown"
    look = choose_look(trainer.settings, encoder, pools, trainer.mesh)
    devices.wait_for_processes()
    if devices.is_lead():
        files.write_json(path, files.read_json(path) | {"look": look})
    return look


def choose_look(settings: Settings, encoder: Encoder, pools: TrainingPools, mesh: Mesh) -> str:
    """Returns the look that the settings name, or else the one with the most stable predictions."""
    if not pools.source:
        return "none"
    if settings.auto.look != CHOSEN_BY_RUN:
        return settings.auto.look
    _log.info("Trying each look on a few images.")
    spec, classes = encoder.spec, encoder.spec.classes
    tiles = {look: pools.sample_in_look(look) for look in ("none", *LOOKS)}
    shown = np.unique([tile.label for tile in tiles["none"]])
    judged = [c for c in range(len(classes)) if c in shown and c != classes.background] or [0]

    def by_probe(look: str) -> float:
        tokens, _, labels = map(np.stack, zip(*tiles[look], strict=True))
        probe = LinearProbe.fit(tokens, labels, len(classes))
        found = pools.target_sample.stability(
            lambda tokens, _: probe.predict(tokens, encoder.patch)
        )
        return float(found.agreement[judged].mean())

    def by_decoder(look: str) -> float:
        steps = max(round(_QUICK_SHARE * settings.steps), 1)
        decoder = quick_decoder(settings, spec, mesh, tiles[look], steps)
        return float(pools.target_sample.stability_of(spec, decoder).agreement[judged].mean())

    found = {look: _shared(by_probe(look)) for look in tiles}
    _say("a linear probe", found)
    found = {look: own for look, own in found.items() if own >= max(found.values()) - _SHORTLIST}
    if len(found) > 1:
        second = {look: _shared(by_decoder(look)) for look in found}
        _say("a quick decoder", second)
        found = {look: (found[look] + second[look]) / 2 for look in found}
    look = best_look(found)
    _log.info("Look: %s.", look)
    return look


def best_look(agreements: dict[str, float]) -> str:
    """Returns the look with the highest agreement, but none if that is nearly as good."""
    return max(agreements, key=lambda look: agreements[look] + _NEAR_TIE * (look == "none"))


def _shared(agreement: float) -> float:
    """Averages over the processes, which must all choose alike however their hardware rounds."""
    return float(devices.sum_over_processes(round(agreement * 1e9)) / 1e9 / jax.process_count())


def _say(judge: str, agreements: dict[str, float]) -> None:
    each = ", ".join(f"{look} {own:.2f}" for look, own in agreements.items())
    _log.info("Agreement under mirroring, by %s: %s.", judge, each)
