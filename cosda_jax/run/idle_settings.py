"""Finds the settings that have no effect, given the recipe and the other settings.

Every recipe has the same policy: such a setting gets a warning if the user gave it, and the run
goes on without it.
"""

import dataclasses
import logging
from collections.abc import Collection, Iterator
from typing import Any

from cosda_jax.classes import CITYSCAPES
from cosda_jax.config import FIELDS
from cosda_jax.models import networks, table
from cosda_jax.settings import Settings
from cosda_jax.step.target_losses import has_target_loss

_HEADS_WITH_DROPOUT = ("fcn", "light", "thin")
Idle = Iterator[tuple[str, str]]  # keys separated by spaces, and why

_log = logging.getLogger(__name__)


def warn(idle: Idle, given: Collection[str]) -> None:
    """Warns of each idle setting that the user has given, with its first reason."""
    left = set(given)
    for keys, reason in idle:
        if own := [key for key in keys.split() if key in left]:
            _log.warning(
                "%s %s no effect: %s.", ", ".join(own), "have" if own[1:] else "has", reason
            )
            left -= set(own)


def of_any_recipe(settings: Settings) -> Idle:
    """Yields the settings of the data, the losses and the network that others make idle."""
    yield from (*_of_data(settings), *_of_losses(settings), *_of_network(settings))
    schedule = settings.optimizer.schedule
    other = "step_factor" if schedule == "poly" else "poly_power"
    yield f"optimizer.{other}", f"optimizer.schedule is {schedule}"


def of_whole_network(settings: Settings) -> Idle:
    """Yields the idle settings of a recipe that trains a whole network."""
    yield from of_any_recipe(settings)
    yield others_of("auto"), "this is not the auto recipe (--config auto)"
    yield "student_of", "this is not `cosda distill`"


def of_one_stage(settings: Settings) -> Idle:
    """Yields the idle settings of `cosda train`."""
    yield from of_whole_network(settings)
    yield "first_stage_share", "only `cosda adapt` has stages"
    if not (has_target_loss(settings) or settings.target_statistics):
        yield "source_statistics", "no loss reads plain target images. Set target_statistics"


def others_of(group: str, *but: str) -> str:
    """Lists the keys of a group of settings, without those named in `but`."""
    keys = (key for key in FIELDS if key.startswith(f"{group}."))
    return " ".join(key for key in keys if key.partition(".")[2] not in but)


def not_among(*followed: str) -> dict[str, Any]:
    """Returns the default of each setting that is not `followed`, by itself or with its group."""
    others = (key for key in FIELDS if {key, key.partition(".")[0]}.isdisjoint(followed))
    return {key: FIELDS[key].default for key in others}


def _of_data(settings: Settings) -> Idle:
    data = settings.data
    for name, scale in (("source", data.source_scale), ("target", data.target_scale)):
        if scale or data.auto_scale:
            mend = f"Change data.{name}_scale or augment.crop_size instead"
            yield f"data.{name}_size", f"{name} images are scaled and cropped. {mend}"
    if data.source_scale and data.target_scale:
        yield "data.auto_scale", "data.source_scale and data.target_scale are both set"
        yield "auto.largest_side", "data.source_scale and data.target_scale are both set"
    if not (data.val or data.labelled_target):
        yield "data.val_classes", "there is no --val or --labelled-target"


def _of_losses(settings: Settings) -> Idle:
    cosine, teacher = settings.cosine, settings.teacher
    if not cosine.weight:
        yield others_of("cosine", "weight"), "cosine.weight is 0"
    if not cosine.split_classes:
        yield "cosine.use_dictionary", "cosine.split_classes is false"
    if not cosine.keeps_dictionary:
        reason = "a dictionary needs cosine.use_dictionary and cosine.split_classes"
        yield "cosine.dict_size cosine.dict_dtype", reason
    if not settings.adversarial.weight:
        yield others_of("adversarial", "weight"), "adversarial.weight is 0"
    if not teacher.mask_weight:
        yield "teacher.mask_share", "teacher.mask_weight is 0"
    if not teacher.enabled:
        keys = f"{others_of('teacher', 'mix_weight', 'mask_weight')} augment.blur"
        yield keys, "there is no teacher, as teacher.mix_weight and teacher.mask_weight are 0"


def _of_network(settings: Settings) -> Idle:
    model = settings.model
    spec = table.network_spec(model, CITYSCAPES, ())
    backbone, head = table.BACKBONES[spec.backbone], table.HEADS[spec.head]
    if model.backbone != "auto":
        yield "model.network", f"model.backbone is {model.backbone}"
    sizes = backbone.size_settings(spec, dataclasses.replace(model, size="small"))
    for key in ("blocks", "width", "size"):
        if key not in sizes:
            yield f"model.{key}", f"the backbone is {spec.backbone}"
    if len(networks.Network(spec).feature_channels) == 1:
        reason = f"the loss reads one unpadded map of the {spec.backbone} backbone"
        yield "cosine.threshold_step cosine.crop_features", reason
    for key in ("aspp_rates", "pool4_scale", "pool3_scale"):
        if key not in head.keys:
            yield f"model.{key}", f"the head is {spec.head}"
    if spec.head not in _HEADS_WITH_DROPOUT:
        yield "model.dropout", f"the head is {spec.head}"

    moving = "model.batch_statistics_stages model.batch_norm_momentum source_statistics"
    if not backbone.has_statistics:
        yield f"model.batch_norm {moving}", f"the {spec.backbone} backbone has no batch norm"
    elif model.batch_norm == "frozen":
        yield moving, "model.batch_norm is frozen"
    elif has_target_loss(settings):
        yield "target_statistics", "a loss reads the target images, so they move the statistics"
