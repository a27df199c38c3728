"""Telling from a file's tensors which backbone and head it holds."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from cosda_jax.errors import CosdaError, some
from cosda_jax.models.backbones.base import Tensors
from cosda_jax.models.table import BACKBONES, HEADS, heads_for


class Part(NamedTuple):
    """A backbone or a head, with its tensors under the reference's names."""

    name: str
    tensors: Tensors
    origins: dict[str, list[str]]  # the file's names for each


def find_backbone(stored: Tensors, path: Path) -> tuple[Part, str]:
    """Also the prefix before its names, such as `module.` or `Scale.`."""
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
            return Part(key, backbone.standardized(tensors), origins), prefix
    raise another_architecture(path, f"its tensors are {some(list(stored), 3)}")


def find_head(stored: Tensors, backbone: str, prefix: str) -> Part | None:
    for key in heads_for(backbone):
        head = HEADS[key]
        root = prefix.removesuffix(head.backbone_prefix)
        names = head.standard_names(names_under(root, stored))
        if any(re.match(head.classifier, name) for name in names):
            tensors = {standard: stored[root + name] for standard, name in names.items()}
            return Part(key, tensors, {standard: [root + n] for standard, n in names.items()})
    return None


def names_under(prefix: str, stored: Tensors) -> list[str]:
    return [name.removeprefix(prefix) for name in stored if name.startswith(prefix)]


def another_architecture(path: Path, what: object) -> CosdaError:
    titles = ", ".join(backbone.title for backbone in BACKBONES.values())
    return CosdaError(f"{path} is another architecture: {what}. We read {titles}.")


def _prefix(stored: Tensors, kernels: tuple[str, ...], path: Path) -> str | None:
    prefixes = [
        name.removesuffix(kernel)
        for kernel in kernels
        for name in stored
        if f".{name}".endswith(f".{kernel}")
    ]
    # A head's own files may keep a teacher beside the network that predicts.
    known = {head.file_prefix + head.backbone_prefix for head in HEADS.values()} - {""}
    prefixes = [prefix for prefix in prefixes if prefix in known] or prefixes
    if len(set(prefixes)) > 1:
        raise CosdaError(f"{path} holds several networks ({some(prefixes)}). Save one alone.")
    return prefixes[0] if prefixes else None


def _joined(stored: Tensors, names: list[str]) -> np.ndarray:
    parts = [stored[name] for name in names]
    fit = len(parts) > 1 and parts[0].ndim and len({part.shape for part in parts}) == 1
    return np.concatenate(parts) if fit else parts[0]
