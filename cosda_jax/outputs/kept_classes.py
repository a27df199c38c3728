"""Keeps each image's predicted classes on disk, for the files that gather all images.

Tables and COCO files are written from here, so they come out whole however often `cosda predict`
was stopped. The file has a line for each image, and only grows while the network runs. A line that
a stop has cut short fails its checksum, and its image is predicted again.
"""

import base64
import threading
import zlib
from collections.abc import Iterable
from pathlib import Path

import numpy as np
from PIL import Image

from cosda_jax import files
from cosda_jax.errors import CosdaError
from cosda_jax.outputs.resuming import HALF, Origins
from cosda_jax.outputs.writer import Item, Predicted


class KeptClasses:
    """The classes of each item, with its no-data void, in a hidden file `beside` another."""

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
        return f"{self._origins.of(item.source)[:HALF]}-{item.page}".encode()
