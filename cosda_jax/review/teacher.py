"""Teaches a decoder from answers. docs/review.md describes the method for users.

1. Spread the answers over a pool of the target's tiles, by the cosine between tokens.
2. Choose the next spots where the result is unsure.
3. Train the decoder on the result as pseudo-labels, and on the answers themselves.

Learning always starts from the same weights, so the same answers give the same model, and an
answer that is undone leaves no trace.
"""

import dataclasses
import functools
import itertools
import threading
from collections.abc import Callable, Sequence
from typing import NamedTuple

import cachetools
import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import Array

from cosda_jax import devices
from cosda_jax.answers.journal import Answers, Spot
from cosda_jax.answers.strokes import painted_spots
from cosda_jax.classes import IGNORE
from cosda_jax.encoded.crops import Crops, Draw, mixture
from cosda_jax.encoded.pools import Encoded
from cosda_jax.errors import CosdaError
from cosda_jax.method import spots, spreading
from cosda_jax.method.estimates import mean_iou
from cosda_jax.models.networks import Arrays
from cosda_jax.models.resize import resize_centred
from cosda_jax.models.spec import NetworkSpec
from cosda_jax.recipes.auto.decoder_trainer import new_decoder
from cosda_jax.review.belief import MOST_ANSWERS, Belief, Lessons, believe
from cosda_jax.review.blank import with_added
from cosda_jax.review.masks import encode_masks
from cosda_jax.review.reviewed_run import ReviewedRun
from cosda_jax.review.spot_windows import Window
from cosda_jax.review.target import Region
from cosda_jax.review.teaching_pool import TeachingPool
from cosda_jax.step import teaching
from cosda_jax.step.decoder import fit

STEPS, _WARMUP_STEPS, _CROP_PATCHES = 180, 10, 4
_CROPS = 3  # of each kind in a batch: anywhere in the pool, and around the answers
_LEARNING_RATE, _RATE_FROM_NOTHING = 1.5e-3, 5e-3
_SHORTLIST = 2000  # doubtful pixels, among which the most unlike are asked
_DOUBT_POWER = 4
_MARKS_OF_A_STROKE = 3  # about as many answers as the spread takes it for
_CONTROL_MARGIN = 0.02  # of expected IoU, by which the control must lead to be the start
_HALF_SHARE_TILES = 5  # so many tiles with masks give half of the crops


class Learnt(NamedTuple):
    """A taught decoder."""

    start: str  # the model that the answers favour, or "" from nothing
    spec: NetworkSpec
    decoder: Arrays


