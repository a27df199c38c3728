"""Chooses the source's look by what it does on the target, without target labels.

A model that has learnt from the right look predicts the same for a target tile and for its mirror.
Two quick models judge that. A linear probe on the tokens tries every look, and the looks that it
finds about equal also get a briefly trained decoder, which sees the pixels too.
"""

import logging

import jax
import numpy as np
from jax.sharding import Mesh

from cosda_jax import devices, files
from cosda_jax.encoded.encoder import Encoder
from cosda_jax.encoded.stability import MirroredTiles, Stability
from cosda_jax.encoded.threads import in_two_threads
from cosda_jax.method.linear_probe import LinearProbe
from cosda_jax.method.looks import LOOKS, inverts
from cosda_jax.recipes.auto.decoder_trainer import DecoderTrainer, quick_decoder
from cosda_jax.recipes.auto.support import CHOSEN_BY_RUN
from cosda_jax.recipes.auto.training_pools import TrainingPools
from cosda_jax.run_folder import RunFolder
from cosda_jax.settings import Settings

_SHORTLIST = 0.06  # a look whose agreement is this close to the best gets a quick decoder
# A look must beat the plain source's agreement by this much: with the probe, and in the end.
_PROBE_LEAD, _NEAR_TIE = 0.04, 0.02
_TIMES_IN_DOUBT = 3  # the usual sample
_QUICK_SHARE = 0.1  # of the run's steps

_log = logging.getLogger(__name__)


def look_of_run(encoder: Encoder, pools: TrainingPools, trainer: DecoderTrainer) -> str:
    """Chooses a look and records it in run.json, or returns that of a run under way."""
    run = RunFolder(trainer.folder)
    record, stages = run.record(), run.stage_scores_file
    if trainer.step and "look" in record:
        return record["look"]
    if trainer.step == trainer.settings.steps and trainer.settings.auto.look == CHOSEN_BY_RUN:
        # It finished before looks were recorded, and nothing is left to train.
        return "none" if stages.exists() and "labels" in files.read_json(stages) else "unknown"
    look = choose_look(trainer.settings, encoder, pools, trainer.mesh)
    devices.wait_for_processes()
    if devices.is_lead():
        run.add_to_record({"look": look})
    return look


def choose_look(settings: Settings, encoder: Encoder, pools: TrainingPools, mesh: Mesh) -> str:
    """Returns the look that the settings name, or else the one with the most stable predictions."""
    if not pools.source:
        return "none"
    if settings.auto.look != CHOSEN_BY_RUN:
        return settings.auto.look
    _log.info("Trying each look on a few images.")
    trial = _Trial(encoder, pools, pools.target_sample, times=1)
    found = shortlist(trial.by_probe())
    if len(set(map(inverts, found))) > 1:  # no other choice matters as much
        _log.info("Whether to invert is unclear, so trying more images.")
        trial = _Trial(encoder, pools, pools.mirrored_target(_TIMES_IN_DOUBT), _TIMES_IN_DOUBT)
        found = shortlist(trial.by_probe())
    if len(found) > 1:
        each = in_two_threads if mesh.size == 1 else map  # devices must agree on their order
        agreements = each(lambda look: trial.by_decoder(look, settings, mesh), found)
        second = dict(zip(found, agreements, strict=True))
        _say("a quick decoder", second)
        found = {look: (found[look] + second[look]) / 2 for look in found}
    look = best_look(found)
    _log.info("Look: %s.", look)
    pools.forget_looks(but=look)
    return look


class _Trial:
    """Trains quick models on a sample of the source in each look, and judges them on the target."""

    def __init__(
        self, encoder: Encoder, pools: TrainingPools, target: MirroredTiles, times: int
    ) -> None:
        self._spec, self._patch, self._target = encoder.spec, encoder.patch, target
        self._tiles = {look: pools.sample_in_look(look, times) for look in ("none", *LOOKS)}
        classes, shown = self._spec.classes, np.unique([t.label for t in self._tiles["none"]])
        self._judged = [c for c in range(len(classes)) if c in shown and c != classes.background]

    def by_probe(self) -> dict[str, float]:
        """Returns the agreement of a linear probe for every look."""
        found = {look: self._by_probe(look) for look in self._tiles}
        _say("a linear probe", found)
        return found

    def by_decoder(self, look: str, settings: Settings, mesh: Mesh) -> float:
        """Returns the agreement of a decoder that has briefly learnt from that look."""
        steps = max(round(_QUICK_SHARE * settings.steps), 1)
        decoder = quick_decoder(settings, self._spec, mesh, self._tiles[look], steps)
        return self._agreement(self._target.stability_of(self._spec, decoder))

    def _by_probe(self, look: str) -> float:
        tokens, _, labels = map(np.stack, zip(*(t[:3] for t in self._tiles[look]), strict=True))
        probe = LinearProbe.fit(tokens, labels, len(self._spec.classes))
        return self._agreement(self._target.stability(lambda x, _: probe.predict(x, self._patch)))

    def _agreement(self, stability: Stability) -> float:
        """Averages over classes and processes, which must choose alike however they round."""
        own = float(stability.agreement[self._judged or [0]].mean())
        return float(devices.sum_over_processes(round(own * 1e9)) / 1e9 / jax.process_count())


def shortlist(agreements: dict[str, float]) -> dict[str, float]:
    """Keeps the looks that are about as good as the best, and clearly better than none.

    A quick decoder's agreement varies too much with its seed to bring in a look by itself.
    """
    least = max(agreements.values()) - _SHORTLIST
    return {
        look: own
        for look, own in agreements.items()
        if own >= least and (look == "none" or own > agreements["none"] + _PROBE_LEAD)
    }


def best_look(agreements: dict[str, float]) -> str:
    """Returns the look with the highest agreement, but none if that is nearly as good."""
    return max(agreements, key=lambda look: agreements[look] + _NEAR_TIE * (look == "none"))


def _say(judge: str, agreements: dict[str, float]) -> None:
    each = ", ".join(f"{look} {own:.2f}" for look, own in agreements.items())
    _log.info("Agreement under mirroring, by %s: %s.", judge, each)
