"""Defines VFM-UDA's head: two transposed convolutions on a transformer's tokens."""

from dataclasses import replace

import jax.numpy as jnp
from flax import nnx
from jax import Array

from cosda_jax.models.backbones.base import Backbone, Maps, Tensors
from cosda_jax.models.heads.base import Head
from cosda_jax.models.layers import Conv, LayerNorm, declare, depth_to_space, gelu
from cosda_jax.models.resize import resize_centred
from cosda_jax.models.spec import Mode, NetworkSpec

_ENLARGEMENT = 1.1
# Our layers, by their places in the reference's sequence.
_PLACES = {"up1": 0, "norm1": 1, "up2": 3, "norm2": 4, "conv": 5, "norm3": 6}


class Doubling(nnx.Module):
    """A 2x2 transposed convolution of stride 2, which is one matrix product."""

    def __init__(self, inputs: int, outputs: int) -> None:
        self.weight = declare(nnx.Param, (2, 2, outputs, inputs), std=(12 * outputs) ** -0.5)

    def __call__(self, x: Array) -> Array:
        kernel = self.weight[...].astype(x.dtype).reshape(-1, x.shape[-1])
        return depth_to_space(jnp.einsum("nhwi,oi->nhwo", x, kernel))


class VFMHead(Head):
    title = "VFM-UDA's head"
    fits = ("centred",)
    classifier = r"out\.weight$"
    layer_names = r"upscale\.|out\."
    file_prefix, backbone_prefix = "network.", "encoder."

    def __init__(self, spec: NetworkSpec, backbone: Backbone) -> None:
        width = backbone.channels[max(backbone.channels)]
        half, quarter = width // 2, width // 4
        self.up1, self.norm1 = Doubling(width, half), LayerNorm(half)
        self.up2, self.norm2 = Doubling(half, quarter), LayerNorm(quarter)
        self.conv = Conv(quarter, quarter, 3, std=(27 * quarter) ** -0.5)  # as torch starts it
        self.norm3 = LayerNorm(quarter)
        self.out = Conv(quarter, len(spec.classes), 1, std=0.1)

    def __call__(self, maps: Maps, images: Array, mode: Mode) -> tuple[Array, Array]:
        x = gelu(self.norm1(self.up1(maps[max(maps)])))
        x = self.norm3(self.conv(self.norm2(self.up2(x))))
        logits = resize_centred(self.out(x), *images.shape[1:3])
        return logits, logits

    def backbone_side(self, length: int, patch: int) -> int:
        return max(int(length * _ENLARGEMENT // patch), 1) * patch

    @classmethod
    def torch_name(cls, name: str) -> str:
        layer, _, kind = name.partition(".")
        return f"upscale.{_PLACES[layer]}.{kind}" if layer in _PLACES else name

    @classmethod
    def as_published(cls, spec: NetworkSpec) -> NetworkSpec:
        return replace(spec, input_size=(1024, 1024), scale=1.0)

    @classmethod
    def fixed_tensors(cls, spec: NetworkSpec, tensors: Tensors) -> Tensors:
        return {"token_masking.mask_token": tensors["encoder.mask_token"]}
