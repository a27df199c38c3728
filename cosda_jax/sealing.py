"""Seals each output with a checksum of its bytes, so that only unchanged outputs are replaced.

A writer that puts `BLANK` into its file, uncompressed, gets the checksum filled in there. Any other
file, such as a CSV table, gets it in a hidden file beside it.
"""

import contextlib
import mmap
import re
import zlib
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

from cosda_jax import files
from cosda_jax.errors import CosdaError

KEY = "cosda_jax_seal"  # under which a file with named fields holds its seal
BLANK = "cosda-jax seal 00000000"
_SEAL = re.compile(rb"cosda-jax seal ([0-9a-f]{8})")
_PNG = b"\x89PNG"

Recognizer = Callable[[Path], bool]  # of unchanged outputs that have no seal


def refuse_to_overwrite(
    paths: Iterable[Path], overwrite: bool, is_ours: Recognizer = lambda _: False
) -> None:
    """Raises an error if a path exists, unless it is an unchanged output and `overwrite` is on."""
    existing = [path for path in paths if path.exists()]
    for path in existing:
        if path.is_dir():
            raise CosdaError(f"{path} is a folder. Name a file instead.")
        # A script may hand us an empty temporary file.
        if not (path.is_file() and (not path.stat().st_size or is_sealed(path) or is_ours(path))):
            raise CosdaError(
                f"{path} exists, and is not known as an unchanged output of cosda, so not even "
                "--overwrite replaces it. Choose another place, or move the file away."
            )
    if existing and not overwrite:
        raise CosdaError(f"{existing[0]} exists. Choose another place, or pass --overwrite.")


@contextlib.contextmanager
def output(path: Path, is_ours: Recognizer = lambda _: False) -> Iterator[Path]:
    """Yields a scratch path, whose file is sealed and becomes `path` once it is whole."""
    with files.all_or_nothing(path) as scratch:
        yield scratch
        is_inside = _seal_inside(scratch)
        refuse_to_overwrite([path], True, is_ours)  # it may have been edited while we worked
    if not is_inside:
        seal_beside(path)


def seal_beside(path: Path) -> None:
    """Seals a file that has just been written, without changing it."""
    with _mapped(path) as content:
        files.write_text(_note_of(path), f"{zlib.crc32(content):08x}\n")


def is_sealed(path: Path) -> bool:
    """Tells whether a file is, byte for byte, as this package wrote it."""
    with contextlib.suppress(OSError, ValueError), _mapped(path) as content:
        if (span := _digits_in(content)) and content[slice(*span)] == _checksum(content, *span):
            return True
        return int(_note_of(path).read_bytes(), 16) == zlib.crc32(content)
    return False


def _seal_inside(path: Path) -> bool:
    with _mapped(path, "r+b") as content:
        if not (span := _digits_in(content)):
            return False
        start, end = span
        content[start:end] = _checksum(content, start, end)
        if content[:4] == _PNG:  # the seal ends a text chunk, whose own checksum comes next
            chunk = content[content.rfind(b"tEXt", 0, start) : end]
            content[end : end + 4] = zlib.crc32(chunk).to_bytes(4)
        content.flush()
    return True


def _digits_in(content: mmap.mmap) -> tuple[int, int] | None:
    return found.span(1) if (found := _SEAL.search(content)) else None


def _checksum(content: mmap.mmap, start: int, end: int) -> bytes:
    """Sums up every byte that filling in the seal leaves as it is."""
    end += 4 * (content[:4] == _PNG)
    with memoryview(content) as view:
        return b"%08x" % zlib.crc32(view[end:], zlib.crc32(view[:start]))


def _note_of(path: Path) -> Path:
    return files.hidden_beside(path, ".cosda-seal")


@contextlib.contextmanager
def _mapped(path: Path, mode: str = "rb") -> Iterator[mmap.mmap]:
    access = mmap.ACCESS_READ if mode == "rb" else mmap.ACCESS_WRITE
    with path.open(mode) as file, mmap.mmap(file.fileno(), 0, access=access) as content:
        yield content
