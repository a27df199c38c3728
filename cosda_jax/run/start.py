"""Builds the network that a new run starts from."""

import dataclasses
import logging
import os
import shutil
from collections.abc import Collection
from pathlib import Path
from typing import Any

from cosda_jax import devices, files
from cosda_jax.class_files import read_classes
from cosda_jax.classes import Classes
from cosda_jax.config import replaced
from cosda_jax.data.pictures.bands import AS_STORED, TAGGED_OR_FIRST, band_names
from cosda_jax.errors import CosdaError, some
from cosda_jax.models import networks, table
from cosda_jax.models.networks import Arrays
from cosda_jax.models.spec import BACKBONE_FIELDS, STANDARD_RATES, NetworkSpec
from cosda_jax.run_folder import RunFolder
from cosda_jax.settings import BACKBONE_STAGES, Settings
from cosda_jax.weights import hub, model_configs, model_folders, store
from cosda_jax.weights.convert import convert
from cosda_jax.weights.heads import in_class_order, under_new_head

# The settings that `following_init` may change.
FOLLOW_INIT = (
    "model.backbone", "model.head", "model.blocks", "model.width", "model.size",
    "model.fixed_weight_stages", "model.batch_statistics_stages",
)  # fmt: skip

_log = logging.getLogger(__name__)


def network_spec(settings: Settings, classes: Classes, input_size: tuple[int, ...]) -> NetworkSpec:
    """Describes the network that the settings ask for, and refuses those it cannot follow."""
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


def following_init(settings: Settings, given: Collection[str]) -> Settings:
    """Returns a new run's settings with the backbone of its weights, except for `given` keys."""
    model = settings.model
    changes: dict[str, Any] = {}
    if not settings.init:  # random layers know nothing that is worth keeping
        changes = {"fixed_weight_stages": 0, "batch_statistics_stages": BACKBONE_STAGES}
    elif "init" in given:  # a config fits its own weights
        path = hub.locate(settings.init).path
        have = _read(settings, read_classes(settings.data.classes), path)[0].spec
        changes = table.BACKBONES[have.backbone].size_settings(have, model)
        own = table.PAIRS[model.network][0] if model.backbone == "auto" else model.backbone
        is_named = model.backbone == "auto" and "model.network" in given
        if have.backbone != own and not is_named:
            changes["backbone"] = have.backbone
        if model.head not in table.heads_for(have.backbone):
            changes["head"] = "auto"
    changes = {f"model.{key}": value for key, value in changes.items()}
    return replaced(settings, {key: value for key, value in changes.items() if key not in given})


def starting_network(
    settings: Settings, spec: NetworkSpec, folder: Path
) -> tuple[NetworkSpec, Arrays]:
    """Returns a new run's network. Whatever the settings leave open follows `init`."""
    if not settings.init:
        _log.info("Starting from random weights.")
        return spec, networks.initial_arrays(networks.Network(spec), settings.seed)

    init = _read_init(settings, spec, folder)
    spec = _with_backbone_of(init.spec, spec, settings)
    if init.trained_head and init.spec.bands not in ((), AS_STORED, TAGGED_OR_FIRST, spec.bands):
        bands = ",".join(band_names(init.spec.bands))
        _log.warning("%s was trained with --bands %s, and this run is not.", settings.init, bands)
    keys = table.HEADS[spec.head].keys
    theirs = {key: getattr(init.spec, key) for key in keys}
    if arrays := kept_network(settings, init, spec, (spec.head,)):
        given = {key: getattr(settings.model, key) or theirs[key] for key in keys}
        _require_equal(settings.init, theirs, given)
        return dataclasses.replace(spec, **theirs, encoder_bands=init.spec.encoder_bands), arrays
    spec = spec if init.trained_head else dataclasses.replace(spec, **theirs)
    spec = table.with_new_head(spec, settings.model)
    return spec, under_new_head(spec, init, settings.seed, settings.init)


def kept_network(
    settings: Settings, init: store.Checkpoint, spec: NetworkSpec, heads: Collection[str]
) -> Arrays | None:
    """Returns the arrays of `init` in the run's order of classes, or None if its head is replaced.

    `heads` are the kinds that the run can go on with.
    """
    where, have = settings.init, init.spec
    if settings.model.new_head or not init.trained_head:
        return None
    likeness = have.classes.likeness(spec.classes)
    if have.head not in heads:
        _log.warning(
            "%s has a trained %s head, which a new %s head replaces. For a whole network, "
            "--config.model.head=%s keeps it.",
            *(where, have.head, spec.head, have.head),
        )
    elif have.channels != spec.channels:
        counts = have.channels, spec.channels
        _log.warning("%s takes %d channels, not %d: it gets a new head.", where, *counts)
    elif likeness == "unlike":
        counts = len(have.classes), len(spec.classes)
        _log.warning("%s has %d classes, not %d: it gets a new head.", where, *counts)
    elif likeness == "renamed":
        raise CosdaError(
            f"{where} was trained on other classes: {some(have.classes.names, 8)}. If they are "
            "yours, give yours these names. If not, pass --config.model.new_head=true."
        )
    else:
        return in_class_order(have, init.network_arrays, spec.classes)
    return None


