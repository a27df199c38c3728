"""The first 11 blocks of EfficientNet-Lite0: 112 channels at stride 16."""

from flax import nnx
from jax import Array

from cosda_jax.models.layers import BatchNorm, Conv, normalize, run_block
from cosda_jax.models.spec import LITE_STYLE, Mode

_EPSILON = 1e-3
# Blocks, kernel size, stride, expansion, output channels.
_STAGES = (
    (1, 3, 1, 1, 16),
    (2, 3, 2, 6, 24),
    (2, 5, 2, 6, 40),
    (3, 3, 2, 6, 80),
    (3, 5, 1, 6, 112),
)


class InvertedBottleneck(nnx.Module):
    def __init__(self, inputs: int, outputs: int, size: int, stride: int, expansion: int) -> None:
        hidden = inputs * expansion
        self.expands = expansion > 1
        if self.expands:
            self.expand_conv = Conv(inputs, hidden, 1)
            self.bn0 = BatchNorm(hidden, _EPSILON)
        self.depthwise_conv = Conv(
            hidden, hidden, size, stride=stride, padding="SAME", depthwise=True
        )
        self.bn1 = BatchNorm(hidden, _EPSILON)
        self.project_conv = Conv(hidden, outputs, 1)
        self.bn2 = BatchNorm(outputs, _EPSILON)

    def __call__(self, x: Array, mode: Mode) -> Array:
        y = nnx.relu6(self.bn0(self.expand_conv(x), mode)) if self.expands else x
        y = nnx.relu6(self.bn1(self.depthwise_conv(y), mode))
        y = self.bn2(self.project_conv(y), mode)
        return x + y if x.shape == y.shape else y


class EfficientNetLite(nnx.Module):
    def __init__(self) -> None:
        channels = 32
        self.conv_stem = Conv(3, channels, 3, stride=2, padding="SAME")
        self.bn0 = BatchNorm(channels, _EPSILON)
        self.blocks = nnx.List[InvertedBottleneck]()
        for count, size, stride, expansion, outputs in _STAGES:
            for step in (stride, *[1] * (count - 1)):
                self.blocks.append(InvertedBottleneck(channels, outputs, size, step, expansion))
                channels = outputs
        self.channels = channels

    def __call__(self, images: Array, mode: Mode) -> Array:
        x = normalize(images, LITE_STYLE).astype(mode.dtype)
        x = nnx.relu6(self.bn0(self.conv_stem(x), mode))
        for index, blocks in enumerate(self._blocks_by_stage()):
            for block in blocks:
                x = run_block(block, x, mode.in_stage(index))
        return x

    def by_stage(self) -> list[list[nnx.Module]]:
        first, *rest = self._blocks_by_stage()
        return [[self.conv_stem, self.bn0, *first], *rest]

    def _blocks_by_stage(self) -> list[list[nnx.Module]]:
        blocks = iter(self.blocks)
        return [[next(blocks) for _ in range(count)] for count, *_ in _STAGES]
