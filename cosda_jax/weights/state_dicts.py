"""Finds the state dict among whatever else a torch training checkpoint holds."""

import logging
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from cosda_jax.errors import CosdaError, some
from cosda_jax.weights.unpickler import Parameter, Tensor

_WRAPPERS = ("state_dict", "model_state_dict", "model_state", "model", "net", "network", "weights")
_DEPTH = 4

_log = logging.getLogger(__name__)


def _tensors_of(node: dict) -> dict[str, Tensor]:
    values = {name: v.tensor if isinstance(v, Parameter) else v for name, v in node.items()}
    return {name: v for name, v in values.items() if type(name) is str and isinstance(v, Tensor)}


def _all_sets(node: Any, trail: str, depth: int) -> Iterator[str]:
    if depth and isinstance(node, dict):
        if any("." in name for name in _tensors_of(node)):
            yield trail
        for key, child in node.items():
            if type(key) is str and "optim" not in key:
                yield from _all_sets(child, f"{trail}{key}.", depth - 1)


def warn_of_other_sets(path: object, taken: str, others: list[str]) -> None:
    """Warn that the file holds several sets of weights, and say which was taken."""
    first, *rest = (trail.removesuffix(".") or "the top level" for trail in (taken, *others))
    _log.warning(
        "%s holds several sets of weights. Taking %s, and not %s. To use another, save it as a "
        "file of its own.",
        *(path, first, some(rest)),
    )


def pick_state_dict(root: Any, path: Path, foreign: set[str]) -> dict[str, Tensor]:
    """Return the network's tensors from an unpickled file, or refuse if none or several qualify.

    `foreign` names the classes that unpickling replaced by stand-ins, for the error message.
    """

    def candidates(node: Any, trail: str, depth: int) -> dict[str, dict[str, Tensor]]:
        if depth == 0 or not isinstance(node, dict):
            return {}
        for wrapper in _WRAPPERS:
            if found := candidates(node.get(wrapper), f"{trail}{wrapper}.", depth - 1):
                return found
        own, found = _tensors_of(node), {}
        for key, child in node.items():
            if type(key) is str and "optim" not in key:
                found |= candidates(child, f"{trail}{key}.", depth - 1)
        # A layer's tensors have dotted names; a loose "loss" tensor beside a state dict has not.
        return {trail: own} if own and (not found or any("." in name for name in own)) else found

    found = candidates(root, "", _DEPTH)
    if len(found) > 1:
        raise CosdaError(
            f"{path} holds several sets of weights ({some([key[:-1] for key in found])}). "
            "Save the one you want as a file of its own."
        )
    if not found:
        objects = (
            f", only objects that are never run ({some(sorted(foreign), 3)})" if foreign else ""
        )
        raise CosdaError(f"{path} holds no state dict{objects}. Save model.state_dict() instead.")
    ((taken, tensors),) = found.items()
    if others := [trail for trail in _all_sets(root, "", _DEPTH) if trail != taken]:
        warn_of_other_sets(path, taken, others)
    return tensors
