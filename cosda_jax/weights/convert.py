"""Converts torch or safetensors weights to our checkpoint, and accounts for every tensor."""

import dataclasses
import itertools
import logging
import re
from pathlib import Path

import numpy as np

from cosda_jax.classes import Classes
from cosda_jax.errors import CosdaError, some
from cosda_jax.models import networks
from cosda_jax.models.backbones.base import Style, Tensors
from cosda_jax.models.spec import NetworkSpec
from cosda_jax.models.table import BACKBONES, HEADS, heads_for
from cosda_jax.weights import model_folders, naming, recognize
from cosda_jax.weights.heads import in_class_order, refuse_moved_names, under_new_head
from cosda_jax.weights.model_configs import (
    CONFIG_FILE,
    ModelConfig,
    choose_style,
    read_model_config,
)
from cosda_jax.weights.recognize import Leftovers, Part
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
        unused = self.leftovers.beside + self.leftovers.others
        dropped = f"{len(unused)} tensors of {_layers_of(unused)}" if unused else "nothing"
        return (
            f"Style: {self.checkpoint.spec.style}, because {self.style_reason}\n"
            f"Loaded: {len(self.loaded)} tensors\nDropped: {dropped}"
        )

    def listing(self) -> str:
        """Name every tensor, one on each line, with what became of it."""
        dropped = [name for names in self.leftovers for name in names]
        fates = {"loaded": self.loaded, "dropped": dropped, "new": self.new}
        return "\n".join(f"{fate:8}{name}" for fate, names in fates.items() for name in names)

    def __str__(self) -> str:
        spec = self.checkpoint.spec
        network = f"{BACKBONES[spec.backbone].describe(spec)} under {HEADS[spec.head].title}"
        lines = [f"Revision: {self.revision}"] if self.revision else []
        lines.append(f"Network: {network}, {len(spec.classes)} classes")
        if spec.scale:
            width, height = spec.input_size
            lines.append(f"Predicts in windows of {width}x{height}, at scale {spec.scale:g}")
        return "\n".join([*lines, self.account(), f"New: {len(self.new)} tensors"])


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
    head_kind: str | None = None,
) -> Conversion:
    """Convert a file of weights or a model's folder. Messages call it `name`, if that is given.

    The other arguments override what the file says or implies. `other_classes` replace `classes` if
    the file's head has that many outputs. A new head of `head_kind` replaces one of another kind.
    """
    file, where = model_folders.weights_file(path), name or str(path)
    stored = model_folders.read_tensors(file)
    exported, was_trained = read_export_description(file) or (None, True)
    has_config = not exported and model_folders.is_folders_model(file)
    prefixes = recognize.backbone_prefixes(stored)
    config = read_model_config(file.parent, where, prefixes) if has_config else None
    backbone = recognize.find_backbone(stored, where)
    head = recognize.find_head(stored, backbone)
    if head and other_classes and len(other_classes) in _output_counts(head):
        classes = other_classes
    spec = exported or _recognized_spec(backbone, head, config, where)
    spec = dataclasses.replace(
        spec,
        classes=classes or spec.classes,
        aspp_rates=aspp_rates or spec.aspp_rates,
        input_size=input_size or spec.input_size,
        scale=spec.scale if scale is None else scale,
    )

    head_kind = head_kind or spec.head
    if head_kind not in (fitting := heads_for(spec.backbone)):
        raise CosdaError(f"The heads that fit {where} are {', '.join(fitting)}, not {head_kind!r}.")
    kept = head if head and head.name == head_kind and _head_fits(head, spec, where) else None
    arrays, origins, faults = _gather(spec, backbone, kept)
    loaded = [name for names in origins.values() for name in names]
    leftovers = recognize.sort_leftovers(stored, loaded, backbone, head)
    _check_account(faults, leftovers, spec, where, keeps_head=bool(kept))

    if exported and not style:
        chosen = Style(exported.style, "the file was exported with it")
    else:
        chosen = choose_style(style, backbone, config, file, where)
    spec = dataclasses.replace(spec, style=chosen.name)
    if not kept:
        bare = Checkpoint.of_network(spec, arrays, trained_head=False)
        spec = HEADS[head_kind].as_new(dataclasses.replace(spec, head=head_kind))
        arrays = under_new_head(spec, bare, 0, where)
    elif exported:
        arrays = _with_names(exported, arrays, spec.classes, where) if was_trained else arrays
    elif not aspp_rates and (question := HEADS[spec.head].question(spec, kept.tensors)):
        raise CosdaError(f"{where}: {question}.")
    checkpoint = Checkpoint.of_network(spec, arrays, trained_head=bool(kept) and was_trained)
    new = [name for name in arrays if not origins.get(name)]
    return Conversion(checkpoint, chosen.reason, loaded, leftovers, new)


