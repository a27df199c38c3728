"""Keeps decoded examples, so that one large image serves many crops."""

import threading
from collections import OrderedDict
from collections.abc import Callable
from concurrent.futures import Future

from cosda_jax.data.pictures.multiband import Multiband
from cosda_jax.data.sets.reading import Example

BUDGET = 2**31  # bytes, for each domain
POOL = 4  # large images that crops are drawn from at one time


def bytes_for(size: tuple[int, ...], planes: int) -> int:
    """Returns an example's memory: a pixel takes four bytes in each plane, and one in the label."""
    return (4 * planes + 1) * size[0] * size[1]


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
        planes = len(example.image.planes) if isinstance(example.image, Multiband) else 1
        with self._lock:
            if index in self._held and index not in self._bytes:
                self._bytes[index] = bytes_for(example.image.size, planes)
                self._total += self._bytes[index]
            # While one pool ends, threads are already reading the next.
            while self._total > BUDGET and len(self._held) > 2 * POOL:
                self._total -= self._bytes.pop(self._held.popitem(last=False)[0], 0)
