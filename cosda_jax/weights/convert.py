"""From a torch file to a checkpoint of ours, with an account of every tensor."""

import dataclasses
import json
import logging
import re
from pathlib import Path

import numpy as np

from cosda_jax.classes import Classes
from cosda_jax.errors import CosdaError, some
from cosda_jax.models import networks
from cosda_jax.models.backbones.base import Tensors
from cosda_jax.models.spec import NetworkSpec
from cosda_jax.models.table import BACKBONES, HEADS
from cosda_jax.weights import naming, recognize
from cosda_jax.weights.containers import read_metadata, read_torch_checkpoint
from cosda_jax.weights.recognize import Part
from cosda_jax.weights.store import Checkpoint, parse_spec

METADATA_KEY = "cosda_jax"

_log = logging.getLogger(__name__)


@dataclasses.dataclass(frozen=True)
class Conversion:
    checkpoint: Checkpoint
    style_reason: str
    loaded: list[str]
    dropped: list[str]
    new: list[str]

    def __str__(self) -> str:
        spec = self.checkpoint.spec
        network = f"{BACKBONES[spec.backbone].describe(spec)} under {HEADS[spec.head].title}"
        lines = [
            f"Network: {network}, {len(spec.classes)} classes",
            f"Style: {spec.style}, because {self.style_reason}",
        ]
        if spec.scale:
            width, height = spec.input_size
            lines.append(f"Predicts in windows of {width}x{height}, at scale {spec.scale:g}")
        for verb, names in (("Loaded", self.loaded), ("Dropped", self.dropped), ("New", self.new)):
            examples = f" ({some(names, 4)})" if names else ""
            lines.append(f"{verb}: {len(names)} tensors{examples}")
        return "\n".join(lines)


def convert(
    path: Path,
    *,
    style: str | None = None,
    aspp_rates: tuple[int, ...] = (),
    classes: Classes | None = None,
    input_size: tuple[int, ...] = (),
    scale: float | None = None,
    other_classes: Classes | None = None,
) -> Conversion:
    """`other_classes` stand in for `classes` if the file's head has that many outputs."""
    stored = read_torch_checkpoint(path)
    backbone, prefix = recognize.find_backbone(stored, path)
    head, family = recognize.find_head(stored, backbone.name, prefix), BACKBONES[backbone.name]
    if head and other_classes and len(other_classes) in _output_counts(head):
        classes = other_classes
    if exported := _exported_spec(path):
        spec, reason = exported, "the file was exported with it"
        if classes and classes.likeness(exported.classes) != "same":
            _log.warning("%s was trained with other class names, or another order.", path)
    else:
        guess, reason = family.guess_style(path, prefix, recognize.names_under(prefix, stored))
        spec = _measured_spec(backbone, head, guess, path)
    if style and family.styles[1:]:
        if style not in family.styles:
            raise CosdaError(f"The styles of {path} are {some(family.styles)}. Name one of them.")
        spec, reason = dataclasses.replace(spec, style=style), "it was asked for"
    spec = dataclasses.replace(
        spec,
        classes=classes or spec.classes,
        aspp_rates=aspp_rates or spec.aspp_rates,
        input_size=input_size or spec.input_size,
        scale=spec.scale if scale is None else scale,
    )

    head = head if head and _head_fits(head, spec, path) else None
    network = networks.Network(spec)
    arrays, loaded, new = _gather(networks.arrays_of(network), spec, backbone, head, path)
    if (
        not (exported or style)
        and (other := family.style_of_weights(spec, backbone.tensors)) != spec.style
    ):
        _log.warning(
            "The first layer's statistics in %s look like the %s style. If that is its origin, "
            "pass --style %s (when training, --config.model.style=%s).",
            path,
            *[other] * 3,
        )
    if head and not (exported or aspp_rates) and (doubt := HEADS[spec.head].doubt(spec)):
        _log.warning("%s: %s", path, doubt)
    new_head = {} if head else networks.initial_arrays(network, seed=0, prefix="head.")
    # Batch counters hold nothing that a network computes with.
    dropped = sorted(stored.keys() - loaded, key=lambda name: (name.endswith("_tracked"), name))
    checkpoint = Checkpoint.of_network(spec, arrays | new_head, trained_head=bool(head))
    return Conversion(checkpoint, reason, loaded, dropped, [*new, *new_head])


def _exported_spec(path: Path) -> NetworkSpec | None:
    text = read_metadata(path).get(METADATA_KEY)
    try:
        return parse_spec(json.loads(text), path) if text else None
    except (ValueError, KeyError, TypeError) as error:
        raise CosdaError(f"The description inside {path} is damaged. Export it again.") from error


def _measured_spec(backbone: Part, head: Part | None, style: str, path: Path) -> NetworkSpec:
    family = BACKBONES[backbone.name]
    spec = NetworkSpec(backbone.name, head.name if head else family.usual_head, style)
    try:
        spec = HEADS[spec.head].as_published(spec) if head else spec
        return family.measured(spec, backbone.tensors)
    except ValueError as error:
        raise recognize.another_architecture(path, error) from None


def _output_counts(head: Part) -> list[int]:
    pattern = HEADS[head.name].classifier
    return [len(t) for name, t in head.tensors.items() if re.match(pattern, name) and t.ndim == 4]


def _head_fits(head: Part, spec: NetworkSpec, path: Path) -> bool:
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
    declared: networks.Arrays, spec: NetworkSpec, backbone: Part, head: Part | None, path: Path
) -> tuple[Tensors, list[str], list[str]]:
    """Our arrays, the file's names that they came from, and ours that were filled in.

    Every fault is reported together.
    """
    arrays, loaded, new, faults = {}, [], [], []
    for name, array in declared.items():
        part = head if networks.is_head(name) else backbone
        if part is None:
            continue
        reference = naming.reference_name(spec, name)
        if part is backbone:
            reference = reference.removeprefix(HEADS[spec.head].backbone_prefix)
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
            loaded += part.origins.get(reference, [])
            new += [] if reference in part.origins else [name]
            if not np.isfinite(arrays[name]).all():
                faults.append(f"{reference} holds NaN or infinity")
    if faults:
        raise CosdaError(
            f"{path} is incomplete or another architecture: {some(faults, 8)}. "
            "Use a complete file of a network listed in docs/weights.md."
        )
    return arrays, loaded, new
