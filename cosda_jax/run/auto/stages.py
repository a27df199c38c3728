"""How a run's steps fall to its stages."""

import itertools
from typing import NamedTuple

from cosda_jax.errors import CosdaError
from cosda_jax.settings import Settings


class Stage(NamedTuple):
    round: int  # 0 before any pseudo-label
    start: int
    end: int
    trains_encoder: bool = False


def stages_of(settings: Settings) -> list[Stage]:
    steps, rounds, share = settings.steps, settings.auto.rounds, settings.auto.encoder_share
    frozen = steps - max(round(steps * share), 1) if share else steps
    first = max(round(frozen * settings.first_stage_share) if rounds else frozen, 1)
    if frozen - first < rounds:
        raise CosdaError(
            f"steps={steps} leaves {max(frozen - first, 0)} for {rounds} rounds. Raise steps, or "
            f"lower {'auto.encoder_share, ' if share else ''}first_stage_share or auto.rounds."
        )
    ends = [first + (frozen - first) * done // max(rounds, 1) for done in range(rounds + 1)]
    stages = [Stage(index, *span) for index, span in enumerate(itertools.pairwise([0, *ends]))]
    return [*stages, Stage(rounds + 1, frozen, steps, trains_encoder=True)] if share else stages
