"""Defines VGG16 as FCN-8s uses it: padded by 100 pixels, with its classifier as convolutions."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from flax import nnx
from jax import Array

from cosda_jax.models.backbones import caffe
from cosda_jax.models.backbones.base import Maps, Style, Tensors, width_of
from cosda_jax.models.layers import Conv, crop, drop_channels, normalize, relu_and_pool, run_block
from cosda_jax.models.spec import Mode, NetworkSpec

_INDICES = ((0, 2), (5, 7), (10, 12, 14), (17, 19, 21), (24, 26, 28))
# torchvision's and timm's layers, under the names that BDL gives them.
_ALIASES = {
    f"features.{index}": f"conv{stage}_{place}"
    for stage, indices in enumerate(_INDICES, 1)
    for place, index in enumerate(indices, 1)
} | {"classifier.0": "fc6", "classifier.3": "fc7", "pre_logits.fc1": "fc6", "pre_logits.fc2": "fc7"}
# The Caffe weights under torchvision's names, with a reshape before the classifier.
_ALIASES |= {"classifier.1": "fc6", "classifier.4": "fc7"}
# The first biases of conv1_1 in the model that VGG's authors published.
_CAFFE_BIASES = (0.73, 0.09, 0.07, 0.89, 0.26, 0.66, -0.02, 0.32, 0.69, 0.06)


class Stage(nnx.Module):
    def __init__(self, inputs: int, outputs: int, count: int, first_padding: int = 1) -> None:
        first = Conv(inputs, outputs, 3, padding=first_padding, bias=True)
        rest = [Conv(outputs, outputs, 3, bias=True) for _ in range(count - 1)]
        self.convs = nnx.List([first, *rest])

    def __call__(self, x: Array, mode: Mode) -> Array:
        *first, last = self.convs
        for conv in first:
            x = nnx.relu(conv(x))
        return relu_and_pool(last(x), 2, padding=0, ceil=True)


class VGG16(caffe.CaffeOrTorchvision):
    title = "VGG16"
    first_kernels = ("conv1_1.weight", "features.0.weight")
    relatives: ClassVar = {
        r"features\.1\.running_mean$": "a VGG with batch norm",
        r"features\.34\.weight$": "a VGG19",
    }
    spare_tensors = (r"classifier\.([6-9]|\d\d)\.",)
    inner_tensors = (r"(conv|bn)\d_\d",)
    architectures: ClassVar = {"timm/vgg16": "torchvision"}
    size_keys = ("width",)
    cells = "padded"
    usual_head = "fcn"
    has_statistics = False

    def __init__(self, spec: NetworkSpec, *, dilated: bool) -> None:
        width, self.style, self.normalization = spec.width, spec.style, spec.normalization
        self.channels = {8: 4 * width, 16: 8 * width, 32: 64 * width}
        self.stages = nnx.List(
            [
                Stage(spec.backbone_channels, width, 2, first_padding=100),
                Stage(width, 2 * width, 2),
                Stage(2 * width, 4 * width, 3),
                Stage(4 * width, 8 * width, 3),
                Stage(8 * width, 8 * width, 3),
            ]
        )
        self.fc6 = Conv(8 * width, 64 * width, 7, padding=0, bias=True)
        self.fc7 = Conv(64 * width, 64 * width, 1, bias=True)

    def __call__(self, images: Array, mode: Mode) -> Maps:
        """Return pool3, pool4, and fc7 before its dropout."""
        x, pools = normalize(images, self.style, self.normalization).astype(mode.dtype), []
        for stage in self.stages:
            x = run_block(stage, x, mode)
            pools.append(x)
        x = drop_channels(nnx.relu(self.fc6(x)), mode, layer=6)
        return {8: pools[2], 16: pools[3], 32: nnx.relu(self.fc7(x))}

    def by_stage(self) -> list[list[nnx.Module]]:
        return [[stage] for stage in self.stages]

    def features(self, maps: dict[int, Any], size: Sequence[int], mode: Mode) -> dict[str, Any]:
        pool4, pool3 = maps[16], maps[8]
        if mode.crop_features:
            pool4 = crop(pool4, 6, *(-(-length // 16) for length in size))
            pool3 = crop(pool3, 12, *(-(-length // 8) for length in size))
        return {"fc7": maps[32], "pool4": pool4, "pool3": pool3}

    @classmethod
    def torch_name(cls, name: str) -> str:
        """The reference is BDL's FCN-8s."""
        stage_and_place = r"stages\.(\d)\.convs\.(\d)"
        return re.sub(stage_and_place, lambda m: f"conv{int(m[1]) + 1}_{int(m[2]) + 1}", name)

    @classmethod
    def standard_name(cls, name: str) -> str:
        layer, _, kind = name.rpartition(".")
        return f"{_ALIASES.get(layer, layer)}.{kind}"

    @classmethod
    def standardized(cls, tensors: Tensors) -> Tensors:
        """Reshape the classifier's matrices to convolution kernels."""
        return tensors | {
            name: tensors[name].reshape(len(tensors[name]), -1, side, side)
            for name, side in (("fc6.weight", 7), ("fc7.weight", 1))
            if name in tensors and tensors[name].ndim == 2 and tensors[name].size
            if tensors[name].shape[1] % side**2 == 0
        }

    @classmethod
    def measured(cls, spec: NetworkSpec, tensors: Tensors) -> NetworkSpec:
        return replace(spec, width=width_of(tensors, "conv1_1.weight", spec.width))

    @classmethod
    def style_by_names(cls, path: Path, prefix: str, names: Sequence[str]) -> Style | None:
        if "conv1_1.weight" in names:
            return caffe.BY_BDL_NAMES
        if "classifier.1.weight" in names:
            return Style("caffe", "it has the layer names of the Caffe model vgg16-00b39a1b")
        return None

    @classmethod
    def style_by_values(cls, tensors: Tensors) -> Style | None:
        """Without batch norm no statistic shows the style, but Caffe's all have one ancestor."""
        biases = tensors["conv1_1.bias"][: len(_CAFFE_BIASES)].astype(np.float32)
        if len(biases) == len(_CAFFE_BIASES) and np.allclose(biases, _CAFFE_BIASES, atol=0.1):
            return Style("caffe", "its first layer is that of the original Caffe model")
        return None
