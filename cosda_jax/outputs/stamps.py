"""Stamps each written prediction with a checksum, to recognise it if it comes back as a label.

An editor may keep the stamp in a file that it corrects, but the classes then no longer match it.
"""

import contextlib
import mmap
import re
import zlib

import numpy as np

KEY = "cosda_jax"  # under which a PNG or a JSON file holds its stamp
_STAMP = re.compile(rb"cosda-jax prediction [0-9a-f]{8}")


def stamp_of(labels: np.ndarray) -> str:
    """Returns the stamp of uint8 class indices [H, W]."""
    return f"cosda-jax prediction {zlib.crc32(np.ascontiguousarray(labels).data):08x}"


def stamps_in(path: str) -> set[str]:
    """Finds the stamps in a file of any format. A path that is no readable file has none."""
    with (
        contextlib.suppress(OSError, ValueError),
        open(path, "rb") as file,
        mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content,
    ):
        return {stamp.decode() for stamp in _STAMP.findall(content)}
    return set()
