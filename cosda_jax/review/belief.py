"""Gathers answers, strokes and masks into one dictionary, and spreads that over the pool."""

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from cosda_jax.answers.strokes import Spot, Stroke
from cosda_jax.classes import IGNORE, Classes
from cosda_jax.encoded.pools import Encoded
from cosda_jax.method import spreading
from cosda_jax.review.teaching_pool import TeachingPool, joined

# The dictionary's fit takes cubic time, so each kind of lesson gives it a bounded sample.
MOST_ANSWERS, _MASK_ENTRIES, _STROKE_ENTRIES, _MOST_OF_A_STROKE = 1500, 400, 600, 24
_ENOUGH_TO_JUDGE = 50  # answers, for the control to count as much as the adapted model
_MODEL_VOTES = 10  # that its say on the classes' shares is worth
_RULED_OUT = -100.0


class Lessons(NamedTuple):
    """All that there is to learn from."""

    classes: Classes
    answers: Mapping[Spot, int]
    unasked: Collection[Spot]  # the answers that are the user's own points
    strokes: Mapping[Stroke, Sequence[Spot]]  # each with random pixels of it
    masks: Sequence[Encoded]


class Belief(NamedTuple):
    """What the models and the lessons together say of the pool."""

    lessons: Lessons
    spread: spreading.Spread
    scores: np.ndarray  # [N, C], of the sampled pixels
    offsets: np.ndarray  # [C], that favour IoU
    biases: np.ndarray  # [C], for the classes' shares; they rule out those that were never named


def believe(pool: TeachingPool, lessons: Lessons, seed: int) -> Belief:
    """Fits the spread. The same lessons give the same belief."""
    rng = np.random.default_rng(seed)
    points, votes, is_own = _entries(rng, pool, lessons)
    chosen, known = votes[is_own].sum(), _MODEL_VOTES if pool.models else 0
    # A few answers cannot show that the control is the worse model, so it has less say then.
    # Before the first, both count alike, so that their disputes are asked.
    unsure = list(lessons.answers.values()).count(IGNORE)
    judges = votes.sum() + unsure or _ENOUGH_TO_JUDGE
    trust = np.array([1, min(judges / _ENOUGH_TO_JUDGE, 1)])[: len(pool.models)]
    if pool.models and chosen:
        said = points.pixels.log_probabilities[:, 0].argmax(1)
        of_sample = pool.sample.log_probabilities[:, 0].argmax(1)
        picks = spreading.anchors(rng, said[is_own], votes[is_own], of_sample)
        points = joined([points, pool.points_of(picks)])
        votes = np.vstack([votes, np.eye(votes.shape[1])[of_sample[picks]]])
    spread = spreading.fit_spread(points.units, points.pixels, votes, trust)
    scores = spreading.pixel_scores(spread.factors, spread.pixel_weights, pool.sample)
    scores += pool.at_sample(np.stack([spread.shifts(units) for units in pool.units]))
    biases = spreading.share_biases(scores, votes, chosen, known).astype(np.float32)
    scores += biases
    if not pool.models:
        # Not in the scores, where such a class keeps up the doubt about all that is unfamiliar.
        biases[~votes.any(0)] = _RULED_OUT
    return Belief(lessons, spread, scores, spreading.iou_offsets(scores), biases)


def _entries(rng: np.random.Generator, pool: TeachingPool, lessons: Lessons) -> tuple:
    """Takes the answers, and random pixels of the strokes and the masks as if they were answers.

    Returns their points, their votes [n, C], and whether the user chose each pixel.
    """
    classes, answers, unasked, strokes, masks = lessons
    one_hot = np.eye(len(classes))
    told = sorted(spot for spot, answer in answers.items() if answer != IGNORE)
    told = [told[pick] for pick in sorted(rng.permutation(len(told))[:MOST_ANSWERS])]
    is_own = np.array([spot in unasked for spot in told], bool)
    parts = [(pool.points_at(told), one_hot[[answers[spot] for spot in told]], is_own)]
    each = np.clip(_STROKE_ENTRIES // max(len(strokes), 1), 1, _MOST_OF_A_STROKE)
    for stroke, spots in list(strokes.items())[-_STROKE_ENTRIES:]:
        points = pool.points_at(spots[:each])
        weights = spreading.stroke_weights(points.units)
        parts.append((points, np.outer(weights, one_hot[stroke.answer]), weights > 0))
    for tile in masks[:_MASK_ENTRIES]:
        usable = np.argwhere(tile.label != IGNORE)
        rows, columns = rng.choice(usable, max(_MASK_ENTRIES // len(masks), 1)).T
        votes = one_hot[tile.label[rows, columns]]
        parts.append((pool.points_in(tile, rows, columns), votes, rows < 0))
    return joined(parts)
