"""Which settings the auto recipe can follow."""

import dataclasses

from cosda_jax.config import FIELDS, flatten
from cosda_jax.errors import CosdaError, did_you_mean
from cosda_jax.method.looks import LOOKS
from cosda_jax.models.backbones.dinov2 import DINOv2
from cosda_jax.models.heads.light import LightDecoder
from cosda_jax.models.table import HEADS
from cosda_jax.settings import Settings

_FOLLOWED = (
    "steps", "seed", "batch_size", "init", "balanced_weight", "dice_weight", "first_stage_share",
    "log_every", "checkpoint_every", "keep_checkpoints", "auto.", "augment.crop_size",
    "augment.color", "data.source", "data.source_images", "data.target", "data.labelled_target",
    "data.val", "data.classes", "data.val_classes", "data.ignore_labels", "data.source_scale",
    "data.target_scale", "data.bands", "data.skip_bad_files", "data.workers", "model.backbone",
    "model.head", "model.style", "model.size", "model.dropout", "model.dtype", "optimizer.",
    "cosine.",
)  # fmt: skip


def check_supported(settings: Settings) -> None:
    """A setting that would do nothing is refused, so that nobody believes it was tried."""
    for key, value in flatten(dataclasses.asdict(settings)).items():
        is_followed = key in _FOLLOWED or key[: key.find(".") + 1] in _FOLLOWED
        if not is_followed and value != FIELDS[key].default:
            raise CosdaError(
                f"The auto recipe cannot follow {key}={value}. Leave it out, or choose another "
                "--config. docs/auto.md lists what it follows."
            )
    if HEADS.get(settings.model.head) is not LightDecoder:
        raise CosdaError(
            f"The auto recipe cannot train model.head={settings.model.head}. Leave it as "
            "--config auto has it, or choose another --config."
        )
    if not (settings.init and settings.augment.crop_size and settings.data.target):
        needs = {"--init": settings.init, "--target": settings.data.target}
        missing = next((flag for flag, given in needs.items() if not given), "augment.crop_size")
        raise CosdaError(f"The auto recipe needs {missing}. Give it.")
    if any(length % DINOv2.patch for length in settings.augment.crop_size):
        raise CosdaError(
            "The auto recipe crops whole patches. Give augment.crop_size in multiples of "
            f"{DINOv2.patch}."
        )
    if (look := settings.auto.look) not in (choices := ("nearest", "none", *LOOKS)):
        raise CosdaError(
            f"Setting auto.look must be one of {', '.join(choices)}, not {look!r}."
            f"{did_you_mean(look, choices)}"
        )
