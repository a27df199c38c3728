"""Holds what ResNets and VGG share: both come in Caffe's style and in torchvision's."""

from cosda_jax.models.backbones.base import Backbone, Style
from cosda_jax.models.spec import NetworkSpec

BY_BDL_NAMES = Style("caffe", "it has the layer names of BDL, AdaptSegNet and their kin")


class CaffeOrTorchvision(Backbone):
    styles = ("torchvision", "caffe")

    @classmethod
    def export_remarks(cls, spec: NetworkSpec) -> list[str]:
        remark = "the style is torchvision, not the Caffe style of BDL and its kin"
        return [remark] if spec.style != "caffe" else []
