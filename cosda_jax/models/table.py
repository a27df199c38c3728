"""Lists every backbone and head, by the name that settings and checkpoints use."""

from dataclasses import replace

from cosda_jax.classes import Classes
from cosda_jax.errors import CosdaError, one_of
from cosda_jax.models.backbones import dinov2, efficientnet, resnet, vgg
from cosda_jax.models.backbones.base import Backbone
from cosda_jax.models.heads import aspp, fcn, fine, light, slim, vfm
from cosda_jax.models.heads.base import Head
from cosda_jax.models.spec import NetworkSpec
from cosda_jax.settings import ModelSettings

BACKBONES: dict[str, type[Backbone]] = {
    "lite0": efficientnet.EfficientNetLite,
    "vgg16": vgg.VGG16,
    "resnet": resnet.ResNet,
    "resnet18": resnet.ResNet18,
    "resnet34": resnet.ResNet34,
    "dinov2": dinov2.DINOv2,
}
HEADS: dict[str, type[Head]] = {
    "aspp": aspp.ASPP,
    "fcn": fcn.SkipHead,
    "vfm": vfm.VFMHead,
    "fine": fine.FineDecoder,
    "slim": slim.SlimDecoder,
    "light": light.LightDecoder,
    "thin": light.ThinDecoder,
}
# What model.network, and a checkpoint of format 1, name in one word.
PAIRS = {"deeplabv2": ("resnet", "aspp"), "fcn8s": ("vgg16", "fcn"), "lite0": ("lite0", "aspp")}


def heads_for(backbone: str) -> list[str]:
    """Return the names of the heads that fit this backbone."""
    return [name for name, head in HEADS.items() if BACKBONES[backbone].cells in head.fits]


def network_spec(
    model: ModelSettings, classes: Classes, input_size: tuple[int, ...]
) -> NetworkSpec:
    """Describe the network that the settings ask for, or refuse parts that do not fit together."""
    backbone, head = PAIRS[model.network]
    if model.backbone != "auto":
        backbone = one_of("model.backbone", model.backbone, BACKBONES)
        head = BACKBONES[backbone].usual_head
    if model.head != "auto":
        head = one_of("model.head", model.head, HEADS)
    if head not in heads_for(backbone):
        raise CosdaError(
            f"The {head} head does not fit the {backbone} backbone. Set model.head to "
            f"{' or '.join(heads_for(backbone))}, or change model.backbone."
        )
    styles = BACKBONES[backbone].styles
    style = one_of("model.style", model.style, ("auto", *styles), f" with the {backbone} backbone")
    spec = NetworkSpec(backbone, head, styles[0] if style == "auto" else style, classes, input_size)
    return with_new_head(BACKBONES[backbone].sized(spec, model), model)


def with_new_head(spec: NetworkSpec, model: ModelSettings) -> NetworkSpec:
    """Return `spec` with the head's settings. Those that are left open suit the backbone."""
    head = HEADS[spec.head]
    given = {key: value for key in head.keys if (value := getattr(model, key))}
    return replace(head.as_new(spec), **given)
