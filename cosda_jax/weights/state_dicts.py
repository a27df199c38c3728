"""Finds the state dict among whatever else a torch training checkpoint holds."""

import logging
from collections.abc import Collection, Iterator
from typing import Any

from cosda_jax.errors import CosdaError, some
from cosda_jax.weights.unpickler import Foreign, Parameter, Tensor

_WRAPPERS = ("state_dict", "model_state_dict", "model_state", "model", "net", "network", "weights")
_DEPTH = 4

_log = logging.getLogger(__name__)


def pick_state_dict(root: Any, path: object) -> dict[str, Tensor]:
    """Return the network's tensors from an unpickled file, or refuse if none or several qualify."""
    if not (sets := dict(_sets_in(root, "", _DEPTH))):
        parts = root.values() if isinstance(root, dict) else [root]
        names = sorted({type(part).__name__ for part in parts if isinstance(part, Foreign)})
        objects = f", only objects that are never run ({some(names, 3)})" if names else ""
        raise CosdaError(f"{path} holds no state dict{objects}. Save model.state_dict() instead.")
    # A layer's tensors have dotted names; a loose "loss" tensor beside a state dict has not.
    networks = [trail for trail, own in sets.items() if any("." in name for name in own)]
    inner = [trail for trail in sets if trail] or [""]
    return sets[the_one_set(path, _preferred(networks or inner, ""), networks)]


def the_one_set(path: object, preferred: list[str], found: Collection[str]) -> str:
    """Return the prefix of the only preferred set of weights, and warn of any other that was found.

    Several preferred ones are refused.
    """

    def named(prefixes: Collection[str]) -> str:
        return some([prefix.removesuffix(".") or "the top level" for prefix in prefixes])

    if len(set(preferred)) > 1:
        raise CosdaError(
            f"{path} holds several sets of weights ({named(preferred)}). Save the one you want as "
            "a file of its own."
        )
    if others := [prefix for prefix in found if prefix not in preferred]:
        _log.warning(
            "%s holds several sets of weights. Taking %s, and not %s. To use another, save it as a "
            "file of its own.",
            *(path, named(preferred[:1]), named(others)),
        )
    return preferred[0]


def _sets_in(node: Any, trail: str, depth: int) -> Iterator[tuple[str, dict[str, Tensor]]]:
    """Yield each dictionary of tensors, with the dotted keys that lead to it."""
    if not (depth and isinstance(node, dict)):
        return
    parts = {key: part for key, part in node.items() if type(key) is str}
    values = {key: x.tensor if isinstance(x, Parameter) else x for key, x in parts.items()}
    if tensors := {key: x for key, x in values.items() if isinstance(x, Tensor)}:
        yield trail, tensors
    for key, part in parts.items():
        if "optim" not in key:
            yield from _sets_in(part, f"{trail}{key}.", depth - 1)


def _preferred(trails: list[str], above: str) -> list[str]:
    """Narrow the sets under `above` to those under a usual key, or else to the outermost."""
    by_key: dict[str, list[str]] = {}
    for trail in trails:
        by_key.setdefault(trail.removeprefix(above).partition(".")[0], []).append(trail)
    usual = [key for key in _WRAPPERS if key in by_key][:1]
    if not usual and above in trails:
        return [above]
    return [own for key in usual or by_key for own in _preferred(by_key[key], f"{above}{key}.")]
