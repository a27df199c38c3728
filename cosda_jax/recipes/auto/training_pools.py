"""Encodes the tiles that the auto recipe trains on."""

import dataclasses
import functools
import operator

import numpy as np

from cosda_jax.data.prefetch import read_all, spread_over
from cosda_jax.encoded.crops import Crops, Draw, mixture
from cosda_jax.encoded.encoder import Encoder
from cosda_jax.encoded.pools import Encoded, Pool
from cosda_jax.encoded.pseudo_labels import SampledPixels, labelled_shares
from cosda_jax.encoded.stability import MirroredTiles
from cosda_jax.encoded.tiling import Tiling
from cosda_jax.method.looks import LOOKS, Histograms
from cosda_jax.run.inputs import Inputs
from cosda_jax.settings import Settings

_REFERENCES = 32  # target images that looks imitate, in turns
_SAMPLE_SHARE, _FEWEST_SAMPLED = 1 / 9, 6  # of a pool's tiles
# So many labelled target images take half of the labelled crops. Fewer would be learnt by heart.
_HALF_SHARE_IMAGES = 10
_MOST_BANDS = 12  # in a full pool. With more it holds fewer tiles, so its memory grows no further.


class TrainingPools:
    """The encoded source, restyled source and target tiles that crops are drawn from."""

    def __init__(self, settings: Settings, inputs: Inputs, encoder: Encoder) -> None:
        assert inputs.target
        self._settings, self._inputs, self._encoder = settings, inputs, encoder
        tokens = settings.auto.pool_tokens * _MOST_BANDS // max(encoder.spec.channels, _MOST_BANDS)
        self._capacity = encoder.tiles_in(tokens)
        self._sampled = max(round(self._capacity * _SAMPLE_SHARE), _FEWEST_SAMPLED)
        self._source = Tiling(inputs.source, *inputs.source_view)
        self._target = Tiling(inputs.target, *inputs.target_view)
        self.source = self._pool("the source", self._source, 0) if inputs.has_source else None
        self.target = self._pool("the target", self._target, 1)
        self._labelled = None
        if inputs.labelled_target:
            tiling = Tiling(inputs.labelled_target, *inputs.target_view)
            self._labelled = self._pool("the labelled target", tiling, 2)
        self._restyled: dict[str, Pool] = {}
        self._crops: dict[Pool, tuple[int, Crops]] = {}  # of its last round, for both decoders
        self._pixels: SampledPixels | None = None

    def labelled_crops(self, round_: int, look: str = "none") -> Draw | None:
        """Mixes crops of the source, of the source in `look`, and of any labelled target images."""

        def by_class(pool: Pool, round_: int = round_) -> Draw:
            if pool not in self._crops or self._crops[pool][0] != round_:
                size = self._settings.augment.crop_size
                self._crops[pool] = round_, Crops(pool.of_round(round_), size)
            return self._crops[pool][1].by_class

        draw = by_class(self.source) if self.source else None
        if draw and look != "none":  # it teaches colours, which new images would not change
            draw = mixture(draw, by_class(self._in_look(look), round_=0), 0.5)
        if self._labelled:
            count, own = len(self._inputs.labelled_target or ()), by_class(self._labelled)
            draw = mixture(draw, own, count / (count + _HALF_SHARE_IMAGES)) if draw else own
        return draw

    def source_shares(self, round_: int) -> np.ndarray | None:
        """Returns each class's share of the source's labels in that round, if there is a source."""
        classes = len(self._inputs.classes)
        return labelled_shares(self.source.of_round(round_), classes) if self.source else None

    def target_pixels(self, round_: int) -> SampledPixels:
        """Returns that round's target tiles, with the sample that decides their pseudo-labels."""
        tiles, old = self.target.of_round(round_), self._pixels
        if not (
            old and len(tiles) == len(old.target) and all(map(operator.is_, tiles, old.target))
        ):
            old = self._pixels = SampledPixels(self._encoder.spec, tiles)
        return old

    @functools.cached_property
    def target_sample(self) -> MirroredTiles:
        """A few target tiles, on which looks are tried and the result is checked."""
        return self.mirrored_target(times=1)

    def mirrored_target(self, times: int) -> MirroredTiles:
        """Returns up to so many times the usual sample of target tiles, with their mirrors."""
        return MirroredTiles(self._encoder, self.target.first(times * self._sampled))

    def sample_in_look(self, look: str, times: int) -> list[Encoded]:
        """Returns up to so many times the usual sample of source tiles, in that look.

        Every look gets the same images, so the plain source gives no more than a look's pool holds.
        """
        pool = self.source if self.source and look == "none" else self._in_look(look)
        capacity = max(self._capacity // 2, 1)
        count, images = min(times * self._sampled, capacity), self._source.images_in(capacity)
        return [tile for _, tile in pool.first(count, images)]

    def forget_looks(self, but: str) -> None:
        """Frees the tiles of the looks that were tried and not chosen."""
        self._restyled = {name: pool for name, pool in self._restyled.items() if name == but}

    def _in_look(self, name: str) -> Pool:
        """Returns the pool of the source in that look, which holds the plain pool's first half."""
        source, references = self._histograms

        def restyle(index: int, own: np.ndarray) -> np.ndarray:
            reference = references[index % len(references)]
            return LOOKS[name](Histograms(own, reference, source, references.mean(0)))

        if name not in self._restyled:
            tiling = dataclasses.replace(self._source, restyle=restyle)
            self._restyled[name] = self._pool(f"the {name} look", tiling, 0, share=0.5)
        return self._restyled[name]

    @functools.cached_property
    def _histograms(self) -> tuple[np.ndarray, np.ndarray]:
        """The source's mean histogram, and those of a few target images."""

        def of_some(tiling: Tiling) -> np.ndarray:
            indices = spread_over(tiling.dataset, _REFERENCES)
            found = read_all(tiling.histogram, indices, self._inputs.bad_files)
            even = np.full((self._encoder.spec.channels, 256), 1 / 256)
            return np.array([own for own in found if own.any()] or [even])

        return of_some(self._source).mean(0), of_some(self._target)

    def _pool(self, name: str, tiling: Tiling, stream: int, share: float = 1) -> Pool:
        settings, capacity = self._settings, max(int(self._capacity * share), 1)
        reading = self._encoder, self._inputs.bad_files, settings.data.workers
        return Pool(name, tiling, capacity, (settings.seed, stream), *reading)
