"""Defines a decoder with skip connections, for structures two or three pixels wide."""

import jax.numpy as jnp
from flax import nnx
from jax import Array

from cosda_jax.models.backbones.base import Backbone, Maps
from cosda_jax.models.heads.aspp import DilatedSum
from cosda_jax.models.heads.base import Head
from cosda_jax.models.layers import Conv, LayerNorm, depth_to_space, normalize, run_block
from cosda_jax.models.resize import UPSAMPLERS, doubled, resize_centred
from cosda_jax.models.spec import Mode, NetworkSpec

_WIDTHS = {2: 16, 4: 32, 8: 64, 16: 96}  # by stride
_DEEPEST_WIDTH = 96
_CONTEXT_RATES = (1, 3, 6)


class Level(nnx.Module):
    """Merges the coarser level's output with one skip connection.

    It uses layer norms, which store no statistics of the source domain.
    """

    def __init__(self, skip: int, width: int, outputs: int, std: float) -> None:
        self.skip, self.skip_norm = Conv(skip, width, 1), LayerNorm(width)
        self.conv, self.norm = Conv(width, width, 3), LayerNorm(width)
        self.out = Conv(width, outputs, 1, bias=True, std=std)

    def __call__(self, inputs: tuple[Array, Array], mode: Mode) -> Array:
        below, skip = inputs
        x = below + self.skip_norm(self.skip(skip))
        return self.out(nnx.relu(x + self.norm(self.conv(nnx.relu(x)))))


class FineDecoder(Head):
    title = "the fine decoder"
    fits = ("aligned", "centred")
    classifier = r"decoder\.coarse\.weight$"
    layer_names = r"decoder\."
    torch_prefix = "decoder."

    def __init__(self, spec: NetworkSpec, backbone: Backbone) -> None:
        channels, classes = dict(backbone.channels), len(spec.classes)
        self.cells, self.deepest = backbone.cells, max(channels)
        self.strides = [stride for stride in sorted(_WIDTHS)[::-1] if stride < self.deepest]
        # A transformer has no fine maps, so a small stem makes them from the image.
        self.stem, inputs = nnx.List[Conv](), 3
        for stride in (stride for stride in self.strides[::-1] if stride not in channels):
            self.stem.append(Conv(inputs, _WIDTHS[stride], 3, stride=2, bias=True))
            inputs = channels[stride] = _WIDTHS[stride]

        widths = [_WIDTHS[stride] for stride in self.strides]
        self.reduce = Conv(channels[self.deepest], _DEEPEST_WIDTH, 1)
        self.reduce_norm = LayerNorm(_DEEPEST_WIDTH)
        self.context = DilatedSum(_DEEPEST_WIDTH, _DEEPEST_WIDTH, _CONTEXT_RATES, std=0.02)
        self.context_norm = LayerNorm(_DEEPEST_WIDTH)
        self.coarse = Conv(_DEEPEST_WIDTH, classes, 1, bias=True, std=0.1)
        self.narrow = Conv(_DEEPEST_WIDTH, widths[0], 1, std=_DEEPEST_WIDTH**-0.5)
        # The last level gives a score for each of its cell's four pixels.
        outputs = [*widths[1:], 4 * classes]
        self.levels = nnx.List(
            [
                Level(channels[stride], width, output, std=0.01 if stride == 2 else width**-0.5)
                for stride, width, output in zip(self.strides, widths, outputs, strict=True)
            ]
        )

    def __call__(self, maps: Maps, images: Array, mode: Mode) -> tuple[Array, Array]:
        maps, x = dict(maps), normalize(images, "torchvision").astype(mode.dtype)
        for index, conv in enumerate(self.stem, 1):
            x = maps[2**index] = nnx.relu(conv(x))
        x = self.reduce_norm(self.reduce(maps[self.deepest]))
        x += nnx.relu(self.context_norm(self.context.summed(nnx.relu(x)).astype(mode.dtype)))
        coarse, x = self.coarse(x), self.narrow(x)
        for stride, level in zip(self.strides, self.levels, strict=True):
            is_from_tokens = self.cells == "centred" and stride == self.strides[0]
            enlarged = resize_centred if is_from_tokens else doubled
            below = enlarged(x, *maps[stride].shape[1:3]).astype(mode.dtype)
            x = run_block(level, (below, maps[stride]), mode)
        height, width = images.shape[1:3]
        detail = depth_to_space(x)[:, :height, :width].astype(jnp.float32)
        # The coarse scores learn what is where at once; the levels only move the edges.
        logits = UPSAMPLERS[self.cells](coarse, height, width) + detail
        return logits, logits
