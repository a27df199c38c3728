"""Classifies the tensors of a file that conversion did not use."""

import re
from collections.abc import Iterable
from typing import NamedTuple

from cosda_jax.models.spec import NetworkSpec
from cosda_jax.models.table import BACKBONES, HEADS
from cosda_jax.weights.recognize import Part

# Of batch norm and of thop's profiler. They hold nothing that a network computes with.
_COUNTER = re.compile(r"(^|\.)(num_batches_tracked|total_ops|total_params)$")
_CLASSIFIER = re.compile(r"(_?fc|fc8|classifier|head|linear_head|last_linear)\.")


class Leftovers(NamedTuple):
    """The file's names for its unused tensors, grouped by what they mean for the conversion."""

    inside: list[str]  # in the layers that we run, so the file's network computes something else
    beside: list[str]  # unknown layers, which may follow the backbone or lie between its layers
    classifier: list[str]
    others: list[str]  # known to be of no use, or parts of another network


def sort_leftovers(
    stored: Iterable[str],
    loaded: dict[str, list[str]],
    spec: NetworkSpec,
    backbone: Part,
    head: Part | None,
) -> Leftovers:
    """Group the `stored` tensor names that were not loaded.

    `loaded` lists the loaded names under "backbone" and "head". `head` is the file's head, even if
    a new one replaces it.
    """
    family, prefix, found = BACKBONES[spec.backbone], backbone.prefix, Leftovers([], [], [], [])
    layers = {_layer(name.removeprefix(prefix)) for name in loaded["backbone"]}
    in_head = _inside_head(loaded["head"], spec, backbone, head) if head else set()
    parent = re.sub(r"[^.]*\.$", "", prefix)
    for name in sorted(set(stored).difference(*loaded.values())):
        if _COUNTER.search(name):
            continue
        is_under, short = name.startswith(prefix), name.removeprefix(prefix)
        is_spare = any(re.match(pattern, short) for pattern in family.spare_tensors)
        is_inner = _layer(short) in layers or any(re.match(p, short) for p in family.inner_tensors)
        if name in in_head or (is_under and is_inner and not is_spare):
            found.inside.append(name)
        elif _CLASSIFIER.match(short if is_under else name.removeprefix(parent)):
            found.classifier.append(name)
        elif is_under and not (is_spare or (head and _is_of(head, name))):
            found.beside.append(name)
        else:
            found.others.append(name)
    return found


def _is_of(head: Part, name: str) -> bool:
    return bool(re.match(HEADS[head.name].layer_names, name.removeprefix(head.prefix)))


def _inside_head(loaded: list[str], spec: NetworkSpec, backbone: Part, head: Part) -> set[str]:
    """Return the names in a loaded head's layers, except the constants of `fixed_tensors`."""
    if not loaded:
        return set()
    kind, layers = HEADS[head.name], {_layer(name.removeprefix(head.prefix)) for name in loaded}
    encoder = {kind.backbone_prefix + name: tensor for name, tensor in backbone.tensors.items()}
    try:
        unused = kind.fixed_tensors(spec, encoder | head.tensors)
    except KeyError:  # an incomplete head, which is refused for that
        return set()
    return {
        name
        for standard, (name,) in head.origins.items()
        if standard not in unused and _layer(name.removeprefix(head.prefix)) in layers
    }


def _layer(name: str) -> str:
    return name.partition(".")[0]
