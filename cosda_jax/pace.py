"""How a run goes through its long loops. A real run does everything, and a dry run skips most."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeVar

_Result = TypeVar("_Result")


class Pace:
    """The pace of a real run. A trainer has one, and so has each of a run's data sets."""

    def after_step(self, trainer: Any, end: int) -> None:
        """Is told of each step that `trainer` makes on its way to the step `end`."""

    def validations(self, steps: Sequence[int]) -> Iterator[int]:
        """Yields those of the steps at which to validate."""
        yield from steps

    def over(
        self,
        work: Callable[[Sequence[int]], Iterable[_Result]],
        indices: Sequence[int],
        sample: int = 8,
        key: Callable[[int], Any] | None = None,
    ) -> Iterator[_Result]:
        """Yields what `work(indices)` yields. A dry run times only `sample` images.

        Give `key` if later work needs a result for every image. Results must then be pairs of a key
        and a value, and each skipped image gets its own key with a copy of another's value.
        """
        yield from work(indices)


FULL = Pace()
