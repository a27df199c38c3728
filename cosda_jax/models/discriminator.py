"""Defines the discriminator of the adversarial baseline."""

import itertools
import math

from flax import nnx
from jax import Array

from cosda_jax.models.layers import Conv

SMALLEST_INPUT = 32


def _halving(inputs: int, outputs: int) -> Conv:
    std = math.sqrt(1 / 48 / inputs)  # that of torch's default initialiser
    return Conv(inputs, outputs, 4, stride=2, padding=1, bias=True, std=std)


class Discriminator(nnx.Module):
    """Maps class probabilities [N, H, W, C] to a coarse map of source-or-target logits."""

    def __init__(self, classes: int, width: int) -> None:
        channels = (classes, width, 2 * width, 4 * width, 8 * width, 1)
        self.convs = nnx.List([_halving(*pair) for pair in itertools.pairwise(channels)])

    def __call__(self, x: Array) -> Array:
        *hidden, last = self.convs
        for conv in hidden:
            x = nnx.leaky_relu(conv(x), 0.2)
        return last(x).astype("float32")
