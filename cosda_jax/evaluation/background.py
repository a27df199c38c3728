"""Writing and counting in threads, while the caller feeds the device."""

import collections
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, Self

from cosda_jax.data.prefetch import DEFAULT_WORKERS

# What may wait its turn: a few batches of small images, or one huge image.
_MOST_TASKS, _MOST_PIXELS = 64, 2**25


class BackgroundSum:
    """`total` is the sum of the tasks' results once the block ends.

    Every task that was added is finished by then, even if the block ends in an error.
    """

    def __init__(self, start: Any = 0) -> None:
        self.total = start
        self._threads = ThreadPoolExecutor(DEFAULT_WORKERS)
        self._pending = collections.deque[tuple[Future, int]]()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._threads.shutdown()
        while self._pending:
            self._take_oldest()

    def add(self, task: Callable[..., Any], *arguments: Any, pixels: int) -> None:
        """Waits if too much is under way, and raises what an earlier task raised."""
        while self._pending and (self._pending[0][0].done() or self._is_full(pixels)):
            self._take_oldest()
        self._pending.append((self._threads.submit(task, *arguments), pixels))

    def _is_full(self, pixels: int) -> bool:
        held = sum(own for _, own in self._pending)
        return len(self._pending) >= _MOST_TASKS or held + pixels > _MOST_PIXELS

    def _take_oldest(self) -> None:
        self.total = self.total + self._pending.popleft()[0].result()
