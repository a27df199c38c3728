"""Tells Caffe weights from torchvision's. ResNets and VGG come in both, under the same names."""

from pathlib import Path

from cosda_jax.models.backbones.base import Style
from cosda_jax.models.spec import NetworkSpec

STYLES = ("torchvision", "caffe")
BY_BDL_NAMES = Style("caffe", "it has the layer names of BDL, AdaptSegNet and their kin")


def style_by_name(path: Path, prefix: str) -> Style:
    """Guess the style from the file's name and the prefix of its tensor names."""
    if "Scale" in prefix:
        return Style("caffe", f"the prefix {prefix!r} marks DeepLab's Caffe weights")
    if "caffe" in path.name.lower():
        return Style("caffe", "the file's name says so")
    return Style("torchvision", "it has the names of torchvision and its kin, and no sign of Caffe")


def export_remarks(spec: NetworkSpec) -> list[str]:
    remark = "the style is torchvision, not the Caffe style of BDL and its kin"
    return [remark] if spec.style != "caffe" else []
