"""Telling from a file's tensors which network it holds, and in which style."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from cosda_jax.errors import CosdaError, some
from cosda_jax.models.spec import LITE_STYLE

# A network's first kernel shows both the network and any prefix that the file adds.
_FIRST_KERNELS = {
    "_conv_stem.weight": "lite0",
    "conv1_1.weight": "fcn8s",
    "features.0.weight": "fcn8s",
    "layer1.0.conv1.weight": "deeplabv2",
}
_OTHER_NETWORKS = {
    r"stem\.0\.weight$": "a ResNet-V1c (mmsegmentation), whose stem has three convolutions",
    r"_se_reduce\.": "an EfficientNet with squeeze-and-excitation, not EfficientNet-Lite0",
    r"layer1\.0\.se\.": "a ResNet with squeeze-and-excitation",
    r"features\.1\.running_mean$": "a VGG with batch norm",
    r"features\.34\.weight$": "a VGG19",
    r"(patch_embed|cls_token)": "a transformer",
}
_KNOWN_DEPTHS = ((3, 4, 6, 3), (3, 4, 23, 3), (3, 8, 36, 3))
# A first layer that met values of 0 to 255 gives outputs of about this size or more.
_CAFFE_INPUT_SCALE = 20


class Style(NamedTuple):
    name: str
    reason: str


def find_network(tensors: Mapping[str, np.ndarray], path: Path) -> tuple[str, str]:
    """The network, and the prefix before its names, such as `module.` or `Scale.`."""
    names = list(tensors)
    known = "We read bottleneck ResNets, DeepLabV2, VGG16, FCN-8s and EfficientNet-Lite0."
    for pattern, other in _OTHER_NETWORKS.items():
        if any(re.search(pattern, name) for name in names):
            raise CosdaError(f"{path} is another architecture: {other}. {known}")
    for kernel, network in _FIRST_KERNELS.items():
        prefixes = [
            name.removesuffix(kernel) for name in names if f".{name}".endswith(f".{kernel}")
        ]
        if len(prefixes) > 1:
            raise CosdaError(f"{path} holds several networks ({some(prefixes)}). Save one alone.")
        if prefixes and network == "deeplabv2" and not any(".conv3." in name for name in names):
            raise CosdaError(f"{path} is another architecture: a ResNet-18 or -34. {known}")
        if prefixes:
            return network, prefixes[0]
    raise CosdaError(
        f"{path} is another architecture, or lacks its first layers: its tensors are "
        f"{some(names, 3)}. {known}"
    )


def resnet_blocks(names: list[str]) -> tuple[int, ...]:
    matches = [match for name in names if (match := re.match(r"layer([1-4])\.(\d{1,2})\.", name))]
    blocks = tuple(
        1 + max((int(m[2]) for m in matches if int(m[1]) == stage), default=0)
        for stage in (1, 2, 3, 4)
    )
    # A standard network that lost its last blocks must not pass as a shallower one.
    for depth in _KNOWN_DEPTHS:
        shortfalls = [full - found for full, found in zip(depth, blocks, strict=True)]
        if min(shortfalls) >= 0 and shortfalls.count(0) >= 2:
            return depth
    return blocks


def guess_style(network: str, path: Path, prefix: str, names: list[str]) -> Style:
    if network == "lite0":
        return Style(LITE_STYLE, "EfficientNet-Lite has no other")
    if any(name.startswith(("layer5.", "layer6.", "conv1_1.")) for name in names):
        return Style("caffe", "it has the layer names of BDL, AdaptSegNet and their kin")
    if "Scale" in prefix:
        return Style("caffe", f"the prefix {prefix!r} marks DeepLab's Caffe weights")
    if "caffe" in path.name.lower():
        return Style("caffe", "the file's name says so")
    return Style("torchvision", "it has the names of torchvision and timm, and no sign of Caffe")


def style_of_statistics(kernel: np.ndarray, variance: np.ndarray) -> str:
    """A ResNet's first running variance betrays the scale of the images it was trained on."""
    energy = np.square(kernel).sum((0, 1, 2)).sum()
    return "caffe" if variance.sum() > _CAFFE_INPUT_SCALE**2 * energy else "torchvision"
