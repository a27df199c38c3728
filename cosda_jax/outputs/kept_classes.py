"""Keeps each image's predicted classes on disk, for the files that gather all images.

Tables and COCO files are written from here, so they come out whole however often `cosda predict`
was stopped. The file has a line for each image, and only grows while the network runs. A line that
a stop has cut short fails its checksum, and its image is predicted again.
"""

import base64
import contextlib
import json
import threading
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image

from cosda_jax import files
from cosda_jax.errors import CosdaError
from cosda_jax.outputs.resuming import HALF, Origins
from cosda_jax.outputs.writer import Item, Predicted

_Key = tuple[str, int]  # the first half of an origin, and a page


class _Entry(NamedTuple):
    offset: int
    origin: str
    page: int
    shape: list[int]
    turn: int | None


class KeptClasses:
    """The classes of each item, with its no-data void, in a hidden file `beside` another."""

    def __init__(self, beside: Path, origins: Origins) -> None:
        self._path, self._origins = files.hidden_beside(beside, ".cosda-classes"), origins
        self._lock = threading.Lock()
        self._entries = self._scan()

    def __contains__(self, item: Item) -> bool:
        return bool(self._entries) and self._key(item) in self._entries

    def shape_of(self, item: Item) -> tuple[int, ...]:
        return tuple(self._entries[self._key(item)].shape)

    def __getitem__(self, item: Item) -> Predicted:
        entry = self._entries[self._key(item)]
        packed = base64.b64decode(self._line_at(entry.offset).split()[-1])
        classes = np.frombuffer(zlib.decompress(packed), np.uint8).reshape(entry.shape)
        return Predicted(item, classes, None if entry.turn is None else Image.Transpose(entry.turn))

    def add(self, predicted: Predicted) -> None:
        """Appends an image's classes. Threads may add at the same time."""
        item, labels = predicted.item, np.ascontiguousarray(predicted.with_void(), np.uint8)
        head = self._origins.of(item.source), item.page, list(labels.shape), predicted.turn
        line = b"%s %s" % (
            json.dumps(head).encode(),
            base64.b64encode(zlib.compress(labels.data, 1)),
        )
        try:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            with self._lock, self._path.open("ab") as file:
                self._entries[self._key(item)] = _Entry(file.tell() + 1, *head)
                file.write(b"\n%08x%s" % (zlib.crc32(line), line))
        except OSError as error:
            raise CosdaError(files.cannot_write(self._path, error)) from error

    def has_only(self, items: Iterable[Item]) -> bool:
        """Tells whether it holds images, and all are among `items`, as they are or were."""
        now = [self._origins.of(item.source) for item in items] if self._entries else []
        contents, paths = {origin[:HALF] for origin in now}, {origin[HALF:] for origin in now}
        return bool(now) and all(
            own.origin[:HALF] in contents or own.origin[HALF:] in paths
            for own in self._entries.values()
        )

    def keep_only(self, items: Iterable[Item]) -> None:
        """Drops the classes of all other images."""
        wanted = {self._key(item) for item in items}
        if self._entries.keys() - wanted:
            with files.all_or_nothing(self._path) as scratch, scratch.open("wb") as file:
                kept = (own for key, own in self._entries.items() if key in wanted)
                file.writelines(b"\n" + self._line_at(own.offset) for own in kept)
            self._entries = self._scan()

    def _key(self, item: Item) -> _Key:
        return self._origins.of(item.source)[:HALF], item.page

    def _line_at(self, offset: int) -> bytes:
        with self._path.open("rb") as file:
            file.seek(offset)
            return file.readline().rstrip()

    def _scan(self) -> dict[_Key, _Entry]:
        entries, offset = {}, 0
        with contextlib.suppress(OSError), self._path.open("rb") as file:
            for line in file:
                if line[:8] == b"%08x" % zlib.crc32(text := line[8:].rstrip()) and text:
                    entry = _Entry(offset, *json.loads(text.rpartition(b" ")[0]))
                    entries[entry.origin[:HALF], entry.page] = entry
                offset += len(line)
        return entries
