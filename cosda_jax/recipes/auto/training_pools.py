"""Encodes the tiles that the auto recipe trains on, and chooses the source's look."""

import dataclasses
import functools
import logging

import numpy as np

from cosda_jax.data.feeding.tiles import Tiling
from cosda_jax.data.prefetch import read_all, spread_over
from cosda_jax.encoded.crops import Crops, Draw, mixture
from cosda_jax.encoded.encoder import Encoder
from cosda_jax.encoded.pools import Encoded, Pool
from cosda_jax.method.looks import LOOKS, nearness
from cosda_jax.run.inputs import Inputs
from cosda_jax.settings import Settings

_REFERENCES = 32  # target images that looks imitate, in turns
_PROBE_SHARE, _FEWEST_PROBED = 1 / 12, 4  # of a pool's images, to compare the looks on
# So many labelled target images take half of the labelled crops. Fewer would be learnt by heart.
_HALF_SHARE_IMAGES = 10

_log = logging.getLogger(__name__)


class TrainingPools:
    """The encoded source, restyled source and target tiles that crops are drawn from."""

    def __init__(self, settings: Settings, inputs: Inputs, encoder: Encoder) -> None:
        assert inputs.target
        self._settings, self._inputs, self._encoder = settings, inputs, encoder
        patch, (width, height) = encoder.patch, inputs.target_view.size
        self._capacity = max(settings.auto.pool_tokens * patch**2 // (width * height), 1)
        self._crop = [length // patch for length in settings.augment.crop_size[::-1]]
        self._source = Tiling(inputs.source, *inputs.source_view)
        self._target = Tiling(inputs.target, *inputs.target_view)
        self.source = self._pool("the source", self._source, 0)
        self.target = self._pool("the target", self._target, 1)
        self._labelled = None
        if inputs.labelled_target:
            tiling = Tiling(inputs.labelled_target, *inputs.target_view)
            self._labelled = self._pool("the labelled target", tiling, 2)
        self._restyled: dict[str, Pool] = {}

    def crops_of(self, tiles: list[Encoded]) -> Crops:
        """Returns a sampler of crops from these tiles."""
        return Crops(tiles, self._crop)

    def labelled_crops(self, round_: int, look: str = "none") -> Draw:
        """Mixes crops of the source, of the source in `look`, and of any labelled target images."""
        draw: Draw = self.crops_of(self.source.of_round(round_)).by_class
        if look != "none":
            draw = mixture(draw, self.crops_of(self._in_look(look).of_round(round_)).by_class, 0.5)
        if self._labelled:
            count = len(self._inputs.labelled_target or ())
            share = count / (count + _HALF_SHARE_IMAGES)
            draw = mixture(draw, self.crops_of(self._labelled.of_round(round_)).by_class, share)
        return draw

    @functools.cached_property
    def look(self) -> str:
        """The look that the settings name, or the one whose tokens are nearest the target's."""
        if self._settings.auto.look != "nearest":
            return self._settings.auto.look

        def probe(pool: Pool) -> np.ndarray:
            count = max(
                round(self._source.images_in(self._capacity) * _PROBE_SHARE), _FEWEST_PROBED
            )
            return np.stack([tile.tokens for tile in pool.first(count)])

        target = probe(self.target)
        pools = {"none": self.source} | {name: self._in_look(name) for name in LOOKS}
        near = {name: nearness(probe(pool), target) for name, pool in pools.items()}
        chosen = max(near, key=near.__getitem__)
        each = ", ".join(f"{name} {value:.3f}" for name, value in near.items())
        _log.info("Look: %s. Nearness to the target: %s.", chosen, each)
        return chosen

    def _in_look(self, name: str) -> Pool:
        def restyle(index: int, pixels: np.ndarray) -> np.ndarray:
            return LOOKS[name](pixels, references[index % len(references)])

        if name not in self._restyled:
            references, tiling = (
                self._references,
                dataclasses.replace(self._source, restyle=restyle),
            )
            self._restyled[name] = self._pool(f"the {name} look", tiling, 0, share=0.5)
        return self._restyled[name]

    @functools.cached_property
    def _references(self) -> list[np.ndarray]:
        indices = spread_over(self._target.dataset, _REFERENCES)
        return list(read_all(self._target.thumbnail, indices, self._inputs.bad_files))

    def _pool(self, name: str, tiling: Tiling, stream: int, share: float = 1) -> Pool:
        settings, capacity = self._settings, max(int(self._capacity * share), 1)
        reading = self._encoder, self._inputs.bad_files, settings.data.workers
        return Pool(name, tiling, capacity, (settings.seed, stream), *reading)
