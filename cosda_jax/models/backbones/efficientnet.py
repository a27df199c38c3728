"""Defines the first 11 blocks of EfficientNet-Lite0, which give 112 channels at stride 16."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import ClassVar

from flax import nnx
from jax import Array

from cosda_jax.models.backbones.base import Backbone, Maps, Style, given_name
from cosda_jax.models.layers import BatchNorm, Conv, normalize, run_block
from cosda_jax.models.spec import Mode, NetworkSpec

_EPSILON = 1e-3
# Blocks, kernel size, stride, expansion, output channels.
_STAGES = (
    (1, 3, 1, 1, 16),
    (2, 3, 2, 6, 24),
    (2, 5, 2, 6, 40),
    (3, 3, 2, 6, 80),
    (3, 5, 1, 6, 112),
)
_STRIDES = (2, 4, 8, 16, 16)
# timm's layers in efficientnet_lite_pytorch's names, for a block that expands and for the first.
_TIMM_LAYERS = {
    "conv_pw": "_expand_conv", "bn1": "_bn0", "conv_dw": "_depthwise_conv", "bn2": "_bn1",
    "conv_pwl": "_project_conv", "bn3": "_bn2",
}  # fmt: skip
_TIMM_FIRST_LAYERS = {
    "conv_dw": "_depthwise_conv", "bn1": "_bn1", "conv_pw": "_project_conv", "bn2": "_bn2",
}  # fmt: skip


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


class EfficientNetLite(Backbone):
    title = "EfficientNet-Lite0"
    styles = ("tensorflow",)
    first_kernels = ("_conv_stem.weight", "conv_stem.weight")
    relatives: ClassVar = {
        r"_se_reduce\.": "an EfficientNet with squeeze-and-excitation, not EfficientNet-Lite0"
    }
    spare_tensors = (r"_blocks\.1[1-5]\.|blocks\.[56]\.|_?conv_head\.|_bn1\.|bn2\.",)
    architectures: ClassVar = {"timm/tf_efficientnet_lite0": "tensorflow"}
    published_normalization: ClassVar = (0.5, 0.5, 0.5), (0.5, 0.5, 0.5)

    def __init__(self, spec: NetworkSpec, *, dilated: bool) -> None:
        channels, self.normalization = 32, spec.normalization
        self.conv_stem = Conv(spec.backbone_channels, channels, 3, stride=2, padding="SAME")
        self.bn0 = BatchNorm(channels, _EPSILON)
        self.blocks = nnx.List[InvertedBottleneck]()
        for count, size, stride, expansion, outputs in _STAGES:
            for step in (stride, *[1] * (count - 1)):
                self.blocks.append(InvertedBottleneck(channels, outputs, size, step, expansion))
                channels = outputs
        self.channels = {stride: stage[-1] for stride, stage in zip(_STRIDES, _STAGES, strict=True)}

    def __call__(self, images: Array, mode: Mode) -> Maps:
        x = normalize(images, "tensorflow", self.normalization).astype(mode.dtype)
        x, maps = nnx.relu6(self.bn0(self.conv_stem(x), mode)), {}
        for index, blocks in enumerate(self._blocks_by_stage()):
            for block in blocks:
                x = run_block(block, x, mode.in_stage(index))
            maps[_STRIDES[index]] = x
        return maps

    def by_stage(self) -> list[list[nnx.Module]]:
        first, *rest = self._blocks_by_stage()
        return [[self.conv_stem, self.bn0, *first], *rest]

    @classmethod
    def torch_name(cls, name: str) -> str:
        """The reference is efficientnet_lite_pytorch."""
        return re.sub(r"\b(blocks|conv_stem|bn\d|[a-z]+_conv)\b", r"_\1", name)

    @classmethod
    def standard_name(cls, name: str) -> str:
        """Translate timm's names."""
        if match := re.fullmatch(r"blocks\.([0-4])\.(\d)\.(\w+)\.(\w+)", name):
            stage, place, layer = int(match[1]), int(match[2]), match[3]
            layers = _TIMM_LAYERS if stage else _TIMM_FIRST_LAYERS
            if place < _STAGES[stage][0] and layer in layers:
                index = sum(count for count, *_ in _STAGES[:stage]) + place
                return f"_blocks.{index}.{layers[layer]}.{match[4]}"
        return re.sub(r"^bn1\.", "_bn0.", re.sub(r"^conv_stem\.", "_conv_stem.", name))

    @classmethod
    def style_by_names(cls, path: Path, prefix: str, names: Sequence[str]) -> Style | None:
        if "conv_stem.weight" in names and "tf_efficientnet_lite0" not in given_name(path):
            raise ValueError(
                "timm's efficientnet_lite0, for all we can tell, which pads otherwise than its "
                "tf_efficientnet_lite0. If it is that one, keep its config.json beside it, or put "
                "tf_efficientnet_lite0 in the file's name"
            )
        return None

    def _blocks_by_stage(self) -> list[list[nnx.Module]]:
        blocks = iter(self.blocks)
        return [[next(blocks) for _ in range(count)] for count, *_ in _STAGES]
