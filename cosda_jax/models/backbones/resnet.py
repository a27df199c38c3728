"""Defines ResNets, plain or dilated to stride 8, in the Caffe and torchvision styles."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from flax import nnx
from jax import Array

from cosda_jax.kernels.scheduling import materialized
from cosda_jax.models.backbones import caffe
from cosda_jax.models.backbones.base import Maps, Style, Tensors, depth_from, given_name, width_of
from cosda_jax.models.layers import BatchNorm, Conv, normalize, relu_and_pool, run_block
from cosda_jax.models.spec import Mode, NetworkSpec
from cosda_jax.settings import ModelSettings

_KNOWN_DEPTHS = ((3, 4, 6, 3), (3, 4, 23, 3), (3, 8, 36, 3))
# By the number in timm's names.
_TIMM_DEPTHS = dict(zip((50, 101, 152), _KNOWN_DEPTHS, strict=True)) | {
    18: (2, 2, 2, 2),
    26: (2, 2, 2, 2),
    34: (3, 4, 6, 3),
    200: (3, 24, 36, 3),
}
_TIMM_NAME = r"timm/(tv_|ssl_|swsl_|gluon_)?resnet({})(_v1b)?"
# A first layer that met values of 0 to 255 gives outputs of about this size or more.
_CAFFE_INPUT_SCALE = 20


class Bottleneck(nnx.Module):
    kind, expansion = "bottleneck", 4

    def __init__(self, inputs: int, width: int, stride: int, dilation: int, style: str) -> None:
        first_stride, second_stride = (stride, 1) if style == "caffe" else (1, stride)
        self.conv1 = Conv(inputs, width, 1, stride=first_stride)
        self.bn1 = BatchNorm(width)
        self.conv2 = Conv(width, width, 3, stride=second_stride, dilation=dilation)
        self.bn2 = BatchNorm(width)
        self.conv3 = Conv(width, 4 * width, 1)
        self.bn3 = BatchNorm(4 * width)
        self.downsample = _shortcut(inputs, 4 * width, stride)

    def __call__(self, x: Array, mode: Mode) -> Array:
        y = nnx.relu(self.bn1(self.conv1(x), mode))
        y = nnx.relu(self.bn2(self.conv2(y), mode))
        return _joined(x, self.bn3(self.conv3(y), mode), self.downsample, mode)


class BasicBlock(nnx.Module):
    kind, expansion = "basic", 1

    def __init__(self, inputs: int, width: int, stride: int, dilation: int, style: str) -> None:
        self.conv1 = Conv(inputs, width, 3, stride=stride, dilation=dilation)
        self.bn1 = BatchNorm(width)
        self.conv2 = Conv(width, width, 3, dilation=dilation)
        self.bn2 = BatchNorm(width)
        self.downsample = _shortcut(inputs, width, stride)

    def __call__(self, x: Array, mode: Mode) -> Array:
        y = nnx.relu(self.bn1(self.conv1(x), mode))
        return _joined(x, self.bn2(self.conv2(y), mode), self.downsample, mode)


def _shortcut(inputs: int, outputs: int, stride: int) -> nnx.List | None:
    if inputs == outputs:
        return None
    return nnx.List([Conv(inputs, outputs, 1, stride=stride), BatchNorm(outputs)])


def _joined(x: Array, residual: Array, shortcut: nnx.List | None, mode: Mode) -> Array:
    if shortcut is not None:
        conv, norm = shortcut
        x = norm(conv(x), mode)
    return materialized(nnx.relu(x + residual))


class ResNet(caffe.CaffeOrTorchvision):
    title = "ResNet"
    first_kernels = ("layer1.0.conv1.weight", "embedder.embedder.convolution.weight")
    renamings: ClassVar = {  # of Hugging Face's names
        r"^encoder\.stages\.(\d)\.layers": lambda match: f"layer{int(match[1]) + 1}",
        r"embedder\.embedder\.": "layer.0.",
        r"layer\.(\d)\.convolution": lambda match: f"conv{int(match[1]) + 1}",
        r"layer\.(\d)\.normalization": lambda match: f"bn{int(match[1]) + 1}",
        r"shortcut\.convolution": "downsample.0",
        r"shortcut\.normalization": "downsample.1",
    }
    relatives: ClassVar = {
        r"stem\.3\.weight$": "a ResNet-V1c (mmsegmentation), whose stem has three convolutions",
        r"layer1\.0\.se\.": "a ResNet with squeeze-and-excitation",
    }
    inner_tensors = (r"(conv|bn|act|relu|prelu)1?\.", r"maxpool\.", r"layer0\.")
    architectures: ClassVar = {
        _TIMM_NAME.format("26|50|101|152|200"): "torchvision",
        "transformers/resnet": "torchvision",
    }
    fixed_options: ClassVar = {
        "hidden_act": "relu",
        "downsample_in_first_stage": False,
        "downsample_in_bottleneck": False,
    }
    size_keys: ClassVar[tuple[str, ...]] = ("blocks", "width")
    block: ClassVar[Any] = Bottleneck

    def __init__(self, spec: NetworkSpec, *, dilated: bool) -> None:
        self.style, self.normalization, inputs = spec.style, spec.normalization, spec.width
        self.conv1 = Conv(spec.backbone_channels, inputs, 7, stride=2)
        self.bn1 = BatchNorm(inputs)
        self.strides = (4, 8, 8, 8) if dilated else (4, 8, 16, 32)
        dilations, layers = (1, 1, 1, 2, 4) if dilated else (1,) * 5, []
        self.channels = {2: inputs}
        for index, (count, stride) in enumerate(zip(spec.blocks, self.strides, strict=True)):
            width, dilation = spec.width << index, dilations[index + 1]
            # torchvision's first block keeps the dilation of the stage before.
            first_dilation = dilation if spec.style == "caffe" else dilations[index]
            step = stride // self.strides[max(index - 1, 0)]
            first = self.block(inputs, width, step, first_dilation, spec.style)
            inputs = self.channels[stride] = width * self.block.expansion
            rest = [self.block(inputs, width, 1, dilation, spec.style) for _ in range(count - 1)]
            layers.append(nnx.List([first, *rest]))
        self.layer1, self.layer2, self.layer3, self.layer4 = layers

    def __call__(self, images: Array, mode: Mode) -> Maps:
        x = normalize(images, self.style, self.normalization).astype(mode.dtype)
        x = self.bn1(self.conv1(x), mode)
        maps = {2: nnx.relu(x)}
        x = relu_and_pool(x, 3, padding=1, ceil=self.style == "caffe")
        for index, blocks in enumerate(self.by_stage()[1:]):
            for block in blocks:
                x = maps[self.strides[index]] = run_block(block, x, mode.in_stage(index + 1))
        return maps

    def stop_at(self, stride: int) -> None:
        if self.strides[-1] > stride:
            self.layer4 = nnx.List()
            del self.channels[self.strides[-1]]

    def by_stage(self) -> list[list[nnx.Module]]:
        layers = self.layer1, self.layer2, self.layer3, self.layer4
        return [[self.conv1, self.bn1], *map(list, layers)]

    @classmethod
    def describe(cls, spec: NetworkSpec) -> str:
        return f"ResNet with {cls.block.kind} blocks {'/'.join(map(str, spec.blocks))}"

    @classmethod
    def claims(cls, names: Sequence[str]) -> bool:
        return any(".conv3." in name for name in names)

    @classmethod
    def measured(cls, spec: NetworkSpec, tensors: Tensors) -> NetworkSpec:
        blocks = _counted_blocks(list(tensors))
        # A standard network that lost its last blocks must not pass as a shallower one.
        for depth in _KNOWN_DEPTHS:
            shortfalls = [full - found for full, found in zip(depth, blocks, strict=True)]
            if min(shortfalls) >= 0 and shortfalls.count(0) >= 2:
                blocks = depth
                break
        return replace(spec, blocks=blocks, width=width_of(tensors, "conv1.weight", spec.width))

    @classmethod
    def configured(cls, spec: NetworkSpec, name: str, options: Mapping[str, Any]) -> NetworkSpec:
        usual = _TIMM_DEPTHS[int(number[0])] if (number := re.search(r"\d+", name)) else spec.blocks
        depths = options.get("depths", options.get("layers", usual))
        kind = options.get("layer_type", cls.block.kind)
        if not isinstance(depths, list | tuple) or len(depths) != 4 or kind != cls.block.kind:
            raise ValueError(f"gives {kind} blocks {depths}, unlike its tensors")
        blocks = tuple(map(depth_from, depths))
        if "blocks" not in cls.size_keys and blocks != spec.blocks:
            raise ValueError(f"gives {kind} blocks {depths}, which {cls.title} has not")
        return replace(spec, blocks=blocks)

    @classmethod
    def style_by_names(cls, path: Path, prefix: str, names: Sequence[str]) -> Style | None:
        if re.search(r"resnet(aa|blur)\d", given_name(path)):
            raise ValueError("an anti-aliased ResNet, by its name")
        if any(name.startswith(("layer5.", "layer6.")) for name in names):
            return caffe.BY_BDL_NAMES
        if "Scale" in prefix:
            return Style("caffe", f"the prefix {prefix!r} marks DeepLab's Caffe weights")
        return None

    @classmethod
    def style_by_values(cls, tensors: Tensors) -> Style | None:
        """The first running variance betrays the scale of the images that it was trained on."""
        kernel, variance, gain = (
            tensors[name].astype(np.float32)
            for name in ("conv1.weight", "bn1.running_var", "bn1.weight")
        )
        # Variances near 1 were never measured, or were folded into the norm's scale.
        is_measured = not np.allclose(variance, 1, atol=0.5)
        energy = np.square(kernel).sum((1, 2, 3)) * (1 if is_measured else gain**2)
        if variance.sum() > _CAFFE_INPUT_SCALE**2 * energy.sum():
            return Style("caffe", "its first layer was trained on pixels of up to 255")
        reason = "its first layer was trained on standardised pixels"
        return Style("torchvision", reason) if is_measured else None


class ResNet18(ResNet):
    title = "ResNet-18"
    architectures: ClassVar = dict.fromkeys(
        (_TIMM_NAME.format(18), "transformers/resnet"), "torchvision"
    )
    size_keys = ("width",)
    block = BasicBlock
    depth: ClassVar[tuple[int, ...]] = (2, 2, 2, 2)

    @classmethod
    def sized(cls, spec: NetworkSpec, model: ModelSettings) -> NetworkSpec:
        return replace(spec, blocks=cls.depth, width=model.width)

    @classmethod
    def claims(cls, names: Sequence[str]) -> bool:
        counts = zip(_counted_blocks(names), cls.depth, strict=True)
        return not ResNet.claims(names) and all(found <= full for found, full in counts)

    @classmethod
    def measured(cls, spec: NetworkSpec, tensors: Tensors) -> NetworkSpec:
        return replace(super().measured(spec, tensors), blocks=cls.depth)


class ResNet34(ResNet18):
    title = "ResNet-34"
    architectures: ClassVar = dict.fromkeys(
        (_TIMM_NAME.format(34), "transformers/resnet"), "torchvision"
    )
    depth = (3, 4, 6, 3)


def _counted_blocks(names: Sequence[str]) -> tuple[int, ...]:
    matches = [match for name in names if (match := re.match(r"layer([1-4])\.(\d{1,2})\.", name))]
    return tuple(
        1 + max((int(m[2]) for m in matches if int(m[1]) == stage), default=0)
        for stage in (1, 2, 3, 4)
    )
