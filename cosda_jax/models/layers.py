"""Defines layers with torch's arithmetic and parameter names.

They only declare the shapes of their arrays; `networks.bind` supplies the values.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from flax import nnx
from jax import Array, lax

from cosda_jax.kernels.convolution import convolve
from cosda_jax.kernels.geometry import Geometry
from cosda_jax.kernels.pooling import max_pool
from cosda_jax.kernels.products import as_rows, linear
from cosda_jax.models.spec import Mode, Normalization

_CAFFE_MEAN_BGR = (104.00698793, 116.66876762, 122.67891434)
_IMAGENET_MEAN, _IMAGENET_STD = (0.485, 0.456, 0.406), (0.229, 0.224, 0.225)
_PIXELS = (0, 1, 2)


class NormParam(nnx.Param):
    """A batch norm's scale or shift, which the paper does not train."""


def declare(kind: type, shape: tuple[int, ...], mean: float = 0, std: float = 0) -> Any:
    """Make a variable that has a shape and an initial normal distribution, but no value yet."""
    return kind(jax.ShapeDtypeStruct(shape, jnp.float32), initial_mean=mean, initial_std=std)


def normalize(images: Array, style: str, own: Normalization = ()) -> Array:
    """Normalise RGB from 0 to 255 as this style of weights expects, or by their `own` values.

    Further channels take the values of red, green and blue in turn.
    """

    def by_channel(values: tuple[float, ...]) -> Array:
        return jnp.array([values[channel % 3] for channel in range(images.shape[-1])])

    images = images.astype(jnp.float32)
    if style == "caffe" and not own:
        return images[..., ::-1] - by_channel(_CAFFE_MEAN_BGR)
    if style == "tensorflow" and not own:
        return (images - 127) / 128
    mean, deviation = own or (_IMAGENET_MEAN, _IMAGENET_STD)
    return (images / 255 - by_channel(mean)) / by_channel(deviation)


def run_block(block: Any, x: Any, mode: Mode) -> Array:
    """Call a module. With `mode.remat`, the backward pass recomputes it from its input."""
    if mode.remat:
        return nnx.remat(lambda block, x: block(x, mode))(block, x)
    return block(x, mode)


class Conv(nnx.Module):
    """A 2D convolution. By default it keeps the size, and new weights have He's variance."""

    def __init__(
        self,
        inputs: int,
        outputs: int,
        size: int,
        *,
        stride: int = 1,
        dilation: int = 1,
        padding: int | str | None = None,
        depthwise: bool = False,
        bias: bool = False,
        std: float | None = None,
    ) -> None:
        shape = (size, size, 1 if depthwise else inputs, outputs)
        std = math.sqrt(2 / math.prod(shape[:3])) if std is None else std
        self.weight = declare(nnx.Param, shape, std=std)
        self.bias = declare(nnx.Param, (outputs,)) if bias else None
        self.stride, self.dilation, self.depthwise = stride, dilation, depthwise
        self.span = dilation * (size - 1) + 1
        self.padding = self.span // 2 if padding is None else padding

    def __call__(self, x: Array) -> Array:
        if isinstance(self.padding, str):
            pads = lax.padtype_to_pads(
                x.shape[1:3], (self.span,) * 2, (self.stride,) * 2, self.padding
            )
        else:
            pads = [(self.padding, self.padding)] * 2
        geometry = Geometry(self.stride, self.dilation, tuple(pads), self.depthwise)
        return self.add_bias(convolve(x, self.weight[...].astype(x.dtype), geometry))

    def add_bias(self, y: Array) -> Array:
        return y if self.bias is None else y + self.bias[...].astype(y.dtype)


class Linear(nnx.Module):
    """A dense layer, whose weight is [outputs, inputs] as in torch."""

    def __init__(self, inputs: int, outputs: int) -> None:
        self.weight = declare(nnx.Param, (outputs, inputs), std=0.02)
        self.bias = declare(nnx.Param, (outputs,))

    def __call__(self, x: Array) -> Array:
        rows = linear(as_rows(x), self.weight[...])
        return (rows + self.bias[...]).astype(x.dtype).reshape(*x.shape[:-1], -1)


class LayerNorm(nnx.Module):
    def __init__(self, channels: int) -> None:
        self.weight = declare(nnx.Param, (channels,), mean=1)
        self.bias = declare(nnx.Param, (channels,))

    def __call__(self, x: Array) -> Array:
        centred = x - x.mean(-1, jnp.float32, keepdims=True)
        scale = lax.rsqrt(jnp.square(centred).mean(-1, keepdims=True) + 1e-6)
        return (centred * scale * self.weight[...] + self.bias[...]).astype(x.dtype)


