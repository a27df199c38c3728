"""The network that a new run starts from."""

import dataclasses
import logging
from pathlib import Path

from cosda_jax.data.classes import Classes
from cosda_jax.errors import CosdaError
from cosda_jax.models import networks
from cosda_jax.models.networks import Arrays
from cosda_jax.models.spec import LITE_STYLE, STANDARD_RATES, NetworkSpec
from cosda_jax.settings import BACKBONE_STAGES, Settings
from cosda_jax.weights import store
from cosda_jax.weights.convert import convert

# The settings that each network's backbone and head depend on.
_BACKBONE_KEYS = {
    "deeplabv2": ("blocks", "width", "style"),
    "fcn8s": ("width", "style"),
    "lite0": (),
}
_HEAD_KEYS = {
    "deeplabv2": ("aspp_rates",),
    "fcn8s": ("pool4_scale", "pool3_scale"),
    "lite0": ("aspp_rates",),
}

_log = logging.getLogger(__name__)


def network_spec(settings: Settings, classes: Classes, input_size: tuple[int, ...]) -> NetworkSpec:
    model = settings.model
    usual_style = LITE_STYLE if model.network == "lite0" else "torchvision"
    return NetworkSpec(
        network=model.network,
        style=usual_style if model.style == "auto" else model.style,
        classes=classes,
        input_size=input_size,
        blocks=model.blocks,
        width=model.width,
        aspp_rates=model.aspp_rates or STANDARD_RATES,
        pool4_scale=model.pool4_scale,
        pool3_scale=model.pool3_scale,
    )


def starting_network(settings: Settings, spec: NetworkSpec) -> tuple[NetworkSpec, Arrays]:
    """Whatever the settings leave open follows the initial weights."""
    if not settings.init:
        if settings.expects_init:
            _log.warning(
                "No --init: training starts from random weights. This config is meant to start "
                "from ImageNet weights, and will score far lower without them."
            )
        model = settings.model
        if model.fixed_weight_stages or model.batch_statistics_stages < BACKBONE_STAGES:
            _log.warning(
                "Without --init, model.fixed_weight_stages and model.batch_statistics_stages "
                "preserve layers that know nothing. Set them to 0 and %d.",
                BACKBONE_STAGES,
            )
        return spec, networks.initial_arrays(networks.build(spec), settings.seed)

    init = _read_init(settings, spec.classes)
    if settings.model.style == "auto":
        spec = dataclasses.replace(spec, style=init.spec.style)
    _require_equal(settings.init, init.spec, spec, ("network", *_BACKBONE_KEYS[spec.network]))
    if _keeps_head(settings.init, init, spec.classes):
        if not settings.model.aspp_rates:
            spec = dataclasses.replace(spec, aspp_rates=init.spec.aspp_rates)
        _require_equal(settings.init, init.spec, spec, _HEAD_KEYS[spec.network])
        return spec, init.network_arrays
    if not (settings.model.aspp_rates or init.trained_head):
        spec = dataclasses.replace(spec, aspp_rates=init.spec.aspp_rates)
    backbone = {n: array for n, array in init.network_arrays.items() if not networks.is_head(n)}
    return spec, backbone | networks.initial_arrays(networks.build(spec), settings.seed, "head.")


def _read_init(settings: Settings, classes: Classes) -> store.Checkpoint:
    path, model = Path(settings.init), settings.model
    if path.is_dir():
        return store.read_network(path)
    style = None if model.style == "auto" else model.style
    conversion = convert(path, style=style, aspp_rates=model.aspp_rates, classes=classes)
    _log.info("Starting from %s\n%s", path, conversion)
    return conversion.checkpoint


def _keeps_head(where: str, init: store.Checkpoint, classes: Classes) -> bool:
    old = init.spec.classes
    likeness = old.likeness(classes)
    if init.trained_head and likeness == "unlike":
        _log.warning(
            "%s has %d classes, not %d: it gets a new head.", where, len(old), len(classes)
        )
    elif init.trained_head and likeness != "same":
        _log.warning("%s names its classes differently. Its head is kept, in its order.", where)
    return init.trained_head and likeness != "unlike"


def _require_equal(where: str, have: NetworkSpec, want: NetworkSpec, keys: tuple[str, ...]) -> None:
    for key in keys:
        value = getattr(have, key)
        if value != getattr(want, key):
            typed = ",".join(map(str, value)) if isinstance(value, tuple) else value
            raise CosdaError(
                f"{where} has {key}={value}, but the config has {getattr(want, key)}. "
                f"Use another --init or --config, or pass --config.model.{key}={typed}."
            )
