"""From a torch file to a checkpoint of ours, with an account of every tensor."""

import dataclasses
import json
import logging
import re
from pathlib import Path

import numpy as np

from cosda_jax.data.classes import Classes
from cosda_jax.errors import CosdaError, some
from cosda_jax.models import networks
from cosda_jax.models.spec import NetworkSpec
from cosda_jax.weights import naming, recognize
from cosda_jax.weights.containers import read_metadata, read_torch_checkpoint
from cosda_jax.weights.store import Checkpoint, parse_spec

METADATA_KEY = "cosda_jax"
_FIRST_LAYERS = {"deeplabv2": "conv1.weight", "fcn8s": "conv1_1.weight"}
_HEAD_NAMES = re.compile(r"layer5\.|score_")

_log = logging.getLogger(__name__)

_Tensors = dict[str, np.ndarray]


@dataclasses.dataclass(frozen=True)
class Conversion:
    checkpoint: Checkpoint
    style_reason: str
    loaded: list[str]
    dropped: list[str]
    new: list[str]

    def __str__(self) -> str:
        spec = self.checkpoint.spec
        depth = f", ResNet blocks {'/'.join(map(str, spec.blocks))}" * (spec.network == "deeplabv2")
        lines = [
            f"Network: {spec.network}{depth}, {len(spec.classes)} classes",
            f"Style: {spec.style}, because {self.style_reason}",
        ]
        for verb, names in (("Loaded", self.loaded), ("Dropped", self.dropped), ("New", self.new)):
            lines.append(f"{verb}: {len(names)} tensors" + f" ({some(names, 4)})" * bool(names))
        return "\n".join(lines)


def convert(
    path: Path,
    *,
    style: str | None = None,
    aspp_rates: tuple[int, ...] = (),
    classes: Classes | None = None,
    input_size: tuple[int, ...] = (),
) -> Conversion:
    stored = read_torch_checkpoint(path)
    network, prefix = recognize.find_network(stored, path)
    names = [name.removeprefix(prefix) for name in stored if name.startswith(prefix)]
    origins = {
        reference: prefix + name
        for reference, name in naming.with_reference_names(network, names).items()
        if prefix + name in stored
    }
    tensors = {reference: stored[name] for reference, name in origins.items()}

    if exported := _exported_spec(path):
        spec, reason = exported, "the file was exported with it"
        if classes and classes.likeness(exported.classes) != "same":
            _log.warning("%s was trained with other class names, or another order.", path)
    else:
        guess, reason = recognize.guess_style(network, path, prefix, names)
        spec = _measured_spec(network, guess, tensors)
    if style and network != "lite0":
        spec, reason = dataclasses.replace(spec, style=style), "it was asked for"
    spec = dataclasses.replace(
        spec,
        classes=classes or spec.classes,
        aspp_rates=aspp_rates or spec.aspp_rates,
        input_size=input_size or spec.input_size,
    )

    keeps_head = _head_fits(tensors, spec, path)
    module = networks.build(spec)
    wanted = {
        name: (naming.reference_name(network, name), declared.shape)
        for name, declared in networks.arrays_of(module).items()
        if keeps_head or not networks.is_head(name)
    }
    arrays = _gather(wanted, tensors, path)
    if keeps_head and network == "fcn8s":
        _check_upsamplers(tensors, len(spec.classes), path)
    if not (exported or style) and network == "deeplabv2":
        _warn_of_doubtful_style(arrays, spec, path)
    if keeps_head and network != "fcn8s" and not (exported or aspp_rates):
        _log.warning(
            "Adding all %d ASPP branches of %s. AdaptSegNet, SIM and BDL before July 2020 store "
            "four but use two, and the file cannot tell: for those pass --aspp-rates 6,12 "
            "(when training, --config.model.aspp_rates=6,12).",
            len(spec.aspp_rates),
            path,
        )
    new = {} if keeps_head else networks.initial_arrays(module, seed=0, prefix="head.")
    loaded = [origins[reference] for reference, _ in wanted.values()]
    # Batch counters hold nothing that a network computes with.
    dropped = sorted(stored.keys() - loaded, key=lambda name: (name.endswith("_tracked"), name))
    checkpoint = Checkpoint.of_network(spec, arrays | new, trained_head=keeps_head)
    return Conversion(checkpoint, reason, loaded, dropped, list(new))


