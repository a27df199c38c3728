"""Teaches a decoder from answers. docs/review.md describes the method for users.

1. Spread the answers over a pool of the target's tiles, by the cosine between tokens.
2. Choose the next spots where the result is unsure.
3. Train the decoder on the result as pseudo-labels, and on the answers themselves.

Learning always starts from the run's own weights, so the same answers give the same model, and an
answer that is undone leaves no trace.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import Array
from tqdm import tqdm

from cosda_jax import devices
from cosda_jax.classes import IGNORE
from cosda_jax.encoded.crops import Crops, Draw, mixture
from cosda_jax.encoded.encoder import tile_logits
from cosda_jax.encoded.pools import Encoded, token_statistics
from cosda_jax.errors import CosdaError
from cosda_jax.method import spots, spreading
from cosda_jax.method.estimates import mean_iou
from cosda_jax.models.networks import Arrays
from cosda_jax.models.resize import resize_centred
from cosda_jax.review.reviewed_run import ReviewedRun
from cosda_jax.review.target import Spot
from cosda_jax.review.tiles import Tiles, Window
from cosda_jax.step import teaching
from cosda_jax.step.program import seed_key

STEPS, _WARMUP_STEPS, _LEARNING_RATE = 160, 10, 1.5e-3
_POOL_TOKENS, _FEWEST_TILES, _PIXELS_PER_TOKEN = 2**15, 24, 4
_SHORTLIST = 2000  # doubtful pixels, among which the most unlike are asked
_MOST_ENTRIES, _MASK_ENTRIES = 1500, 400  # of the dictionary, whose fit takes cubic time
_CONTROL_MARGIN = 0.02  # of expected IoU, by which the control must lead to be the start
_HALF_SHARE_TILES = 5  # so many tiles with masks give half of the labelled crops


class Points(NamedTuple):
    """N pixels of tiles, with what the encoder and the models make of them."""

    units: np.ndarray  # [N, k]
    log_probabilities: np.ndarray  # [models, N, C]


class Belief(NamedTuple):
    """What the models and the answers together say of the pool."""

    spread: spreading.Spread
    shifts: np.ndarray  # [tiles, rows, columns, C], of the tokens
    scores: np.ndarray  # [N, C], of the sampled pixels
    offsets: np.ndarray  # [C]


class Teacher:
    """Chooses spots and learns from their answers, on a pool of the target's tiles."""

    def __init__(self, run: ReviewedRun) -> None:
        """Encodes a random sample of the target's windows."""
        self._run, self._spec, encoder = run, run.adapted.spec, run.adapted.encoder
        self._models = {
            name: model
            for name, model in run.models.items()
            if model.spec == self._spec and model.encoder.folder == encoder.folder
        }
        self._decoders = jax.device_put([model.decoder for model in self._models.values()])
        self._tiles, self._patch = Tiles(run.target, encoder), encoder.patch
        self._answered: dict[Spot, Points] = {}

        rng, (width, height) = np.random.default_rng(run.settings.seed), self._spec.input_size
        most = max(_POOL_TOKENS * self._patch**2 // (width * height), _FEWEST_TILES)
        regions, _ = run.target.sample_regions(most, run.settings.seed)
        windows = [window for region in regions for window in self._tiles.windows_of(region)]
        picks = rng.permutation(len(windows))[:most]
        self._windows = [windows[pick] for pick in sorted(picks)]
        encoding = tqdm(self._windows, "Encoding", leave=False, disable=None)
        self._pool = [self._tiles[window] for window in encoding]
        self._mean, self._deviation = token_statistics(self._pool)
        self._units = np.stack([self._unit_tokens(tile.tokens) for tile in self._pool])

        places, said = [], []
        for number, tile in enumerate(self._pool):
            usable = np.flatnonzero(tile.label != IGNORE)
            count = math.ceil(len(usable) * _PIXELS_PER_TOKEN / self._patch**2)
            rows, columns = np.divmod(rng.choice(usable, count, replace=False), width)
            places.append(np.stack([np.full(count, number), rows, columns]))
            said.append(np.asarray(self._log_probabilities(tile))[:, rows, columns])
        self._places, self._said = np.hstack(places), np.concatenate(said, 1)

    def choose(
        self,
        answers: Mapping[Spot, int],
        masks: Sequence[Encoded],
        taken: Collection[Spot],
        count: int,
    ) -> list[Spot]:
        """Returns up to `count` spots to ask next, none of which is `taken`."""
        belief = self._belief(answers, masks)
        rng = np.random.default_rng((self._run.settings.seed, len(answers), len(taken)))
        shortlist: dict[Spot, int] = {}
        for pixel in spots.weighted_order(rng, spots.doubt(belief.scores + belief.offsets) ** 2):
            tile, row, column = self._places[:, pixel]
            if (spot := self._tiles.spot_at(self._windows[tile], row, column)) not in taken:
                shortlist[spot] = pixel
            if len(shortlist) == max(_SHORTLIST, count):
                break
        units = _unit(self._between(self._units, *self._places[:, list(shortlist.values())]))
        listed, asked = list(shortlist), self._points_of(list(answers)).units
        return [listed[pick] for pick in spots.most_covering(units, asked, count)]

    def learn(self, answers: Mapping[Spot, int], masks: Sequence[Encoded]) -> tuple[str, Arrays]:
        """Returns the name of the model that the answers favour, and its decoder once taught."""
        belief = self._belief(answers, masks)
        start = self._favoured(belief)
        patches = [side // self._patch for side in self._run.settings.augment.crop_size[::-1]]
        labelled: Draw = Crops(self._pseudo_labelled(belief), patches).by_class
        if masks:
            share = len(masks) / (len(masks) + _HALF_SHARE_TILES)
            labelled = mixture(labelled, Crops(masks, patches).by_class, share)
        marked = self._marked(answers)
        answered = Crops(marked or masks, patches).by_class
        draws = [labelled] * teaching.LABELLED_CROPS + [answered] * teaching.ANSWER_CROPS
        return start, self._trained(self._models[start].decoder, draws)

    def _belief(self, answers: Mapping[Spot, int], masks: Sequence[Encoded]) -> Belief:
        rng = np.random.default_rng(self._run.settings.seed)
        told = sorted(spot for spot, answer in answers.items() if answer != IGNORE)
        told = [told[pick] for pick in sorted(rng.permutation(len(told))[:_MOST_ENTRIES])]
        parts, classes = [self._points_of(told)], [answers[spot] for spot in told]
        for tile in masks[:_MASK_ENTRIES]:
            usable = np.flatnonzero(tile.label != IGNORE)
            picks = rng.choice(usable, max(_MASK_ENTRIES // len(masks), 1))
            parts.append(self._points(tile, *np.unravel_index(picks, tile.label.shape)))
            classes += tile.label.flat[picks].tolist()
        spread = spreading.fit_spread(*_joined(parts), np.array(classes, int))
        shifts = np.stack([spread.shifts(units) for units in self._units])
        scores = spreading.combined(
            spread.factors, self._said, self._between(shifts, *self._places)
        )
        return Belief(spread, shifts, scores, spreading.iou_offsets(scores))

    def _favoured(self, belief: Belief) -> str:
        probabilities = scipy.special.softmax(belief.scores, 1)
        iou = [spreading.expected_iou(probabilities, own.argmax(1)) for own in self._said]
        means = mean_iou(np.array(iou), self._spec.classes.background)
        return "control" if means[-1] > means[0] + _CONTROL_MARGIN else "adapted"

    def _pseudo_labelled(self, belief: Belief) -> list[Encoded]:
        def labelled(tile: Encoded, shifts: np.ndarray) -> Encoded:
            said = self._log_probabilities(tile)
            label = np.asarray(_likeliest(belief.spread.factors, said, shifts + belief.offsets))
            return tile._replace(label=np.where(tile.label == IGNORE, tile.label, label))

        return list(map(labelled, self._pool, belief.shifts))

    def _marked(self, answers: Mapping[Spot, int]) -> list[Encoded]:
        """Returns the tiles that have answers, with labels that are void elsewhere."""
        labels: dict[Window, np.ndarray] = {}
        for spot, answer in sorted(answers.items()):
            if answer != IGNORE:
                window, row, column = self._tiles.locate(spot)
                blank = np.full_like(self._tiles[window].label, IGNORE)
                labels.setdefault(window, blank)[row, column] = answer
        return [self._tiles[window]._replace(label=label) for window, label in labels.items()]

    def _trained(self, decoder: Arrays, draws: Sequence[Draw]) -> Arrays:
        mesh, seed = devices.batch_mesh(jax.local_devices()[:1]), self._run.settings.seed
        step, key = teaching.jit_teaching_step(self._spec, mesh), seed_key(seed)
        state = teaching.initial_teaching_state(self._spec, decoder)
        state, rng = jax.device_put(state, devices.replicated(mesh)), np.random.default_rng(seed)
        for done in range(STEPS):
            crops = tuple(map(np.stack, zip(*(draw(rng)[:3] for draw in draws), strict=True)))
            rate = _LEARNING_RATE * min((done + 1) / _WARMUP_STEPS, 1 - done / STEPS)
            state, _ = step(state, crops, key, np.float32(rate))
        if state.skipped_steps > STEPS // 2:
            raise CosdaError(f"Teaching failed: the loss of {self._run.workdir} is not finite.")
        return jax.device_get(state.model)

    def _points_of(self, answered: Sequence[Spot]) -> Points:
        """Looks spots up, and decodes each tile once for those that are new."""
        new: dict[Window, list] = {}
        for spot in (spot for spot in answered if spot not in self._answered):
            window, row, column = self._tiles.locate(spot)
            new.setdefault(window, []).append((spot, row, column))
        for window, members in sorted(new.items()):
            own, rows, columns = zip(*members, strict=True)
            units, said = self._points(self._tiles[window], np.array(rows), np.array(columns))
            self._answered |= {spot: Points(units[[i]], said[:, [i]]) for i, spot in enumerate(own)}
        none = Points(self._units[0, 0, :0], self._said[:, :0])
        return _joined([none, *(self._answered[spot] for spot in answered)])

    def _points(self, tile: Encoded, rows: np.ndarray, columns: np.ndarray) -> Points:
        units = self._between(self._unit_tokens(tile.tokens)[None], 0 * rows, rows, columns)
        return Points(_unit(units), np.asarray(self._log_probabilities(tile))[:, rows, columns])

    def _log_probabilities(self, tile: Encoded) -> Array:
        return _floored([tile_logits(self._spec, own, *tile[:2]) for own in self._decoders])

    def _unit_tokens(self, tokens: np.ndarray) -> np.ndarray:
        return _unit((tokens - self._mean) / self._deviation)

    def _between(
        self, grids: np.ndarray, tiles: np.ndarray, rows: np.ndarray, columns: np.ndarray
    ) -> np.ndarray:
        """Interpolates the patches' values [tiles, rows, columns, k] at pixels, as [N, k]."""

        def neighbours(pixels: np.ndarray, count: int) -> list[tuple[np.ndarray, np.ndarray]]:
            place = ((pixels + 0.5) / self._patch - 0.5).clip(0, count - 1)
            low, rest = place.astype(int), (place % 1).astype(np.float32)[:, None]
            return [(low, 1 - rest), (np.minimum(low + 1, count - 1), rest)]

        down, across = neighbours(rows, grids.shape[1]), neighbours(columns, grids.shape[2])
        return np.sum([a * b * grids[tiles, y, x] for y, a in down for x, b in across], 0)


def _joined(parts: Sequence[Points]) -> Points:
    units, said = zip(*parts, strict=True)
    return Points(np.concatenate(units), np.concatenate(said, 1))


def _unit(rows: np.ndarray) -> np.ndarray:
    return rows / (np.linalg.norm(rows, axis=-1, keepdims=True) + 1e-9)


@jax.jit
def _floored(logits: list[Array]) -> Array:
    return jnp.maximum(jax.nn.log_softmax(jnp.stack(logits)), spreading.FLOOR)


@jax.jit
def _likeliest(factors: Array, log_probabilities: Array, shifts: Array) -> Array:
    shifts = resize_centred(shifts[None], *log_probabilities.shape[1:3])[0]
    return spreading.combined(factors, log_probabilities, shifts).argmax(-1).astype(jnp.uint8)
