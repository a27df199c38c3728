"""Tunes the host's memory allocator and Python's garbage collector for speed."""

import contextlib
import ctypes
import gc
import importlib.util
import os
import platform
from collections.abc import Iterator

# glibc's mallopt parameters: one arena, no block mapped on its own, and nothing handed back.
_PARAMETERS = {"M_ARENA_MAX": (-8, 1), "M_MMAP_MAX": (-4, 0), "M_TRIM_THRESHOLD": (-1, -1)}


def keep_freed_memory() -> None:
    """Tell glibc to reuse freed memory instead of returning it to the system.

    XLA allocates its temporaries at every step, and glibc would map and zero them afresh. The
    setting holds for the whole process, so only the commands call this. It must come
    before JAX starts its threads, and so before JAX can say which platform it found.
    """
    has_plugins = importlib.util.find_spec("jax_plugins") is not None
    is_cpu = os.environ.get("JAX_PLATFORMS") == "cpu" or not has_plugins
    if is_cpu and platform.libc_ver()[0] == "glibc":
        for parameter, value in _PARAMETERS.values():
            ctypes.CDLL(None).mallopt(parameter, value)


@contextlib.contextmanager
def collector_paused() -> Iterator[None]:
    """Pause the garbage collector, which would scan tracing's many small objects repeatedly."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()
