"""Teaches a decoder from answers. docs/review.md describes the method for users.

1. Spread the answers over a pool of the target's tiles, by the cosine between tokens.
2. Choose the next spots where the result is unsure.
3. Train the decoder on the result as pseudo-labels, and on the answers themselves.

Learning always starts from the run's own weights, so the same answers give the same model, and an
answer that is undone leaves no trace.
"""

import itertools
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import Array

from cosda_jax import devices
from cosda_jax.answers.journal import Spot
from cosda_jax.classes import IGNORE
from cosda_jax.encoded.crops import Crops, Draw, mixture
from cosda_jax.encoded.fitting import fit
from cosda_jax.encoded.pools import Encoded
from cosda_jax.errors import CosdaError
from cosda_jax.method import spots, spreading
from cosda_jax.method.estimates import mean_iou
from cosda_jax.models.networks import Arrays
from cosda_jax.models.resize import resize_centred
from cosda_jax.review.reviewed_run import ReviewedRun
from cosda_jax.review.spot_windows import Window
from cosda_jax.review.teaching_pool import TeachingPool
from cosda_jax.step import teaching

STEPS, _WARMUP_STEPS, _LEARNING_RATE = 160, 10, 1.5e-3
_SHORTLIST = 2000  # doubtful pixels, among which the most unlike are asked
_MOST_ENTRIES, _MASK_ENTRIES = 1500, 400  # of the dictionary, whose fit takes cubic time
_ENOUGH_TO_JUDGE = 50  # answers, for the control to count as much as the adapted model
_CONTROL_MARGIN = 0.02  # of expected IoU, by which the control must lead to be the start
_HALF_SHARE_TILES = 5  # so many tiles with masks give half of the labelled crops


class Lessons(NamedTuple):
    """All that there is to learn from."""

    answers: Mapping[Spot, int]
    unasked: Collection[Spot]  # the answers that are the user's own points
    masks: Sequence[Encoded]


class Belief(NamedTuple):
    """What the models and the answers together say of the pool."""

    spread: spreading.Spread
    shifts: np.ndarray  # [tiles, rows, columns, C], of the tokens
    scores: np.ndarray  # [N, C], of the sampled pixels
    offsets: np.ndarray  # [C], that favour IoU


