"""Recognises from a file's tensor names which backbone and head it holds, and what else."""

import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from cosda_jax.errors import CosdaError, some
from cosda_jax.models.backbones.base import Tensors
from cosda_jax.models.table import BACKBONES, HEADS, heads_for
from cosda_jax.weights.state_dicts import the_one_set

# Of batch norm and of thop's profiler. They hold nothing that a network computes with.
_COUNTER = re.compile(r"(^|\.)(num_batches_tracked|total_ops|total_params)$")
_CLASSIFIER = r"(_?fc|fc8|classifier|head|linear_head|last_linear)\."


class Part(NamedTuple):
    """A backbone or a head, with its tensors under the reference's names."""

    name: str
    tensors: Tensors
    origins: dict[str, list[str]]  # the file's names for each
    prefix: str  # before those, such as `module.` or `Scale.`


class Leftovers(NamedTuple):
    """The file's names for its unused tensors, grouped by what they mean for the conversion."""

    inside: list[str]  # in the layers that we run, so the file's network computes something else
    beside: list[str]  # unknown layers, which may follow the backbone or lie between its layers
    others: list[str]  # a classifier, what is known to be of no use, or parts of another network


def find_backbone(stored: Tensors, path: object) -> Part:
    """Return the backbone that the tensors hold, or refuse an unknown architecture."""
    for backbone in BACKBONES.values():
        for pattern, other in backbone.relatives.items():
            if any(re.search(pattern, name) for name in stored):
                raise another_architecture(path, other)
    for key, backbone in BACKBONES.items():
        if (prefix := _prefix(stored, backbone.first_kernels, path)) is None:
            continue
        origins: dict[str, list[str]] = {}
        own = names_under(prefix, stored)
        for standard, name in sorted((backbone.standard_name(name), name) for name in own):
            whole, is_part, _ = standard.partition("#")
            origins[whole] = [*(origins.get(whole, []) if is_part else []), prefix + name]
        if backbone.claims(list(origins)):
            tensors = {name: _joined(stored, parts) for name, parts in origins.items()}
            return Part(key, backbone.standardized(tensors), origins, prefix)
    raise another_architecture(path, f"its tensors are {some(list(stored), 3)}")


def find_head(stored: Tensors, backbone: Part) -> Part | None:
    """Return the segmentation head that is stored with the backbone, if there is one."""
    for key in heads_for(backbone.name):
        head = HEADS[key]
        root = backbone.prefix.removesuffix(head.backbone_prefix)
        names = head.standard_names(names_under(root, stored))
        if any(re.match(head.classifier, name) for name in names):
            tensors = {standard: stored[root + name] for standard, name in names.items()}
            origins = {standard: [root + name] for standard, name in names.items()}
            return Part(key, tensors, origins, root)
    return None


def sort_leftovers(
    stored: Iterable[str], loaded: list[str], backbone: Part, head: Part | None
) -> Leftovers:
    """Group the `stored` tensor names that were not `loaded`.

    `head` is the file's head, even if a new one replaces it.
    """

    def layer_of(name: str) -> str:
        prefix = next((p.prefix for p in (backbone, head) if p and name.startswith(p.prefix)), "")
        return prefix + name.removeprefix(prefix).partition(".")[0]

    family, prefix, found = BACKBONES[backbone.name], backbone.prefix, Leftovers([], [], [])
    layers, inner = set(map(layer_of, loaded)), _under(prefix, family.inner_tensors)
    spare, known = _under(prefix, family.spare_tensors), _under(prefix, [_CLASSIFIER])
    if head:
        spare += _under(head.prefix, HEADS[head.name].spare_tensors)
        known += _under(head.prefix, [HEADS[head.name].layer_names])
    for name in sorted(set(stored).difference(loaded)):
        if _COUNTER.search(name):
            continue
        if (layer_of(name) in layers or _matches(inner, name)) and not _matches(spare, name):
            found.inside.append(name)
        elif name.startswith(prefix) and not _matches(spare + known, name):
            found.beside.append(name)
        else:
            found.others.append(name)
    return found


def names_under(prefix: str, stored: Tensors) -> list[str]:
    """Return the tensor names that start with `prefix`, without it."""
    return [name.removeprefix(prefix) for name in stored if name.startswith(prefix)]


def another_architecture(path: object, what: object) -> CosdaError:
    """Make the error for weights that none of our backbones can load, with `what` as the cause."""
    titles = ", ".join(backbone.title for backbone in BACKBONES.values())
    return CosdaError(
        f"{path} is another architecture: {what}. We read {titles}; docs/weights.md names models."
    )


def backbone_prefixes(stored: Tensors) -> list[str]:
    """Return every name prefix under which the tensors hold some backbone's first kernel."""
    return [p for family in BACKBONES.values() for p in _prefixes(stored, family.first_kernels)]


def _prefixes(stored: Tensors, kernels: tuple[str, ...]) -> list[str]:
    return [
        name.removesuffix(kernel)
        for kernel in kernels
        for name in stored
        if f".{name}".endswith(f".{kernel}")
    ]


def _prefix(stored: Tensors, kernels: tuple[str, ...], path: object) -> str | None:
    prefixes = _prefixes(stored, kernels)
    # A head's own files may keep a teacher beside the network that predicts.
    known = {head.file_prefix + head.backbone_prefix for head in HEADS.values()} - {""}
    preferred = [prefix for prefix in prefixes if prefix in known] or prefixes
    return the_one_set(path, preferred, prefixes) if prefixes else None


def _joined(stored: Tensors, names: list[str]) -> np.ndarray:
    parts = [stored[name] for name in names]
    fit = len(parts) > 1 and parts[0].ndim and len({part.shape for part in parts}) == 1
    return np.concatenate(parts) if fit else parts[0]


def _under(prefix: str, patterns: Iterable[str]) -> list[str]:
    return [f"{re.escape(prefix)}(?:{pattern})" for pattern in patterns]


def _matches(patterns: list[str], name: str) -> bool:
    return any(re.match(pattern, name) for pattern in patterns)