def starting_backbone(
    settings: Settings, spec: NetworkSpec, folder: Path
) -> tuple[NetworkSpec, store.Checkpoint]:
    """Reads `init` for a recipe that chooses its own head. Returns `spec` with that backbone."""
    init = _read_init(settings, spec, folder)
    if spec.head not in table.heads_for(init.spec.backbone):
        have, want = (table.BACKBONES[own.backbone].title for own in (init.spec, spec))
        raise CosdaError(
            f"{settings.init} is a {have}, and this recipe needs a {want}. Pass --init "
            "facebook/dinov2-small, or choose another --config."
        )
    return _with_backbone_of(init.spec, spec, settings), init


def locate_for_run(init: str, folder: Path) -> hub.Located:
    """Finds or downloads `init` for the run in `folder`.

    A second stage takes the first's copy, since the hub's cache may be gone by now, or hold a newer
    revision.
    """
    run = RunFolder(folder)
    first = run.parent.stages[0]
    before = first.config().get("init") if run.stage_number == 2 else None
    if before == init and (origin := first.record().get("hub")) and first.initial_weights.is_dir():
        found = hub.Located(first.initial_weights, origin["revision"])
    else:  # what was a path in the first stage must not turn into a name
        found = hub.locate(os.path.abspath(init) if before == os.path.abspath(init) else init)
    if devices.is_lead() and run.record():
        if found.revision and run.stage_number == 1:
            _keep(found.path, run.initial_weights)
        origin = {"name": init, "revision": found.revision} if found.revision else None
        run.add_to_record({"hub": origin})
    return found


def _keep(snapshot: Path, copy: Path) -> None:
    weights = model_folders.weights_file(snapshot)
    described = model_configs.CONFIG_FILE, model_configs.PREPROCESSOR_FILE
    files.remove(copy)
    with files.all_or_nothing(copy) as scratch:
        scratch.mkdir()
        for name in (weights.name, *model_folders.shards_of(weights), *described):
            if (snapshot / name).exists():
                shutil.copyfile(snapshot / name, scratch / name)


def _read_init(settings: Settings, spec: NetworkSpec, folder: Path) -> store.Checkpoint:
    path, revision = locate_for_run(settings.init, folder)
    init, account = _read(settings, spec.classes, path)
    origin = f"{settings.init} at revision {revision}" if revision else settings.init
    title = table.BACKBONES[init.spec.backbone].describe(init.spec)
    _log.info("Starting from %s: %s%s", origin, title, account and f"\n{account}")
    return init


def _read(settings: Settings, classes: Classes, path: Path) -> tuple[store.Checkpoint, str]:
    """Reads `init`, which lies at `path`. If it had to be converted, the text says how."""
    name, model = settings.init, settings.model
    is_folder = path.is_dir() and (
        store.holds_network(path) or not model_folders.holds_weights(path)
    )
    if is_folder or (path.is_file() and store.read_export_description(path)):
        return store.read_network(path), ""
    # Nobody is asked for the rates of a head that will be replaced.
    is_replaced = model.new_head or model.head not in ("auto", "aspp")
    rates = model.aspp_rates or STANDARD_RATES * is_replaced
    style = None if model.style == "auto" else model.style
    conversion = convert(path, name=name, style=style, aspp_rates=rates, classes=classes)
    return conversion.checkpoint, conversion.account()


def _with_backbone_of(have: NetworkSpec, want: NetworkSpec, settings: Settings) -> NetworkSpec:
    """Adopts the weights' backbone, or names in one error every flag that they need."""
    family, model = table.BACKBONES[have.backbone], settings.model
    theirs = {"backbone": have.backbone, **family.size_settings(have, model)}
    ours = {"backbone": want.backbone, **family.size_settings(family.sized(want, model), model)}
    if model.style != "auto":
        theirs["style"], ours["style"] = have.style, want.style
    if model.head not in ("auto", *table.heads_for(have.backbone)):
        theirs["head"], ours["head"] = have.head, want.head
    _require_equal(settings.init, theirs, ours)
    return dataclasses.replace(want, **{key: getattr(have, key) for key in BACKBONE_FIELDS})


def _require_equal(where: str, have: dict[str, Any], want: dict[str, Any]) -> None:
    def typed(values: dict[str, Any]) -> list[str]:
        return [
            f"{key}={','.join(map(str, value)) if isinstance(value, tuple) else value}"
            for key, value in values.items()
            if have[key] != want[key]
        ]

    if needed := typed(have):
        flags = " ".join(f"--config.model.{setting}" for setting in needed)
        raise CosdaError(
            f"{where} has {' '.join(needed)}, but the config has {' '.join(typed(want))}. "
            f"Give --init weights of that kind, or pass {flags}"
        )
