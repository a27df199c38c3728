"""The text of a classes file, in whichever Unicode encoding it was saved."""

import codecs
import re
from pathlib import Path

from cosda_jax.errors import CosdaError

_MAX_BYTES = 2**22


def read_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            data = file.read(_MAX_BYTES + 1)
    except OSError as error:
        raise CosdaError(f"Cannot read the classes file {path}: {error.strerror}.") from error
    if len(data) > _MAX_BYTES:
        raise CosdaError(f"{path} is too large for a classes file. Give the classes alone.")
    encoding = "utf-8-sig"
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in data:  # UTF-16 without a mark: the zero halves show the byte order
        encoding = "utf-16-be" if data[::2].count(0) > data[1::2].count(0) else "utf-16-le"
    try:
        text = data.decode(encoding).rstrip("\x1a").replace("\ufeff", "")
    except UnicodeDecodeError:
        text = "\0"
    if re.search(r"[\x00-\x08\x0e-\x1f]", text):
        raise CosdaError(f"The classes file {path} is not UTF-8 or UTF-16 text. Save it as UTF-8.")
    return text
