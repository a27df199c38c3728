"""Writes into each prediction what it holds, so that it is known when it comes back.

A stamp is a checksum of the classes. An editor may keep it in a file that it corrects, but the
classes then no longer match it. A mark says how the numbers are meant.
"""

import contextlib
import re
import zlib

import numpy as np

from cosda_jax import files

KEY = "cosda_jax"  # under which a PNG or a JSON file holds its stamp
# The marks. Small values, indices and label ids look alike.
INDICES = "cosda-jax: class indices"
VALUES = "cosda-jax: stored values"
LABEL_IDS = "cosda-jax: label ids"

_STAMP = re.compile(rb"cosda-jax prediction [0-9a-f]{8}")
_MARK = re.compile("|".join((INDICES, VALUES, LABEL_IDS)).encode())


def stamp_of(labels: np.ndarray) -> str:
    """Returns the stamp of uint8 class indices [H, W]."""
    return f"cosda-jax prediction {zlib.crc32(np.ascontiguousarray(labels).data):08x}"


def stamps_in(path: str) -> set[str]:
    """Finds the stamps in a file of any format. A path that is no readable file has none."""
    return _found(_STAMP, path)


def mark_of(path: str) -> str:
    """Returns a file's mark, or "" if it has none."""
    return min(_found(_MARK, path), default="")


def _found(pattern: re.Pattern[bytes], path: str) -> set[str]:
    with contextlib.suppress(OSError, ValueError), files.mapped(path) as content:
        return {text.decode() for text in pattern.findall(content)}
    return set()
