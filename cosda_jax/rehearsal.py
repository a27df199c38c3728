"""Lets a dry run cut long loops short, and count the time that the rest would have taken.

A dry run is the real recipe, run as a rehearsal. Outside one, the functions here change nothing.
"""

import contextlib
import copy
import dataclasses
import itertools
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeVar

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


@dataclasses.dataclass
class Rehearsal:
    """The clock of a dry run, which also counts the work that was skipped."""

    # Is told of each step that a trainer makes on its way to a last one, and may skip the next.
    on_step: Callable[["Rehearsal", Any, int], None]
    skipped_seconds: float = 0
    last_step_at: float = 0
    validations: Sequence[int] = ()  # the steps at which the real run would validate

    def now(self) -> float:
        """Returns the seconds that a real run's clock would show."""
        return time.monotonic() + self.skipped_seconds


_current: list[Rehearsal] = []


@contextlib.contextmanager
def of(rehearsal: Rehearsal) -> Iterator[None]:
    """Makes everything inside the block a rehearsal."""
    _current.append(rehearsal)
    try:
        yield
    finally:
        _current.pop()


def is_on() -> bool:
    """Returns whether this is a rehearsal."""
    return bool(_current)


def after_step(trainer: Any, end: int) -> None:
    """In a rehearsal, moves `trainer.step` on towards `end` once a few steps have been timed."""
    for rehearsal in _current:
        rehearsal.on_step(rehearsal, trainer, end)
        rehearsal.last_step_at = rehearsal.now()


def validations(steps: Sequence[int]) -> Iterator[int]:
    """Yields the steps to validate at. A rehearsal has only the first and the last.

    Each of the others counts for as long as the last took, since the first also compiles.
    """
    if not _current or len(steps) <= 2:
        yield from steps
        return
    rehearsal = _current[0]
    rehearsal.validations = steps
    yield from (steps[0], steps[-1])
    rehearsal.skipped_seconds += (len(steps) - 2) * (rehearsal.now() - rehearsal.last_step_at)
    rehearsal.validations = ()


def shortened(
    work: Callable[[Sequence[_Item]], Iterable[_Result]],
    items: Sequence[_Item],
    sample: int = 8,
    key: Callable[[_Item], Any] | None = None,
) -> Iterator[_Result]:
    """Yields what `work(items)` yields. A rehearsal warms up on one sample, and times another.

    Give `key` if later work needs a result for every item. Results must then be pairs of a key and
    a value, and each skipped item gets its own key with a copy of another's value.
    """
    if not _current or len(items) <= 2 * sample:
        yield from work(items)
        return
    rehearsal, kept = _current[0], list[Any]()
    places = [index * len(items) // (2 * sample) for index in range(2 * sample)]
    for part in (places[::2], places[1::2]):
        start = rehearsal.now()
        for result in work([items[place] for place in part]):
            kept += [result] if key else []
            yield result
    skipped = [items[place] for place in sorted(set(range(len(items))) - set(places))]
    rehearsal.skipped_seconds += (rehearsal.now() - start) * len(skipped) / sample
    if key:
        start = rehearsal.now()
        for item, (_, value) in zip(skipped, itertools.cycle(kept), strict=False):
            stand_in: Any = key(item), copy.deepcopy(value)
            yield stand_in
        rehearsal.skipped_seconds -= rehearsal.now() - start  # these items are already counted
