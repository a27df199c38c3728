"""A decoder small enough to train in seconds: tokens say what is where, and pixels draw edges."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from flax import nnx
from jax import Array, lax

from cosda_jax.kernels.resampling import resample
from cosda_jax.kernels.scheduling import materialized
from cosda_jax.models.backbones.base import Backbone, Maps
from cosda_jax.models.heads.base import Head
from cosda_jax.models.layers import Conv, LayerNorm, declare, depth_to_space, drop_channels
from cosda_jax.models.resize import resize_centred
from cosda_jax.models.spec import Mode, NetworkSpec

WIDTH, COLORS = 96, 3
CLASS_BIAS = "head.coarse.bias"  # is added to every pixel's logits
TOKEN_STATISTICS = ("head.token_mean", "head.token_deviation")
BAND_STATISTICS = ("head.spectrum.mean", "head.spectrum.deviation")
_QUARTER_WIDTH, _HALF_WIDTH = 32, 16  # at strides 4 and 2
_CONTRAST_REACH = 6  # in pixels, as a Gaussian's deviation
_DETAIL_GAIN, _DETAIL_LIMIT = 8.0, 3.0  # a vessel differs by a tenth of the image's deviation
_DARKEST = 16.0  # grey levels that are added to each band, so that noise in the dark makes no ratio


def pixel_statistics(images: Any) -> tuple[Any, Any]:
    """Returns each channel's mean and one deviation, of float [..., H, W, 3] in NumPy or JAX.

    One deviation for all channels keeps the hues.
    """
    mean = images.mean(-3, keepdims=True).mean(-2, keepdims=True)  # NumPy is slow over both at once
    return mean, (((images - mean) ** 2).mean((-3, -2, -1), keepdims=True) + 25) ** 0.5


def log_ratios(bands: Any, xp: Any = jnp) -> Any:
    """Returns the logarithm of each band over the pixel's mean band, with NumPy or JAX as `xp`."""
    logs = xp.log(bands + _DARKEST)
    return logs - logs.mean(-1, keepdims=True)


