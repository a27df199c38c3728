"""Tells which outputs `cosda predict` has written already, by the origins in their seals.

An origin has two halves. Both depend on the model and the options; the first also on the input's
content, and the second on its path. So an output is current if the first half agrees. If only the
second does, its input has changed. A file that gathers many inputs has the origin of each.
"""

import collections
import contextlib
import hashlib
import logging
import os
import threading
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

from cosda_jax import sealing
from cosda_jax.errors import some
from cosda_jax.outputs.jobs import Jobs
from cosda_jax.outputs.writer import Item, Source

HALF = len(sealing.NO_ORIGIN) // 2
_OTHERS = ", from another model, other options or other images"

_log = logging.getLogger(__name__)


class Origins:
    """Gives the origins of one command's outputs. Each input is read once, when it is needed."""

    def __init__(self, recipe: object, contrast: object) -> None:
        # The contrast may be taken from all inputs, so it counts as a part of each.
        self._recipe, self._contrast, self._known = repr(recipe), contrast, dict[str, str]()
        self._reading = collections.defaultdict[str, threading.Lock](threading.Lock)

    def of(self, source: Source) -> str:
        with self._reading[source.path]:  # since the pages of a stack are read side by side
            if source.path not in self._known:
                content = self._digest(self._contrast, *map(_checksum, source.files))
                self._known[source.path] = content + self._digest(os.path.realpath(source.path))
        return self._known[source.path]

    def of_all(self, options: object, items: Iterable[Item]) -> list[str]:
        """Returns the origins of a file that gathers `items`, with further `options` of its own."""
        return [2 * self._digest(options), *sorted({self.of(item.source) for item in items})]

    def _digest(self, *parts: object) -> str:
        return hashlib.sha256(ascii((self._recipe, parts)).encode()).hexdigest()[:HALF]


def still_to_write(jobs: Jobs, origins: Origins, overwrite: bool) -> set[Path]:
    """Returns the files that are missing or outdated, and refuses to replace others' work.

    Where this command has run before, files that were edited since stay, and the rest goes on.
    """
    done, unknown, has_run = set[Path](), list[Path](), False
    for path in filter(Path.exists, jobs):
        seal, now = sealing.seal_of(path), origins.of(jobs[path][0].source)
        is_own = _are_among(seal.origins, [now])
        has_run |= is_own
        if not (is_own and seal.is_intact):
            unknown.append(path)
        elif seal.origins[0][:HALF] == now[:HALF]:
            done.add(path)
    may_stay = filter(Path.is_file, unknown) if has_run and not overwrite else ()
    edited = {path for path in may_stay if not sealing.is_replaceable(path)}
    others = [path for path in unknown if path not in edited]
    sealing.refuse_to_overwrite(others, overwrite, _OTHERS)
    if edited:
        _log.warning(
            "These were edited or made by hand, and stay as they are: %s. Any measurements are "
            "of the predictions, not of these files.",
            some(sorted(edited)),
        )
    return jobs.keys() - done - edited


def refuse_to_lose_rows(
    gathered: Iterable[Path], origins: Callable[[], list[str]], overwrite: bool
) -> None:
    """Lets a file of many inputs be written again only if all that it has are among `origins`."""
    for path in filter(Path.exists, gathered):
        seal = sealing.seal_of(path)
        sealing.refuse_to_overwrite(
            [path], overwrite or _are_among(seal.origins, origins()), _OTHERS
        )


def _are_among(stored: Sequence[str], now: Sequence[str]) -> bool:
    """Tells whether there are stored origins, and each is that of an input, as it is or was."""
    contents, paths = {own[:HALF] for own in now}, {own[HALF:] for own in now}
    return bool(stored) and all(own[:HALF] in contents or own[HALF:] in paths for own in stored)


def _checksum(path: str) -> str:
    with contextlib.suppress(OSError), open(path, "rb") as file:  # reading the image reports that
        return hashlib.file_digest(file, "sha256").hexdigest()
    return ""
