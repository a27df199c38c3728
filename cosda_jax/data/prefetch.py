"""Reads ahead in threads, and chooses indices that sample a whole set evenly."""

import collections
import math
import os
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence, Sized
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

from tqdm import tqdm

from cosda_jax.data.bad_files import BadFileError, BadFiles

# A container or a cluster's job may be held to a few of the machine's cores. Only Linux tells.
_CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
DEFAULT_WORKERS = min(max(_CORES or 1, 4), 16)

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


def spread_over(items: Sized, most: int) -> range:
    """Return at most `most` evenly spaced indices into `items`."""
    return range(0, len(items), math.ceil(len(items) / most))


def spread_first(items: Sized) -> list[int]:
    """Return every index, in an order whose first 32 already span the whole set."""
    stride = math.ceil(len(items) / 32)
    return [index for start in range(stride) for index in range(start, len(items), stride)]


def prefetched(
    function: Callable[[_Item], _Result], items: Iterable[_Item], workers: int
) -> Generator[_Result, None, None]:
    """Map `function` over `items` in order, running ahead in `workers` threads (0: default)."""
    workers, ahead = workers or DEFAULT_WORKERS, collections.deque[Future[_Result]]()
    pool = ThreadPoolExecutor(workers)
    try:
        for item in items:
            ahead.append(pool.submit(function, item))
            if len(ahead) > 2 * workers:
                yield ahead.popleft().result()
        while ahead:
            yield ahead.popleft().result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def read_all(
    function: Callable[[int], _Result],
    indices: Sequence[int],
    bad_files: BadFiles,
    workers: int = DEFAULT_WORKERS,
) -> Iterator[_Result]:
    """Map like `prefetched`, but report each bad file to `bad_files` and leave it out."""

    def attempt(index: int) -> list[_Result]:
        try:
            return [function(index)]
        except BadFileError as error:
            bad_files.report(str(error))
            return []

    for results in prefetched(attempt, indices, workers):
        yield from results


def readable(
    function: Callable[[int], _Result], indices: Sequence[int], title: str = ""
) -> Generator[_Result, None, None]:
    """Map like `prefetched`, but pass over bad files, which are reported where they are used."""
    found = read_all(function, indices, BadFiles(skip=True, quiet=True))
    yield from tqdm(found, title, len(indices), leave=False, disable=None, delay=2)
