"""The network that a new run starts from."""

import dataclasses
import logging
from pathlib import Path

from cosda_jax.classes import Classes
from cosda_jax.data.pictures.bands import AS_STORED
from cosda_jax.errors import CosdaError
from cosda_jax.models import networks, table
from cosda_jax.models.networks import Arrays
from cosda_jax.models.spec import BACKBONE_FIELDS, NetworkSpec
from cosda_jax.settings import BACKBONE_STAGES, ModelSettings, Settings
from cosda_jax.weights import hub, store
from cosda_jax.weights.convert import convert

_log = logging.getLogger(__name__)


def network_spec(settings: Settings, classes: Classes, input_size: tuple[int, ...]) -> NetworkSpec:
    """Refuses settings that this network cannot follow."""
    model, cosine = settings.model, settings.cosine
    spec = table.network_spec(model, classes, input_size)
    network = networks.Network(spec)
    highest = cosine.threshold_at(len(network.feature_channels) - 1)
    if cosine.weight and highest >= 1:
        raise CosdaError(f"No cosine is above {highest:g}. Lower cosine.threshold.")
    has_statistics = network.backbone.has_statistics and model.batch_norm != "frozen"
    if settings.target_statistics and not has_statistics:
        raise CosdaError(
            "target_statistics needs batch-norm statistics that move, and this model has none. "
            "Turn it off, or change model.batch_norm or model.backbone."
        )
    if settings.teacher.mask_weight and not network.backbone.has_tokens:
        raise CosdaError(
            f"The {spec.backbone} backbone has no tokens to mask. Set teacher.mask_weight to 0."
        )
    return spec


def starting_network(settings: Settings, spec: NetworkSpec) -> tuple[NetworkSpec, Arrays]:
    """Whatever the settings leave open follows the initial weights."""
    if not settings.init:
        if settings.expects_init:
            _log.warning(
                "No --init: training starts from random weights. This config is meant to start "
                "from pretrained weights, and will score far lower without them."
            )
        model = settings.model
        if model.fixed_weight_stages or model.batch_statistics_stages < BACKBONE_STAGES:
            _log.warning(
                "Without --init, model.fixed_weight_stages and model.batch_statistics_stages "
                "preserve layers that know nothing. Set them to 0 and %d.",
                BACKBONE_STAGES,
            )
        return spec, networks.initial_arrays(networks.Network(spec), settings.seed)

    init = _read_init(settings, spec)
    spec = _with_backbone_of(settings.init, init.spec, spec, settings.model)
    if init.trained_head and init.spec.bands not in ((), AS_STORED, spec.bands):
        bands = ",".join(map(str, init.spec.bands))
        _log.warning("%s was trained with --bands %s, and this run is not.", settings.init, bands)
    if _keeps_head(settings.init, init, spec):
        if not settings.model.aspp_rates:
            spec = dataclasses.replace(spec, aspp_rates=init.spec.aspp_rates)
        keys = table.HEADS[spec.head].keys
        _require_equal(
            settings.init, *({k: getattr(s, k) for k in keys} for s in (init.spec, spec))
        )
        return spec, init.network_arrays
    if not (settings.model.aspp_rates or init.trained_head):
        spec = dataclasses.replace(spec, aspp_rates=init.spec.aspp_rates)
    backbone = networks.backbone_part(init.network_arrays)
    return spec, backbone | networks.initial_arrays(networks.Network(spec), settings.seed, "head.")


def starting_backbone(settings: Settings, spec: NetworkSpec) -> tuple[NetworkSpec, Arrays]:
    init = _read_init(settings, spec)
    if init.trained_head:
        _log.warning("Only the backbone of %s is used, and not its trained head.", settings.init)
    spec = _with_backbone_of(settings.init, init.spec, spec, settings.model)
    return spec, networks.backbone_part(init.network_arrays)


def _read_init(settings: Settings, spec: NetworkSpec) -> store.Checkpoint:
    path, model, classes = Path(settings.init), settings.model, spec.classes
    if settings.uses_packaged_weights:
        backbone = table.BACKBONES[spec.backbone]
        if not (packaged := backbone.packaged_weights()):
            raise CosdaError(
                f"No weights of {backbone.title} come with cosda-jax. Give a file as --init; "
                "docs/weights.md says where to get one."
            )
        _log.info("Starting from the ImageNet weights of %s.", backbone.title)
        return convert(packaged, classes=classes).checkpoint
    if settings.uses_hub_weights:
        path = hub.fetch(settings.init)
    elif (path / hub.WEIGHTS_FILE).is_file() and not store.holds_network(path):
        path /= hub.WEIGHTS_FILE
    if path.is_dir():
        return store.read_network(path)
    style = None if model.style == "auto" else model.style
    conversion = convert(path, style=style, aspp_rates=model.aspp_rates, classes=classes)
    if settings.auto.enabled:  # the file's head is of no interest
        title = table.BACKBONES[conversion.checkpoint.spec.backbone].describe
        _log.info("Encoding with %s, from %s.", title(conversion.checkpoint.spec), settings.init)
    else:
        _log.info("Starting from %s\n%s", path, conversion)
    return conversion.checkpoint


def _with_backbone_of(
    where: str, have: NetworkSpec, want: NetworkSpec, model: ModelSettings
) -> NetworkSpec:
    _require_equal(where, {"backbone": have.backbone}, {"backbone": want.backbone})
    if model.style != "auto":
        _require_equal(where, {"style": have.style}, {"style": want.style})
    sizes = table.BACKBONES[want.backbone].size_settings
    _require_equal(where, sizes(have, model), sizes(want, model))
    return dataclasses.replace(want, **{key: getattr(have, key) for key in BACKBONE_FIELDS})


def _keeps_head(where: str, init: store.Checkpoint, spec: NetworkSpec) -> bool:
    if init.trained_head and init.spec.head != spec.head:
        _log.warning(
            "%s has a trained %s head, which a new %s head replaces. To keep it, pass "
            "--config.model.head=%s.",
            *(where, init.spec.head, spec.head, init.spec.head),
        )
        return False
    old, classes = init.spec.classes, spec.classes
    likeness = old.likeness(classes)
    if init.trained_head and likeness == "unlike":
        _log.warning(
            "%s has %d classes, not %d: it gets a new head.", where, len(old), len(classes)
        )
    elif init.trained_head and likeness != "same":
        _log.warning("%s names its classes differently. Its head is kept, in its order.", where)
    return init.trained_head and likeness != "unlike"


def _require_equal(where: str, have: dict[str, object], want: dict[str, object]) -> None:
    for key, value in have.items():
        if value != want[key]:
            typed = ",".join(map(str, value)) if isinstance(value, tuple) else value
            raise CosdaError(
                f"{where} has {key}={value}, but the config has {want[key]}. "
                f"Use another --init or --config, or pass --config.model.{key}={typed}."
            )