def _layers_of(names: list[str]) -> str:
    """Name the outermost layers that tell these tensors apart."""
    layers = [(name.rpartition(".")[0] or name).split(".") for name in names]
    differ = (len(set(parts)) > 1 for parts in zip(*layers, strict=False))
    depth = next(itertools.compress(itertools.count(1), differ), min(map(len, layers)))
    return some(sorted({".".join(layer[:depth]) for layer in layers}), 4)


def _recognized_spec(
    backbone: Part, head: Part | None, config: ModelConfig | None, where: str
) -> NetworkSpec:
    """Describe the network that the tensors and the config show, apart from its style."""
    family = BACKBONES[backbone.name]
    if config and backbone.name not in config.styles():
        raise CosdaError(
            f"The {CONFIG_FILE} of {where} says {config.architecture}, but its tensors are those "
            f"of {family.title}. Download both again, or move the weights to another folder."
        )
    spec = NetworkSpec(backbone.name, head.name if head else family.usual_head, family.styles[0])
    spec = HEADS[spec.head].as_published(spec) if head else spec
    try:
        spec = family.measured(spec, backbone.tensors)
    except ValueError as error:
        raise recognize.another_architecture(where, error) from None
    return config.applied(spec, where) if config else spec


def _with_names(exported: NetworkSpec, arrays: Tensors, classes: Classes, where: str) -> Tensors:
    """Reorder an exported head's outputs to `classes`, unless those only rename them."""
    if classes.likeness(exported.classes) == "reordered":
        return in_class_order(exported, arrays, classes)
    refuse_moved_names(classes, exported.classes, "--classes", f"Keep the order of {where}.")
    return arrays


def _check_account(
    faults: list[str], leftovers: Leftovers, spec: NetworkSpec, where: str, *, keeps_head: bool
) -> None:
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
    if leftovers.beside and keeps_head:  # which would predict without them, and with no training
        raise CosdaError(
            f"{where} holds {_layers_of(leftovers.beside)} beside its {title} and its head, so it "
            "may be another architecture. If they play no part in predicting, save it without them."
        )
    if leftovers.beside:
        _log.warning(
            "%s also holds %s. We take that for a head, and drop it. If it acts between the layers "
            "of the %s, these weights do not fit ours.",
            *(where, _layers_of(leftovers.beside), title),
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
    spec: NetworkSpec, backbone: Part, head: Part | None
) -> tuple[Tensors, dict[str, list[str]], list[str]]:
    """Return the network's arrays, the file's names for each of them, and what is wrong."""
    arrays, origins, faults = {}, {}, []
    for name, array in networks.arrays_of(networks.Network(spec)).items():
        part = head if networks.is_head(name) else backbone
        if part is None:
            continue
        reference = naming.reference_name(spec, name)
        if part is backbone:
            reference = reference.removeprefix(HEADS[spec.head].backbone_prefix)
        origins[name] = part.origins.get(reference, [])
        tensor = part.tensors.get(reference)
        shape = naming.to_torch_axes(np.broadcast_to(0, array.shape)).shape
        if tensor is None:
            faults.append(f"{reference} is missing")
        elif tensor.shape != shape:
            faults.append(f"{reference} has shape {tensor.shape}, not {shape}")
        elif tensor.dtype.kind in "iub":
            faults.append(f"{reference} holds {tensor.dtype}, not real numbers")
        else:
            arrays[name] = np.ascontiguousarray(naming.from_torch_axes(tensor), np.float32)
            if not np.isfinite(arrays[name]).all():
                faults.append(f"{reference} holds NaN or infinity")
    return arrays, origins, faults
