"""Runs small programs side by side, since none of them alone keeps a CPU's cores busy."""

import threading
from collections.abc import Callable, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

Work = Callable[[], object]


def in_two_threads(function: Callable[[_Item], _Result], items: Iterable[_Item]) -> list[_Result]:
    """Maps `function` over `items`, two at a time, and returns the results in order."""
    with ThreadPoolExecutor(2) as threads:
        return list(threads.map(function, items))


class SideWork:
    """Does one piece of work at a time in a second thread or, if not `is_parallel`, at once.

    As a context, it waits for the last piece. After an error it first sets `stop`, which long
    work should heed.
    """

    def __init__(self, is_parallel: bool) -> None:
        self.is_parallel, self.stop = is_parallel, threading.Event()
        self._thread, self._last = ThreadPoolExecutor(1), list[Future]()

    def start(self, work: Work) -> None:
        """Starts `work` as soon as the piece before it is done."""
        self.wait()
        if self.is_parallel:
            self._last.append(self._thread.submit(work))
        else:
            work()

    def wait(self) -> None:
        """Waits for the work that was started, and raises its error if it had one."""
        if self._last:
            self._last.pop().result()

    def __enter__(self) -> "SideWork":
        return self

    def __exit__(self, error: type | None, *_: object) -> None:
        try:
            if not error:
                self.wait()
        finally:
            self.stop.set()
            self._thread.shutdown()
