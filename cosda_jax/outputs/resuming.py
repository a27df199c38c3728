"""Lets `cosda predict` go on, by knowing what it has predicted and written already.

An output's seal has the origin of each of its inputs. An origin has two halves. Both depend on the
model and the options; the first also on the input's content, and the second on its path. So an
output is current if the first half agrees. If only the second does, its input has changed.
"""

import base64
import collections
import contextlib
import hashlib
import logging
import os
import threading
import zlib
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

import numpy as np
from PIL import Image

from cosda_jax import files, sealing
from cosda_jax.errors import CosdaError, some
from cosda_jax.outputs.jobs import Jobs
from cosda_jax.outputs.writer import Item, Predicted, Source

_HALF = len(sealing.NO_ORIGIN) // 2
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
        return hashlib.sha256(ascii((self._recipe, parts)).encode()).hexdigest()[:_HALF]


class KeptClasses:
    """The classes of each item, with its no-data void, in a hidden file `beside` another.

    Tables and COCO files are written from here, so they come out whole after any stop. The file has
    a line for each image. One that was cut short fails its checksum, and is predicted again.
    """

    def __init__(self, beside: Path, origins: Origins, items: Iterable[Item]) -> None:
        """Takes over the whole lines that an earlier command left of `items`, and no others."""
        self._path, self._origins = files.hidden_beside(beside, ".cosda-classes"), origins
        self._offsets, self._lock = dict[bytes, int](), threading.Lock()
        if not self._path.exists():
            return
        wanted = set(map(self._key, items))
        with (
            files.all_or_nothing(self._path) as scratch,
            scratch.open("wb") as file,
            self._path.open("rb") as old,
        ):
            for line in old:
                key = line[8:].partition(b" ")[0]
                if key in wanted and line[:8] == b"%08x" % zlib.crc32(line[8:]):
                    self._offsets[key] = file.tell()
                    file.write(line)

    def __contains__(self, item: Item) -> bool:
        return bool(self._offsets) and self._key(item) in self._offsets

    def __getitem__(self, item: Item) -> Predicted:
        with self._path.open("rb") as file:
            file.seek(self._offsets[self._key(item)])
            _, height, turn, packed = file.readline().split()
        classes = np.frombuffer(zlib.decompress(base64.b64decode(packed)), np.uint8)
        turned = Image.Transpose(int(turn)) if turn.isdigit() else None
        return Predicted(item, classes.reshape(int(height), -1), turned)

    def add(self, page: Predicted) -> None:
        """Appends an image's classes. Threads may add at the same time."""
        key, labels = self._key(page.item), np.ascontiguousarray(page.with_void(), np.uint8)
        packed = base64.b64encode(zlib.compress(labels.data, 1))
        line = b"%s %d %d %s\n" % (key, len(labels), -1 if page.turn is None else page.turn, packed)
        try:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            with self._lock, self._path.open("ab") as file:
                self._offsets[key] = file.tell()
                file.write(b"%08x%s" % (zlib.crc32(line), line))
        except OSError as error:
            raise CosdaError(files.cannot_write(self._path, error)) from error

    def _key(self, item: Item) -> bytes:
        return f"{self._origins.of(item.source)[:_HALF]}-{item.page}".encode()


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
        elif seal.origins[0][:_HALF] == now[:_HALF]:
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
        may_replace = overwrite or _are_among(sealing.seal_of(path).origins, origins())
        sealing.refuse_to_overwrite([path], may_replace, _OTHERS)


def _are_among(stored: Sequence[str], now: Sequence[str]) -> bool:
    """Tells whether there are stored origins, and each is that of an input, as it is or was."""
    paths = {own[_HALF:] for own in stored} & {own[_HALF:] for own in now}
    # The others must have moved. They are counted, since two inputs may be copies.
    gone, new = (
        collections.Counter(own[:_HALF] for own in origins if own[_HALF:] not in paths)
        for origins in (stored, now)
    )
    return bool(stored) and gone <= new


def _checksum(path: str) -> str:
    with contextlib.suppress(OSError), open(path, "rb") as file:  # reading the image reports that
        return hashlib.file_digest(file, "sha256").hexdigest()
    return ""
