"""Recognises an image by its size and a grey thumbnail, which together are its *content*.

Unlike a checksum, that survives saving the file again, and another version of a decoder.
"""

import base64
from collections.abc import Sequence
from typing import Any

import numpy as np
from PIL import Image

_THUMBNAIL = (16, 16)
# The grey levels by which a cell may differ, as a share of the thumbnail's range and within limits.
_TOLERATED_SHARE, _TOLERATED_LEVELS = 1 / 16, (1, 4)


def content_of(image: Any) -> str:
    """Describes an image as `WIDTHxHEIGHT:THUMBNAIL`, with the thumbnail in base 64."""
    small = np.asarray(image.resize(_THUMBNAIL, Image.Resampling.BOX)).astype(np.uint8)
    thumbnail = Image.fromarray(small[..., :3] if small.ndim == 3 else small).convert("L").tobytes()
    return f"{image.width}x{image.height}:{base64.b64encode(thumbnail).decode()}"


def find_content(content: str, known: Sequence[str]) -> int | None:
    """Returns the index of the first of `known` that shows the same image, if any does."""
    size, cells = content.partition(":")[0] + ":", _cells(content)
    tolerance = np.clip(_TOLERATED_SHARE * np.ptp(cells), *_TOLERATED_LEVELS)
    for index, other in enumerate(known):
        if other.startswith(size) and np.abs(_cells(other) - cells).max() <= tolerance:
            return index
    return None


def _cells(content: str) -> np.ndarray:
    return np.frombuffer(base64.b64decode(content.partition(":")[2]), np.uint8).astype(int)
