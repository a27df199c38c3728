"""Defines the head of `default`: a classifier on the map at stride 16, and a narrow decoder.

Nothing lies between the features that the cosine loss reads and the classifier, so features that
the loss pulls toward a class are also predicted as that class.
"""

import jax.numpy as jnp
from flax import nnx
from jax import Array

from cosda_jax.kernels.softmax import in_class_planes
from cosda_jax.models.backbones.base import Backbone, Maps
from cosda_jax.models.heads.base import Head
from cosda_jax.models.layers import BatchNorm, Conv, depth_to_space
from cosda_jax.models.resize import repeated, upsample
from cosda_jax.models.spec import Mode, NetworkSpec


def _conv(inputs: int, outputs: int, size: int, bias: bool = False) -> Conv:
    """Declares a convolution whose new weights have the variance that torch gives them."""
    return Conv(inputs, outputs, size, bias=bias, std=(3 * inputs * size**2) ** -0.5)


class Unit(nnx.Module):
    """A convolution with batch norm and ReLU."""

    def __init__(self, inputs: int, outputs: int, size: int) -> None:
        self.conv, self.norm = _conv(inputs, outputs, size), BatchNorm(outputs)

    def __call__(self, x: Array, mode: Mode) -> Array:
        return nnx.relu(self.norm(self.conv(x), mode))


class SlimDecoder(Head):
    title = "the slim decoder"
    fits = ("aligned",)
    classifier = r"slim\.coarse\.weight$"
    layer_names = r"slim\."
    torch_prefix = "slim."
    deepest_stride = 16
    enough_overlap = 48  # it learns from crops of 128, in which an edge is always near

    def __init__(self, spec: NetworkSpec, backbone: Backbone) -> None:
        channels, classes = backbone.channels, len(spec.classes)
        self.coarse = _conv(channels[16], classes, 1, bias=True)
        self.skip16, self.skip8 = Unit(channels[16], 64, 1), Unit(channels[8], 64, 1)
        self.skip4, self.skip2 = Unit(channels[4], 32, 1), Unit(channels[2], 16, 1)
        self.merge8, self.merge4 = Unit(64, 32, 3), Unit(32, 16, 3)
        self.detail = _conv(16, 4 * classes, 3, bias=True)  # for the four pixels of a cell

    def __call__(self, maps: Maps, images: Array, mode: Mode) -> tuple[Array, Array]:
        def joined(skip: Array, below: Array) -> Array:
            return skip + repeated(below, *skip.shape[1:3])

        x = self.merge8(joined(self.skip8(maps[8], mode), self.skip16(maps[16], mode)), mode)
        x = self.merge4(joined(self.skip4(maps[4], mode), x), mode)
        x = self.detail(joined(self.skip2(maps[2], mode), x))
        height, width = images.shape[1:3]
        detail = depth_to_space(x)[:, :height, :width].astype(jnp.float32)
        # The coarse scores say what is where; the decoder only moves the edges.
        logits = in_class_planes(upsample(self.coarse(maps[16]), height, width) + detail)
        return logits, logits