class Teacher:
    """Chooses spots, and learns from answers, strokes and tiles with masks."""

    def __init__(self, run: ReviewedRun) -> None:
        self._run, self._seed, self._pool = run, run.settings.seed, TeachingPool(run)
        self._untrained = functools.cache(lambda x: new_decoder(x, self._seed, self._pool.tiles))
        keep = cachetools.cached(cachetools.LRUCache(1), lambda *given: repr(given))
        self._mask_tiles = keep(functools.partial(encode_masks, run))
        # The overlay, the spots and the decoder all need the same, from several threads.
        keep = cachetools.cached(cachetools.LRUCache(1), _version, condition=threading.Condition())
        self._belief: Callable[[Answers], Belief] = keep(self._believed)

    def choose(self, answers: Answers, count: int) -> list[Spot]:
        """Returns up to `count` new spots to ask."""
        belief, pool, taken = self._belief(answers), self._pool, answers.taken
        rng = np.random.default_rng((self._seed, len(answers.teaching), len(taken)))
        doubt = spots.doubt(belief.scores + belief.offsets)
        order = spots.weighted_order(rng, doubt**_DOUBT_POWER)
        free = ((spot, index) for index in order if (spot := pool.spot_of(index)) not in taken)
        shortlist = dict(itertools.islice(free, max(_SHORTLIST, 2 * count)))
        points, listed = pool.points_of(list(shortlist.values())), list(shortlist)
        asked = pool.points_at(list(answers.teaching)[-MOST_ANSWERS:])
        picks = spots.most_covering(points.likeness(points), points.likeness(asked), count)
        return [listed[pick] for pick in picks]

    def preview(self, answers: Answers, region: Region) -> np.ndarray:
        """Returns the classes that the lessons spread to in a region, as the network sizes it."""
        labelling = functools.partial(self._likeliest, self._belief(answers))
        return self._pool.windows.stitched(region, labelling)

    def learn(self, answers: Answers) -> Learnt:
        """Trains a decoder, from the model that the answers favour or else from new weights."""
        belief, windows = self._belief(answers), self._pool.windows
        marks, masks = self._marks(belief.lessons), belief.lessons.masks

        @functools.cache
        def labelled(window: Window) -> Encoded:
            return windows[window]._replace(label=self._likeliest(belief, windows[window]))

        # The answers lie where the model is unsure, so all that is around them teaches most.
        near = self._crops(list(map(labelled, marks)) or masks, list(marks.values()))
        draws = [self._crops(list(map(labelled, self._pool.sampled))), near]
        if masks:
            of_masks, share = self._crops(masks), len(masks) / (len(masks) + _HALF_SHARE_TILES)
            draws = [mixture(draw, of_masks, share) for draw in draws]
        return self._trained(belief, draws * _CROPS, STEPS)

    def warm_up(self, answers: Answers) -> None:
        """Compiles, so that the first stroke and the first batch are as quick as later ones."""
        self._likeliest(belief := self._belief(answers), self._pool.tiles[0])
        self._trained(belief, [self._crops(self._pool.tiles)] * 2 * _CROPS, 1)

    def _crops(self, tiles: Sequence[Encoded], marks: Sequence[np.ndarray] = ()) -> Draw:
        """Draws around the tiles' `marks`, or else by their labels. A crop holds both."""
        size = np.minimum(self._run.settings.augment.crop_size, _CROP_PATCHES * self._pool.patch)
        labels = [tile.label for tile in tiles]
        pairs = zip(tiles, marks or np.full_like(labels, IGNORE), strict=True)
        both = [tile._replace(label=np.dstack([tile.label, own])) for tile, own in pairs]
        return Crops(both, size.tolist(), guides=marks or labels).by_class

    def _believed(self, answers: Answers) -> Belief:
        classes = with_added(self._run.base.spec.classes, answers.added)
        strokes = painted_spots(answers.strokes, self._run.target.size)
        masks = self._mask_tiles(classes, answers.masks) if answers.masks else []
        unasked = answers.given.keys() - answers.asked
        lessons = Lessons(classes, answers.teaching, unasked, strokes, masks)
        return believe(self._pool, lessons, self._seed)

    def _favoured(self, belief: Belief) -> str:
        """Names the model to start from, or gives "" from nothing."""
        if not self._pool.models:
            return ""
        probabilities = scipy.special.softmax(belief.scores, 1)
        predicted = self._pool.sample.log_probabilities.argmax(2).T
        iou = np.array([spreading.expected_iou(probabilities, own) for own in predicted])
        means = mean_iou(iou, self._run.base.spec.classes.background)
        return "control" if means[-1] > means[0] + _CONTROL_MARGIN else "adapted"

    def _likeliest(self, belief: Belief, tile: Encoded) -> np.ndarray:
        """Labels a tile, but for its void pixels."""
        spread, pool = belief.spread, self._pool
        shifts = spread.shifts(pool.unit_tokens(tile)) + belief.offsets + belief.biases
        label = _likeliest(spread.factors, spread.pixel_weights, pool.pixels_of(tile), shifts)
        return np.where(tile.label == IGNORE, tile.label, label)

    def _marks(self, lessons: Lessons) -> dict[Window, np.ndarray]:
        """Labels the answered and a few painted pixels in their windows. The rest is void."""
        windows, marked = self._pool.windows, dict[Window, np.ndarray]()
        strokes = lessons.strokes.items()
        marks = [(spot, own.answer) for own, its in strokes for spot in its[:_MARKS_OF_A_STROKE]]
        for spot, answer in [*marks, *sorted(lessons.answers.items())]:
            if answer != IGNORE:
                window, row, column = windows.locate(spot)
                if window not in marked:
                    marked[window] = np.full_like(windows[window].label, IGNORE)
                marked[window][row, column] = answer
        return marked

    def _trained(self, belief: Belief, draws: Sequence[Draw], steps: int) -> Learnt:
        mesh, seed = devices.batch_mesh(jax.local_devices()[:1]), self._seed
        rng, start = np.random.default_rng(seed), self._favoured(belief)
        spec = dataclasses.replace(self._run.base.spec, classes=belief.lessons.classes)
        decoder = self._pool.models[start].decoder if start else self._untrained(spec)
        peak = _LEARNING_RATE if start else _RATE_FROM_NOTHING

        def arguments(done: int) -> tuple:
            crops = tuple(map(np.stack, zip(*(draw(rng)[:3] for draw in draws), strict=True)))
            rate = peak * min((done + 1) / _WARMUP_STEPS, 1 - done / steps)
            return crops, np.float32(rate), belief.offsets

        state = teaching.TEACHING.initial_state(spec, decoder)
        program = teaching.jit_teaching_step(spec, mesh)
        state = fit(program, state, mesh, seed, map(arguments, range(steps)))
        if state.skipped_steps > steps // 2:
            raise CosdaError(f"Teaching failed: the loss of {self._run.workdir} is not finite.")
        return Learnt(start, spec, state.model)


def _version(answers: Answers) -> tuple[str, int]:
    """Changes with any lesson, and with an answer of "can't tell"."""
    return answers.lessons, len(answers.teaching)


@jax.jit
def _likeliest(factors: Array, weights: Array, pixels: spreading.Pixels, shifts: Array) -> Array:
    shifts = resize_centred(shifts[None], *pixels.colors.shape[:2])[0]
    return (shifts + spreading.pixel_scores(factors, weights, pixels)).argmax(-1).astype(jnp.uint8)
