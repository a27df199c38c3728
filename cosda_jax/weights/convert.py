"""Converts torch or safetensors weights to our checkpoint, and accounts for every tensor."""

import dataclasses
import logging
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from cosda_jax.classes import Classes
from cosda_jax.errors import CosdaError, some
from cosda_jax.models import networks
from cosda_jax.models.backbones.base import Style, Tensors
from cosda_jax.models.spec import NetworkSpec
from cosda_jax.models.table import BACKBONES, HEADS
from cosda_jax.weights import model_folders, naming, recognize
from cosda_jax.weights.leftovers import Leftovers, sort_leftovers
from cosda_jax.weights.model_configs import CONFIG_FILE, ModelConfig, read_model_config
from cosda_jax.weights.recognize import Part
from cosda_jax.weights.store import Checkpoint, read_export_description

_log = logging.getLogger(__name__)


@dataclasses.dataclass(frozen=True)
class Conversion:
    """A converted checkpoint, with the names of the tensors loaded, dropped and newly made."""

    checkpoint: Checkpoint
    style_reason: str
    loaded: list[str]
    leftovers: Leftovers
    new: list[str]
    revision: str = ""  # on the hub

    def account(self) -> str:
        """Report the file's style and what was loaded and dropped, without any new head."""
        _, beside, classifier, others = self.leftovers
        dropped = ["the classifier"] * bool(classifier)
        dropped += [_counted(beside + others)] * bool(beside or others)
        return (
            f"Style: {self.checkpoint.spec.style}, because {self.style_reason}\n"
            f"Loaded: {_counted(self.loaded)}\nDropped: {', and '.join(dropped) or 'nothing'}"
        )

    def __str__(self) -> str:
        spec = self.checkpoint.spec
        network = f"{BACKBONES[spec.backbone].describe(spec)} under {HEADS[spec.head].title}"
        lines = [f"Revision: {self.revision}"] if self.revision else []
        lines.append(f"Network: {network}, {len(spec.classes)} classes")
        if spec.scale:
            width, height = spec.input_size
            lines.append(f"Predicts in windows of {width}x{height}, at scale {spec.scale:g}")
        return "\n".join([*lines, self.account(), f"New: {_counted(self.new)}"])


class _Gathered(NamedTuple):
    arrays: Tensors
    origins: dict[str, list[str]]  # the file's names, by the part that they belong to
    filled_in: list[str]
    faults: list[str]


def convert(
    path: Path,
    *,
    name: str = "",
    style: str | None = None,
    aspp_rates: tuple[int, ...] = (),
    classes: Classes | None = None,
    input_size: tuple[int, ...] = (),
    scale: float | None = None,
    other_classes: Classes | None = None,
) -> Conversion:
    """Convert a file of weights or a model's folder. Messages call it `name`, if that is given.

    The other arguments override what the file says or implies. `other_classes` replace `classes` if
    the file's head has that many outputs.
    """
    file, where = model_folders.weights_file(path), name or str(path)
    stored = model_folders.read_tensors(file)
    exported, was_trained = read_export_description(file) or (None, True)
    has_config = not exported and model_folders.is_folders_model(file)
    prefixes = recognize.backbone_prefixes(stored)
    config = read_model_config(file.parent, where, prefixes) if has_config else None
    backbone = recognize.find_backbone(stored, where)
    head, family = recognize.find_head(stored, backbone), BACKBONES[backbone.name]
    if head and other_classes and len(other_classes) in _output_counts(head):
        classes = other_classes
    if exported:
        spec, chosen = exported, Style(exported.style, "the file was exported with it")
        if classes and classes.likeness(exported.classes) != "same":
            _log.warning("%s was trained with other class names, or another order.", where)
    else:
        spec, chosen = _recognized_spec(stored, backbone, head, config, file, where)
    if style and family.styles[1:]:
        if style not in family.styles:
            raise CosdaError(f"The styles of {where} are {some(family.styles)}. Name one of them.")
        chosen = Style(style, "it was asked for")
    spec = dataclasses.replace(
        spec,
        style=chosen.name,
        classes=classes or spec.classes,
        aspp_rates=aspp_rates or spec.aspp_rates,
        input_size=input_size or spec.input_size,
        scale=spec.scale if scale is None else scale,
    )

    kept = head if head and _head_fits(head, spec, where) else None
    spec = spec if kept else HEADS[spec.head].as_new(spec)
    network = networks.Network(spec)
    arrays, loaded, new, faults = _gather(networks.arrays_of(network), spec, backbone, kept)
    leftovers = sort_leftovers(stored, loaded, spec, backbone, head)
    _check_account(faults, leftovers, spec, where)
    if not (exported or style):
        _check_statistics(spec, backbone, where)
    head_caveat = HEADS[spec.head].caveat(spec) if kept and not (exported or aspp_rates) else ""
    for caveat in filter(None, (chosen.caveat, head_caveat)):
        _log.warning("%s: %s", where, caveat)
    new_head = {} if kept else networks.initial_arrays(network, seed=0, prefix="head.")
    is_trained = bool(kept) and was_trained
    checkpoint = Checkpoint.of_network(spec, arrays | new_head, trained_head=is_trained)
    names = [*loaded["backbone"], *loaded["head"]]
    return Conversion(checkpoint, chosen.reason, names, leftovers, [*new, *new_head])


