"""How torch files name and lay out each of our arrays."""

import re

import numpy as np

_VGG_INDICES = ((0, 2), (5, 7), (10, 12, 14), (17, 19, 21), (24, 26, 28))
_VGG_CONVS = [
    (f"stages.{stage}.convs.{position}", f"conv{stage + 1}_{position + 1}", f"features.{index}")
    for stage, indices in enumerate(_VGG_INDICES)
    for position, index in enumerate(indices)
]
_VGG_REFERENCE = {ours: reference for ours, reference, _ in _VGG_CONVS}
# torchvision's and timm's layers, under the names that BDL gives them.
_VGG_ALIASES = {alias: reference for _, reference, alias in _VGG_CONVS} | {
    "classifier.0": "fc6",
    "classifier.3": "fc7",
    "pre_logits.fc1": "fc6",
    "pre_logits.fc2": "fc7",
}
# FCN-8s's fixed upsamplers, with their kernel sizes.
UPSAMPLERS = {"upscore2.weight": 4, "upscore_pool4.weight": 4, "upscore8.weight": 16}


def reference_name(network: str, name: str) -> str:
    """Our array's name in BDL's networks, or in efficientnet_lite_pytorch's backbone."""
    part, _, rest = name.partition(".")
    if network == "fcn8s":
        layer, _, kind = rest.rpartition(".")
        return f"{_VGG_REFERENCE.get(layer, layer)}.{kind}"
    if part == "head":
        return f"layer5.{rest}"
    if network == "lite0":
        return re.sub(r"\b(blocks|conv_stem|bn\d|[a-z]+_conv)\b", r"_\1", rest)
    return rest


def with_reference_names(network: str, names: list[str]) -> dict[str, str]:
    """Reference name -> the name that a file uses."""
    if network == "fcn8s":
        parts = (name.rpartition(".") for name in names)
        return {
            f"{_VGG_ALIASES.get(layer, layer)}.{kind}": f"{layer}.{kind}"
            for layer, _, kind in parts
        }
    if any(name.startswith("layer6.") for name in names):
        # AdaptSegNet and its kin: layer5 is an auxiliary head, and layer6 the main one.
        main = [name for name in names if not name.startswith("layer5.")]
        return {re.sub(r"^layer6\.", "layer5.", name): name for name in main}
    return {name: name for name in names}


def from_torch_axes(array: np.ndarray) -> np.ndarray:
    return array.transpose(2, 3, 1, 0) if array.ndim == 4 else array


def to_torch_axes(array: np.ndarray) -> np.ndarray:
    return array.transpose(3, 2, 0, 1) if array.ndim == 4 else array


def bilinear_upsampler(classes: int, size: int) -> np.ndarray:
    """The transposed convolution's weight that our fixed upsampling equals."""
    ramp = (2 * np.arange(size // 2) + 1) / size
    taps = np.concatenate([ramp, ramp[::-1]])
    return np.einsum("io,h,w->iohw", np.eye(classes), taps, taps).astype(np.float32)
