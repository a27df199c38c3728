"""Reads the text of a classes file, in whichever Unicode encoding it was saved."""

import re
from pathlib import Path

from cosda_jax.errors import CosdaError
from cosda_jax.texts import decoded

_MAX_BYTES = 2**22


def read_text(path: Path) -> str:
    """Read a classes file, refusing one that is too large or is not text."""
    try:
        with path.open("rb") as file:
            data = file.read(_MAX_BYTES + 1)
    except OSError as error:
        raise CosdaError(f"Cannot read the classes file {path}: {error.strerror}.") from error
    if len(data) > _MAX_BYTES:
        raise CosdaError(f"{path} is too large for a classes file. Give the classes alone.")
    text = decoded(data)
    if text is None or re.search(r"[\x00-\x08\x0e-\x1f]", text):
        raise CosdaError(f"The classes file {path} is not UTF-8 or UTF-16 text. Save it as UTF-8.")
    return text
