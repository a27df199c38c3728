"""Settings that have no effect, given the others."""

import dataclasses
import logging
from collections.abc import Collection, Iterator

from cosda_jax.classes import CITYSCAPES
from cosda_jax.config import FIELDS, bundled_configs, default_config, flatten, load_config
from cosda_jax.models import networks, table
from cosda_jax.settings import Settings
from cosda_jax.step.target_losses import has_target_loss

_HEADS_WITH_DROPOUT = ("fcn", "light")
_Idle = Iterator[tuple[str, str]]  # keys separated by spaces, and why

_log = logging.getLogger(__name__)


def warn_of_idle_settings(settings: Settings, given: Collection[str], *, in_stages: bool) -> None:
    keys_by_reason: dict[str, list[str]] = {}
    for key, reason in idle_settings(settings, in_stages=in_stages).items():
        if key in given:
            keys_by_reason.setdefault(reason, []).append(key)
    for reason, keys in keys_by_reason.items():
        _log.warning("%s %s no effect: %s.", ", ".join(keys), "have" if keys[1:] else "has", reason)


def idle_settings(settings: Settings, *, in_stages: bool) -> dict[str, str]:
    """Each with its first reason. `in_stages` is for `cosda adapt`."""
    idle: dict[str, str] = {}
    groups = _of_data(settings), _of_losses(settings), _of_network(settings, in_stages)
    for group in (*groups, _of_recipe(settings, in_stages)):
        for keys, reason in group:
            idle |= {key: reason for key in keys.split() if key not in idle}
    return idle


def own_keys(settings: Settings) -> set[str]:
    """What a user's config changes. It does not say what it began as, so we take the nearest."""
    values = flatten(dataclasses.asdict(settings))
    bases = map(flatten, (default_config(), *map(load_config, bundled_configs())))
    changes = ({key for key in values if values[key] != base[key]} for base in bases)
    return {key for key in min(changes, key=len) if values[key] != FIELDS[key].default}


def _others_of(group: str, *but: str) -> str:
    keys = (key for key in FIELDS if key.startswith(f"{group}."))
    return " ".join(key for key in keys if key.partition(".")[2] not in but)


def _of_data(settings: Settings) -> _Idle:
    data = settings.data
    for name, scale in (("source", data.source_scale), ("target", data.target_scale)):
        if scale or data.auto_scale or settings.auto.enabled:
            mend = f"Change data.{name}_scale or augment.crop_size instead"
            yield f"data.{name}_size", f"{name} images are scaled and cropped. {mend}"
    if data.source_scale and data.target_scale:
        yield "data.auto_scale", "data.source_scale and data.target_scale are both set"
        yield "auto.largest_side", "data.source_scale and data.target_scale are both set"
    if not data.val:
        yield "data.val_classes", "there is no --val"


def _of_losses(settings: Settings) -> _Idle:
    cosine, teacher = settings.cosine, settings.teacher
    if not cosine.weight:
        yield _others_of("cosine", "weight"), "cosine.weight is 0"
    if not cosine.split_classes:
        yield "cosine.use_dictionary", "cosine.split_classes is false"
    if not cosine.keeps_dictionary:
        reason = "a dictionary needs cosine.use_dictionary and cosine.split_classes"
        yield "cosine.dict_size cosine.dict_dtype", reason
    if not settings.adversarial.weight:
        yield _others_of("adversarial", "weight"), "adversarial.weight is 0"
    if not teacher.mask_weight:
        yield "teacher.mask_share", "teacher.mask_weight is 0"
    if not teacher.enabled:
        keys = f"{_others_of('teacher', 'mix_weight', 'mask_weight')} augment.blur"
        yield keys, "there is no teacher, as teacher.mix_weight and teacher.mask_weight are 0"


def _of_network(settings: Settings, in_stages: bool) -> _Idle:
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
    elif not (settings.target_statistics or in_stages):  # the second stage has pseudo-labels
        yield "source_statistics", "no loss reads plain target images. Set target_statistics"


def _of_recipe(settings: Settings, in_stages: bool) -> _Idle:
    schedule = settings.optimizer.schedule
    other = "step_factor" if schedule == "poly" else "poly_power"
    yield f"optimizer.{other}", f"optimizer.schedule is {schedule}"
    if settings.init:
        yield "expects_init", "init is set"
    if not in_stages:
        yield "first_stage_share", "only `cosda adapt` has stages"
    if not settings.auto.enabled:
        yield _others_of("auto", "enabled"), "this is not the auto recipe (--config auto)"
        return
    yield "optimizer.backbone_multiplier", "the auto recipe's encoder is frozen"
    if not settings.auto.rounds:
        yield f"first_stage_share {_others_of('cosine')}", "auto.rounds is 0"
