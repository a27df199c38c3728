"""Chooses how many of the network's inputs go to the devices together."""

import contextlib
import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

from jax import Array

from cosda_jax.data.prefetch import prefetched

# Pixels and inputs in one device's batch. A CPU gains nothing from more.
_CPU_LIMITS, _ACCELERATOR_LIMITS = (2**18, 4), (2**21, 32)
# Of the photos that wait for one device's batch, which may be far larger than what it sees.
_HELD_PIXELS = 2**26

_Item = TypeVar("_Item")


def inputs_per_device(input_size: tuple[int, ...], platform: str) -> int:
    """Returns the size of one device's batch, for inputs of this size."""
    pixels, most = _CPU_LIMITS if platform == "cpu" else _ACCELERATOR_LIMITS
    return max(min(pixels // math.prod(input_size), most), 1)


def batches(
    items: Iterable[_Item], held_pixels: Callable[[_Item], int], per_device: int, devices: int
) -> Iterator[tuple[list[_Item], int]]:
    """Yields groups in order, each with the length to pad it to: full, or one for each device.

    A few items are not worth a full batch, unless that spares a compilation.
    """
    full, has_run_full = per_device * devices, False
    for group in _groups(items, held_pixels, full, devices):
        if len(group) > max(full / 4, devices) or has_run_full:
            has_run_full = True
            yield group, full
        else:
            yield from ((group[n : n + devices], devices) for n in range(0, len(group), devices))


def passes(
    network: Callable[[_Item], Array], batches: Iterable[_Item], is_one_cpu: bool
) -> Iterator[tuple[_Item, Array]]:
    """Yields each batch with the network's outputs for it, in order.

    A lone CPU runs two batches at a time, ahead of the caller, since one leaves cores idle. Several
    devices must get their programs in one order.
    """
    batches = iter(batches)
    # Its first batch goes alone, or both threads would compile the network.
    for batch in itertools.islice(batches, 1 if is_one_cpu else None):
        yield batch, network(batch)
    yield from prefetched(lambda batch: (batch, network(batch).block_until_ready()), batches, 2)


@contextlib.contextmanager
def error_deferred(items: Iterable[_Item]) -> Iterator[Iterator[_Item]]:
    """Ends the items at an error, and raises it once those before it have been dealt with."""
    errors = []

    def until_error() -> Iterator[_Item]:
        try:
            yield from items
        except Exception as error:
            errors.append(error)

    yield until_error()
    if errors:
        raise errors[0]


def _groups(
    items: Iterable[_Item], held_pixels: Callable[[_Item], int], full: int, devices: int
) -> Iterator[list[_Item]]:
    group, held = [], 0
    for item in items:
        group.append(item)
        held += held_pixels(item)
        if len(group) == full or held >= _HELD_PIXELS * devices:
            yield group
            group, held = [], 0
    if group:
        yield group