def _exported_spec(path: Path) -> NetworkSpec | None:
    text = read_metadata(path).get(METADATA_KEY)
    try:
        return parse_spec(json.loads(text), path) if text else None
    except (ValueError, KeyError, TypeError) as error:
        raise CosdaError(f"The description inside {path} is damaged. Export it again.") from error


def _measured_spec(network: str, style: str, tensors: _Tensors) -> NetworkSpec:
    spec = NetworkSpec(network, style)
    first = tensors.get(_FIRST_LAYERS.get(network, ""))
    if first is not None and first.ndim == 4 and len(first):
        spec = dataclasses.replace(spec, width=len(first))
    if network == "deeplabv2":
        spec = dataclasses.replace(spec, blocks=recognize.resnet_blocks(list(tensors)))
    return spec


def _head_fits(tensors: _Tensors, spec: NetworkSpec, path: Path) -> bool:
    counts = [len(t) for name, t in tensors.items() if _HEAD_NAMES.match(name) and t.ndim == 4]
    if counts and len(spec.classes) not in counts:
        _log.warning(
            "The head of %s has %d classes, not %d, so a new head replaces it. To keep it, name "
            "its classes with --classes FILE.",
            path,
            counts[0],
            len(spec.classes),
        )
    return len(spec.classes) in counts


def _gather(wanted: dict[str, tuple[str, tuple]], tensors: _Tensors, path: Path) -> _Tensors:
    """Collect our arrays, reporting every fault together."""
    arrays, faults = {}, []
    for name, (reference, shape) in wanted.items():
        if reference not in tensors:
            faults.append(f"{reference} is missing")
            continue
        tensor = tensors[reference]
        torch_shape = naming.to_torch_axes(np.broadcast_to(0, shape)).shape
        flattened = (torch_shape[0], np.prod(torch_shape[1:]))
        if reference.startswith("fc") and tensor.shape == flattened:
            tensor = tensor.reshape(torch_shape)
        if tensor.shape != torch_shape:
            faults.append(f"{reference} has shape {tensor.shape}, not {torch_shape}")
        elif tensor.dtype.kind in "iub":
            faults.append(f"{reference} holds {tensor.dtype}, not real numbers")
        else:
            arrays[name] = np.ascontiguousarray(naming.from_torch_axes(tensor), np.float32)
            if not np.isfinite(arrays[name]).all():
                faults.append(f"{reference} holds NaN or infinity")
    if faults:
        raise CosdaError(
            f"{path} is incomplete or another architecture: {some(faults, 8)}. "
            "Use a complete file of a network listed in docs/weights.md."
        )
    return arrays


def _check_upsamplers(tensors: _Tensors, classes: int, path: Path) -> None:
    for name in (name for name in tensors if name.startswith("upscore")):
        tensor = tensors[name].astype(np.float32)
        expected = naming.bilinear_upsampler(classes, naming.UPSAMPLERS.get(name, 2))
        # Half precision rounds the kernel by up to this share; zeros must stay zero.
        rounding = 1e-6 if tensors[name].itemsize > 2 else 2**-8
        if tensor.shape != expected.shape or not np.allclose(tensor, expected, rounding, 1e-6):
            raise CosdaError(
                f"{name} in {path} is not the fixed bilinear upsampler, so our FCN-8s would "
                "predict differently. Remove the score_* tensors to use the backbone alone."
            )


def _warn_of_doubtful_style(arrays: _Tensors, spec: NetworkSpec, path: Path) -> None:
    kernel, variance = arrays["backbone.conv1.weight"], arrays["backbone.bn1.running_var"]
    other = recognize.style_of_statistics(kernel, variance)
    if other != spec.style:
        _log.warning(
            "The first layer's statistics in %s look like the %s style. If that is its origin, "
            "pass --style %s (when training, --config.model.style=%s).",
            path,
            *[other] * 3,
        )
