"""Runs writing and counting tasks in threads, so that the caller can keep the device busy."""

import collections
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, Self

from cosda_jax.data.prefetch import DEFAULT_WORKERS

# The queue holds a few batches of small images, or one huge image.
_MOST_TASKS, _MOST_PIXELS = 64, 2**25


class BackgroundSum:
    """A context manager that runs tasks in a thread pool and adds their results to `total`.

    When the block ends, every task has finished, even if the block raised an error.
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
        """Queues `task(*arguments)`, whose arguments hold so many `pixels` in memory.

        It waits while the queue is full, and raises any error of an earlier task.
        """
        while self._pending and (self._pending[0][0].done() or self._is_full(pixels)):
            self._take_oldest()
        self._pending.append((self._threads.submit(task, *arguments), pixels))

    def _is_full(self, pixels: int) -> bool:
        held = sum(own for _, own in self._pending)
        return len(self._pending) >= _MOST_TASKS or held + pixels > _MOST_PIXELS

    def _take_oldest(self) -> None:
        self.total = self.total + self._pending.popleft()[0].result()
