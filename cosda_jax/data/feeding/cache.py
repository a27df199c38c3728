"""Keeps decoded examples, so that one large image serves many crops."""

import threading
from collections import OrderedDict
from collections.abc import Callable
from concurrent.futures import Future

from cosda_jax.data.sets.reading import Example

BUDGET = 2**31  # bytes, for each domain
BYTES_PER_PIXEL = 5  # Pillow's four, and the label's
POOL = 4  # large images that crops are drawn from at one time


class ExampleCache:
    """Drops the least recently used first. Threads that want one example decode it once."""

    def __init__(self, read: Callable[[int], Example]) -> None:
        self._read, self._lock = read, threading.Lock()
        self._held: OrderedDict[int, Future[Example]] = OrderedDict()
        self._bytes: dict[int, int] = {}
        self._total = 0

    def __call__(self, index: int) -> Example:
        with self._lock:
            is_new = index not in self._held
            future = self._held.setdefault(index, Future())
            self._held.move_to_end(index)
        if is_new:
            try:
                future.set_result(self._read(index))
            except BaseException as error:
                future.set_exception(error)
            else:
                self._account(index, future.result())
        return future.result()

    def _account(self, index: int, example: Example) -> None:
        with self._lock:
            if index in self._held and index not in self._bytes:
                self._bytes[index] = BYTES_PER_PIXEL * example.image.width * example.image.height
                self._total += self._bytes[index]
            # While one pool ends, threads are already reading the next.
            while self._total > BUDGET and len(self._held) > 2 * POOL:
                self._total -= self._bytes.pop(self._held.popitem(last=False)[0], 0)