class Spectrum(nnx.Module):
    """Scores each pixel by the ratios of its own bands, for images that have more than three.

    Light, haze and exposure change a pixel's brightness between domains far more than its ratios.
    """

    def __init__(self, spec: NetworkSpec) -> None:
        self.mean = declare(nnx.BatchStat, (spec.channels,))
        self.deviation = declare(nnx.BatchStat, (spec.channels,), mean=1)
        self.hidden = Conv(spec.channels, _HALF_WIDTH, 1, bias=True)
        self.scores = Conv(_HALF_WIDTH, len(spec.classes), 1, std=0.02)

    def __call__(self, bands: Array) -> tuple[Array, Array]:
        """Returns features at a stride of 2, and logits."""
        features = nnx.relu(self.hidden((log_ratios(bands) - self.mean[...]) / self.deviation[...]))
        n, height, width, _ = features.shape
        pooled = features.reshape(n, height // 2, 2, width // 2, 2, -1).mean((2, 4))
        return pooled, self.scores(features)


class LightDecoder(Head):
    """Scores classes from the tokens, and refines them to single pixels from the image."""

    title = "the light decoder"
    fits = ("centred",)
    classifier = r"light\.coarse\.weight$"
    layer_names = r"light\."
    torch_prefix = "light."
    pixel_channels = 4

    def __init__(self, spec: NetworkSpec, backbone: Backbone) -> None:
        classes, ((self.patch, tokens),) = len(spec.classes), self.channels_of(backbone).items()
        self.token_mean = declare(nnx.BatchStat, (tokens,))
        self.token_deviation = declare(nnx.BatchStat, (tokens,), mean=1)
        self.reduce = Conv(tokens, WIDTH, 1, bias=True, std=tokens**-0.5)
        self.context, self.norm = Conv(WIDTH, WIDTH, 3, bias=True, std=0.02), LayerNorm(WIDTH)
        self.coarse = Conv(WIDTH, classes, 1, bias=True, std=0.02)
        self.to_quarter = Conv(WIDTH, 4 * _QUARTER_WIDTH, 1, bias=True, std=WIDTH**-0.5)
        # Even kernels keep each cell in the middle of its pixels, as the tokens are.
        self.half_stem = Conv(self.pixel_channels, _HALF_WIDTH, 4, stride=2, padding=1, bias=True)
        self.quarter_stem = Conv(_HALF_WIDTH, _QUARTER_WIDTH, 2, stride=2, padding=0, bias=True)
        self.quarter = Conv(_QUARTER_WIDTH, _QUARTER_WIDTH, 3, bias=True)
        self.to_half = Conv(_QUARTER_WIDTH, 4 * _HALF_WIDTH, 1, bias=True, std=_QUARTER_WIDTH**-0.5)
        self.half = Conv(_HALF_WIDTH, _HALF_WIDTH, 3, bias=True)
        self.detail = Conv(_HALF_WIDTH, 4 * classes, 1, bias=True, std=0.01)
        self.spectrum = Spectrum(spec) if spec.channels > COLORS else None
        self.colors = spec.encoder_bands or range(COLORS)

    def maps_of(self, backbone: Backbone, images: Array, mode: Mode) -> Maps:
        return {backbone.patch: backbone.two_depths(images, mode)}

    def channels_of(self, backbone: Backbone) -> dict[int, int]:
        return {backbone.patch: 2 * backbone.channels[backbone.patch]}

    def __call__(self, maps: Maps, images: Array, mode: Mode) -> tuple[Array, Array]:
        tokens, size = maps[self.patch], images.shape[1:3]
        seen = tuple(self.patch * count for count in tokens.shape[1:3])
        images = images.astype(jnp.float32) if seen == size else resize_centred(images, *seen)
        colors = images
        if self.spectrum is not None:
            colors = jnp.concatenate([images[..., i : i + 1] for i in self.colors], -1)
        mean, deviation = pixel_statistics(colors)
        pixels = (colors - mean) / deviation
        pixels = pixels if self.spectrum is None else jnp.concatenate([pixels, images], -1)
        logits, _ = self.decode(tokens, pixels, mode)
        logits = logits if seen == size else resize_centred(logits, *size)
        return logits, logits

    def decode(self, tokens: Array, pixels: Array, mode: Mode) -> tuple[Array, Array]:
        """Returns the logits, and each token's features.

        Colours come standardised by their whole tile, so a crop is treated as it is in prediction.
        With more than three bands, those are the encoder's, and all bands follow, from 0 to 255.
        """
        (rows, columns), (height, width) = tokens.shape[1:3], pixels.shape[1:3]
        tokens, pixels = _in_pairs(tokens, 1), _in_pairs(pixels, self.patch)
        size = pixels.shape[1:3]
        x = (tokens.astype(jnp.float32) - self.token_mean[...]) / self.token_deviation[...]
        x = nnx.relu(self.reduce(drop_channels(x, mode, 0)))
        features = self.norm(x + nnx.relu(self.context(x)))

        colors, bands = pixels[..., :COLORS], pixels[..., COLORS:]
        pooled, scores = (0, 0) if self.spectrum is None else self.spectrum(bands)
        half = nnx.relu(self.half_stem(materialized(self.pixel_inputs(colors))) + pooled)
        below = resize_centred(depth_to_space(self.to_quarter(features)), *(n // 4 for n in size))
        x = nnx.relu(self.quarter_stem(half) + below)
        x = nnx.relu(half + depth_to_space(self.to_half(x + nnx.relu(self.quarter(x)))))
        detail = depth_to_space(self.detail(x + nnx.relu(self.half(x))))
        logits = resize_centred(self.coarse(features), *size) + detail + scores
        return logits[:, :height, :width], features[:, :rows, :columns]

    def pixel_inputs(self, pixels: Array) -> Array:
        """Adds a fourth channel of local contrast, in which a faint line looks like a bold one."""
        grey = (pixels[..., :1] + pixels[..., 1:2] + pixels[..., 2:]) / 3
        relief = grey - _blurred(grey)
        return jnp.concatenate([pixels, relief * lax.rsqrt(_blurred(relief**2) + 0.05**2)], -1)


class ThinDecoder(LightDecoder):
    """The light decoder for structures a few pixels wide, such as vessels and cracks.

    Its pixel path also sees how far each colour differs from its surroundings. Local contrast
    alone makes noise look like a line, and the plain colours hardly show one.
    """

    title = "the light decoder for thin structures"
    classifier = r"thin\.coarse\.weight$"
    layer_names = r"thin\."
    torch_prefix = "thin."
    pixel_channels = 7

    def pixel_inputs(self, pixels: Array) -> Array:
        detail = _DETAIL_LIMIT * jnp.tanh(
            _DETAIL_GAIN / _DETAIL_LIMIT * (pixels - _blurred(pixels))
        )
        return jnp.concatenate([super().pixel_inputs(pixels), detail], -1)


def _in_pairs(x: Array, patch: int) -> Array:
    """Pads to an even number of patches each way, which a stride of 4 divides."""
    missing = [(0, length % (2 * patch)) for length in x.shape[1:3]]
    return jnp.pad(x, [(0, 0), *missing, (0, 0)], "symmetric")


def _blurred(x: Array) -> Array:
    def weights(length: int) -> np.ndarray:
        distances = (np.arange(length)[:, None] - np.arange(length)) / _CONTRAST_REACH
        bell = np.exp(-0.5 * distances**2) * (np.abs(distances) < 2.8)
        return (bell / bell.sum(1, keepdims=True)).astype(np.float32)

    return resample(x, *map(weights, x.shape[1:3]))
