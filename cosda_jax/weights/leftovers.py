"""Classifies the tensors of a file that conversion did not use."""

import re
from collections.abc import Iterable
from typing import NamedTuple

from cosda_jax.models.table import BACKBONES, HEADS
from cosda_jax.weights.recognize import Part

# Of batch norm and of thop's profiler. They hold nothing that a network computes with.
_COUNTER = re.compile(r"(^|\.)(num_batches_tracked|total_ops|total_params)$")
_CLASSIFIER = r"(_?fc|fc8|classifier|head|linear_head|last_linear)\."


class Leftovers(NamedTuple):
    """The file's names for its unused tensors, grouped by what they mean for the conversion."""

    inside: list[str]  # in the layers that we run, so the file's network computes something else
    beside: list[str]  # unknown layers, which may follow the backbone or lie between its layers
    others: list[str]  # a classifier, what is known to be of no use, or parts of another network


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


def _under(prefix: str, patterns: Iterable[str]) -> list[str]:
    return [f"{re.escape(prefix)}(?:{pattern})" for pattern in patterns]


def _matches(patterns: list[str], name: str) -> bool:
    return any(re.match(pattern, name) for pattern in patterns)