def gelu(x: Array) -> Array:
    """Compute the exact GELU; Flax's default is an approximation."""
    wide = x.astype(jnp.float32)  # a CPU would round to bfloat16 after every operation
    return (wide * (0.5 + 0.5 * lax.erf(wide * 0.5**0.5))).astype(x.dtype)


def depth_to_space(x: Array) -> Array:
    """Rearrange [N, H, W, 4 * C] to [N, 2 * H, 2 * W, C]."""
    n, height, width, _ = x.shape
    return x.reshape(n, height, width, 2, -1).swapaxes(2, 3).reshape(n, 2 * height, 2 * width, -1)


class BatchNorm(nnx.Module):
    """Batch normalisation. Unlike Flax's, it keeps the unbiased running variance, as torch does."""

    def __init__(self, channels: int, epsilon: float = 1e-5) -> None:
        self.weight = declare(NormParam, (channels,), mean=1)
        self.bias = declare(NormParam, (channels,))
        self.running_mean = declare(nnx.BatchStat, (channels,))
        self.running_var = declare(nnx.BatchStat, (channels,), mean=1)
        self.epsilon = epsilon

    def __call__(self, x: Array, mode: Mode) -> Array:
        weight, bias = self.weight[...], self.bias[...]
        if not mode.batch_statistics_stages:
            scale = weight * lax.rsqrt(self.running_var[...] + self.epsilon)
            return ((x - self.running_mean[...]) * scale + bias).astype(x.dtype)
        y, mean, variance = _standardize(x, weight, bias, self.epsilon)
        count = math.prod(x.shape[:3])
        unbiased = variance * (count / max(count - 1, 1))
        for running, batch in ((self.running_mean, mean), (self.running_var, unbiased)):
            running.set_value(running[...] + mode.momentum * (batch - running[...]))
        return y


@functools.partial(jax.jit, static_argnums=3)
def _standardize_forward(x: Array, weight: Array, bias: Array, epsilon: float) -> tuple:
    mean = x.mean(_PIXELS, jnp.float32)
    variance = jnp.square(x - mean).mean(_PIXELS)
    inverse_std = lax.rsqrt(variance + epsilon)
    scale = weight * inverse_std
    y = (x * scale + (bias - mean * scale)).astype(x.dtype)
    return (y, mean, variance), (x, mean, inverse_std, weight)


@functools.partial(jax.jit, static_argnums=0)
def _standardize_backward(_: float, saved: tuple, cotangents: tuple) -> tuple:
    """Compute batch norm's gradient from its input alone, so that nothing else is stored.

    The mean and the variance that the forward pass returns get no gradient.
    """
    x, mean, inverse_std, weight = saved
    upstream = cotangents[0].astype(jnp.float32)
    count = math.prod(x.shape[:3])
    bias_gradient = upstream.sum(_PIXELS)
    weight_gradient = ((upstream * x).sum(_PIXELS) - mean * bias_gradient) * inverse_std
    slope = weight_gradient * inverse_std / count
    centred = upstream - x * slope - (bias_gradient / count - mean * slope)
    return (centred * (weight * inverse_std)).astype(x.dtype), weight_gradient, bias_gradient


@functools.partial(jax.custom_vjp, nondiff_argnums=(3,))
def _standardize(x: Array, weight: Array, bias: Array, epsilon: float) -> tuple:
    return _standardize_forward(x, weight, bias, epsilon)[0]


_standardize.defvjp(_standardize_forward, _standardize_backward)


def drop_channels(x: Array, mode: Mode, layer: int) -> Array:
    """Apply dropout to whole channels. Each `layer` number draws a mask of its own."""
    if mode.dropout_key is None or not mode.dropout:
        return x
    key = jax.random.fold_in(mode.dropout_key, layer)
    kept = jax.random.bernoulli(key, 1 - mode.dropout, (len(x), 1, 1, x.shape[-1]))
    return jnp.where(kept, x / (1 - mode.dropout), 0)


def crop(x: Array, offset: int, height: int, width: int) -> Array:
    """Cut a window from [N, H, W, C] that starts `offset` cells from the top and the left."""
    return x[:, offset : offset + height, offset : offset + width]


def relu_and_pool(x: Array, size: int, padding: int, *, ceil: bool) -> Array:
    """Apply ReLU and max pooling with stride 2. With `ceil`, a last partial window counts too."""
    pads = [(padding, padding + (ceil and (length - size) % 2)) for length in x.shape[1:3]]
    # The two commute, and this way round a quarter as much is kept for the gradient.
    return nnx.relu(max_pool(x, size, tuple(pads)))