def _counted(names: list[str]) -> str:
    return f"{len(names)} tensors" + (f" ({some(names, 4)})" if names else "")


def _recognized_spec(
    stored: Tensors,
    backbone: Part,
    head: Part | None,
    config: ModelConfig | None,
    file: Path,
    where: str,
) -> tuple[NetworkSpec, Style]:
    family, prefix = BACKBONES[backbone.name], backbone.prefix
    if config and backbone.name not in config.styles():
        raise CosdaError(
            f"The {CONFIG_FILE} of {where} says {config.architecture}, but its tensors are those "
            f"of {family.title}. Download both again, or move the weights to another folder."
        )
    try:
        if config:
            reason = f"its {CONFIG_FILE} says {config.architecture}, of {config.library}"
            style = Style(config.styles()[backbone.name], reason)
        else:
            style = family.guess_style(file, prefix, recognize.names_under(prefix, stored))
        spec = NetworkSpec(backbone.name, head.name if head else family.usual_head, style.name)
        spec = HEADS[spec.head].as_published(spec) if head else spec
        spec = family.measured(spec, backbone.tensors)
    except ValueError as error:
        raise recognize.another_architecture(where, error) from None
    return config.applied(spec, where) if config else spec, style


def _check_account(faults: list[str], leftovers: Leftovers, spec: NetworkSpec, where: str) -> None:
    """Refuse a file with missing, misshapen or unexplained tensors, naming them all together."""
    title = BACKBONES[spec.backbone].title
    if faults:
        unused = f"; left over: {some(leftovers.inside, 3)}" if leftovers.inside else ""
        raise CosdaError(
            f"{where} is incomplete or another architecture: {some(faults, 8)}{unused}. "
            "Use a complete file of a network listed in docs/weights.md."
        )
    if leftovers.inside:
        what = f"its layers hold {some(leftovers.inside, 3)}, which our {title} has not"
        raise recognize.another_architecture(where, what)
    if leftovers.beside:
        _log.warning(
            "%s also holds %s. We take that for a head, and drop it. If it acts between the layers "
            "of the %s, these weights do not fit ours.",
            *(where, some(leftovers.beside, 3), title),
        )


def _check_statistics(spec: NetworkSpec, backbone: Part, where: str) -> None:
    if (other := BACKBONES[spec.backbone].style_of_weights(spec, backbone.tensors)) != spec.style:
        _log.warning(
            "The first layer's statistics in %s look like the %s style. If that is its origin, "
            "pass --style %s (when training, --config.model.style=%s).",
            where,
            *[other] * 3,
        )


def _output_counts(head: Part) -> list[int]:
    pattern = HEADS[head.name].classifier
    return [len(t) for name, t in head.tensors.items() if re.match(pattern, name) and t.ndim == 4]


def _head_fits(head: Part, spec: NetworkSpec, path: str) -> bool:
    kind, tensors = HEADS[head.name], head.tensors
    counts = _output_counts(head)
    if len(spec.classes) in counts:
        try:
            kind.check(spec, tensors)
        except ValueError as error:
            raise CosdaError(f"{path} cannot be used: {error}.") from None
    elif counts:
        _log.warning(
            "The head of %s has %d classes, not %d, so a new head replaces it. To keep it, name "
            "its classes with --classes FILE.",
            path,
            counts[0],
            len(spec.classes),
        )
    return len(spec.classes) in counts


def _gather(
    declared: networks.Arrays, spec: NetworkSpec, backbone: Part, head: Part | None
) -> _Gathered:
    arrays, new, faults = {}, [], []
    loaded: dict[str, list[str]] = {"backbone": [], "head": []}
    for name, array in declared.items():
        part = head if networks.is_head(name) else backbone
        if part is None:
            continue
        reference = naming.reference_name(spec, name)
        if part is backbone:
            reference = reference.removeprefix(HEADS[spec.head].backbone_prefix)
        tensor = part.tensors.get(reference)
        shape = naming.to_torch_axes(np.broadcast_to(0, array.shape)).shape
        loaded[name.partition(".")[0]] += part.origins.get(reference, [])
        if tensor is None:
            faults.append(f"{reference} is missing")
        elif tensor.shape != shape:
            faults.append(f"{reference} has shape {tensor.shape}, not {shape}")
        elif tensor.dtype.kind in "iub":
            faults.append(f"{reference} holds {tensor.dtype}, not real numbers")
        else:
            arrays[name] = np.ascontiguousarray(naming.from_torch_axes(tensor), np.float32)
            new += [] if reference in part.origins else [name]
            if not np.isfinite(arrays[name]).all():
                faults.append(f"{reference} holds NaN or infinity")
    return _Gathered(arrays, loaded, new, faults)