class Teacher:
    """Chooses spots and learns from their answers, and from tiles with masks."""

    def __init__(self, run: ReviewedRun) -> None:
        self._run, self._spec, self._pool = run, run.adapted.spec, TeachingPool(run)

    def choose(self, lessons: Lessons, taken: Collection[Spot], count: int) -> list[Spot]:
        """Returns up to `count` spots to ask next, none of which is `taken`."""
        belief, pool, answers = self._belief(lessons), self._pool, lessons.answers
        rng = np.random.default_rng((self._run.settings.seed, len(answers), len(taken)))
        order = spots.weighted_order(rng, spots.doubt(belief.scores + belief.offsets) ** 2)
        free = ((spot, index) for index in order if (spot := pool.spot_of(index)) not in taken)
        shortlist = dict(itertools.islice(free, max(_SHORTLIST, 2 * count)))
        units, listed = pool.points_of(list(shortlist.values())).units, list(shortlist)
        asked = pool.points_at(list(answers)[-_MOST_ENTRIES:]).units
        return [listed[pick] for pick in spots.most_covering(units, asked, count)]

    def learn(self, lessons: Lessons) -> tuple[str, Arrays]:
        """Returns the name of the model that the answers favour, and its decoder once taught."""
        belief, (answers, _, masks) = self._belief(lessons), lessons
        start = self._favoured(belief)
        labelled = self._crops(self._pseudo_labelled(belief))
        if masks:
            share = len(masks) / (len(masks) + _HALF_SHARE_TILES)
            labelled = mixture(labelled, self._crops(masks), share)
        answered = self._crops(self._marked(answers) or masks)
        draws = [labelled] * teaching.LABELLED_CROPS + [answered] * teaching.ANSWER_CROPS
        return start, self._trained(self._pool.models[start].decoder, draws, belief.offsets, STEPS)

    def warm_up(self) -> None:
        """Compiles the step, so that the first batch is learnt as quickly as later ones."""
        draws = [self._crops(self._pool.tiles)] * (teaching.LABELLED_CROPS + teaching.ANSWER_CROPS)
        offsets = np.zeros(len(self._spec.classes), np.float32)
        self._trained(self._run.adapted.decoder, draws, offsets, 1)

    def _crops(self, tiles: Sequence[Encoded]) -> Draw:
        return Crops(tiles, self._run.settings.augment.crop_size).by_class

    def _belief(self, lessons: Lessons) -> Belief:
        """Spreads the answers, and random pixels of the masks as if they were answers."""
        rng, pool = np.random.default_rng(self._run.settings.seed), self._pool
        answers, unasked, masks = lessons
        told = sorted(spot for spot, answer in answers.items() if answer != IGNORE)
        told = [told[pick] for pick in sorted(rng.permutation(len(told))[:_MOST_ENTRIES])]
        more, classes = [], [answers[spot] for spot in told]
        for tile in masks[:_MASK_ENTRIES]:
            usable = np.argwhere(tile.label != IGNORE)
            rows, columns = rng.choice(usable, max(_MASK_ENTRIES // len(masks), 1)).T
            more.append(pool.points_in(tile, rows, columns))
            classes += tile.label[rows, columns].tolist()
        # A few answers cannot show that the control is the worse model, so it has less say then.
        # Before the first, both count alike, so that their disputes are asked.
        judges = len(answers) + len(classes) - len(told) or _ENOUGH_TO_JUDGE
        trust = np.array([1, min(judges / _ENOUGH_TO_JUDGE, 1)])[: len(pool.models)]
        if own := [spot for spot in told if spot in unasked]:
            said, of_sample = _said(pool.points_at(own).pixels), _said(pool.sample)
            picks = spreading.anchors(rng, said, np.array([answers[s] for s in own]), of_sample)
            more.append(pool.points_of(picks))
            classes += of_sample[picks].tolist()
        spread = spreading.fit_spread(*pool.points_at(told, more), np.array(classes, int), trust)
        shifts = np.stack([spread.shifts(units) for units in pool.units])
        scores = spreading.pixel_scores(spread.factors, spread.pixel_weights, pool.sample)
        scores += pool.at_sample(shifts)
        return Belief(spread, shifts, scores, spreading.iou_offsets(scores))

    def _favoured(self, belief: Belief) -> str:
        probabilities = scipy.special.softmax(belief.scores, 1)
        predicted = self._pool.sample.log_probabilities.argmax(2).T
        iou = np.array([spreading.expected_iou(probabilities, own) for own in predicted])
        means = mean_iou(iou, self._spec.classes.background)
        return "control" if means[-1] > means[0] + _CONTROL_MARGIN else "adapted"

    def _pseudo_labelled(self, belief: Belief) -> list[Encoded]:
        weights = belief.spread.factors, belief.spread.pixel_weights

        def labelled(tile: Encoded, shifts: np.ndarray) -> Encoded:
            label = _likeliest(*weights, self._pool.pixels_of(tile), shifts + belief.offsets)
            return tile._replace(label=np.where(tile.label == IGNORE, tile.label, label))

        return list(map(labelled, self._pool.tiles, belief.shifts))

    def _marked(self, answers: Mapping[Spot, int]) -> list[Encoded]:
        """Returns the tiles that have answers, with labels that are void elsewhere."""
        tiles, marked = self._pool.windows, dict[Window, Encoded]()
        for spot, answer in sorted(answers.items()):
            if answer != IGNORE:
                window, row, column = tiles.locate(spot)
                if window not in marked:
                    void = np.full_like(tiles[window].label, IGNORE)
                    marked[window] = tiles[window]._replace(label=void)
                marked[window].label[row, column] = answer
        return list(marked.values())

    def _trained(
        self, decoder: Arrays, draws: Sequence[Draw], offsets: np.ndarray, steps: int
    ) -> Arrays:
        mesh, seed = devices.batch_mesh(jax.local_devices()[:1]), self._run.settings.seed
        rng = np.random.default_rng(seed)

        def arguments(done: int) -> tuple:
            crops = tuple(map(np.stack, zip(*(draw(rng)[:3] for draw in draws), strict=True)))
            rate = _LEARNING_RATE * min((done + 1) / _WARMUP_STEPS, 1 - done / steps)
            return crops, np.float32(rate), offsets

        state = teaching.TEACHING.initial_state(self._spec, decoder)
        program = teaching.jit_teaching_step(self._spec, mesh)
        state = fit(program, state, mesh, seed, map(arguments, range(steps)))
        if state.skipped_steps > steps // 2:
            raise CosdaError(f"Teaching failed: the loss of {self._run.workdir} is not finite.")
        return state.model


def _said(pixels: spreading.Pixels) -> np.ndarray:
    """Returns the adapted model's classes."""
    return pixels.log_probabilities[:, 0].argmax(1)


@jax.jit
def _likeliest(factors: Array, weights: Array, pixels: spreading.Pixels, shifts: Array) -> Array:
    shifts = resize_centred(shifts[None], *pixels.colors.shape[:2])[0]
    return (shifts + spreading.pixel_scores(factors, weights, pixels)).argmax(-1).astype(jnp.uint8)
