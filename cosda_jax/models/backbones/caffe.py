"""Holds what ResNets and VGG share: both come in Caffe's style and in torchvision's."""

from cosda_jax.models.backbones.base import Style
from cosda_jax.models.spec import NetworkSpec

STYLES = ("torchvision", "caffe")
BY_BDL_NAMES = Style("caffe", "it has the layer names of BDL, AdaptSegNet and their kin")


def export_remarks(spec: NetworkSpec) -> list[str]:
    remark = "the style is torchvision, not the Caffe style of BDL and its kin"
    return [remark] if spec.style != "caffe" else []
