"""Seals each output with a checksum of its bytes, so that only unchanged outputs are replaced.

A seal also holds the output's origins: digests of what it was made from, by which a stopped
command knows its own work. A writer that puts `BLANK` into its file, uncompressed, gets the seal
filled in there. Any other file, such as a CSV table, gets it in a hidden note beside it.
"""

import contextlib
import mmap
import re
import zlib
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from cosda_jax import files
from cosda_jax.errors import CosdaError

KEY = "cosda_jax_seal"  # under which a file with named fields holds its seal
NO_ORIGIN = "0" * 24
BLANK = f"cosda-jax seal {NO_ORIGIN} 00000000"
_SEAL = re.compile(rb"cosda-jax seal ((?:[0-9a-f]{24} )+)([0-9a-f]{8})")
_PNG = b"\x89PNG"


class Seal(NamedTuple):
    origins: Sequence[str] = ()
    is_intact: bool = False  # whether the file is, byte for byte, as this package wrote it


def seal_of(path: Path) -> Seal:
    """Reads a file's seal. A missing or foreign file gives the default."""
    seal = Seal()
    with contextlib.suppress(OSError, ValueError), files.mapped(path) as content:
        if found := _SEAL.search(content):
            seal = Seal(found[1].decode().split(), found[2] == _checksum(content, *found.span(2)))
        for origins, checksum in () if seal.is_intact else _SEAL.findall(_note(path).read_bytes()):
            if int(checksum, 16) == zlib.crc32(content):
                return Seal(origins.decode().split(), True)
    return seal


def is_replaceable(path: Path) -> bool:
    """Tells whether a file holds nothing of the user's. A script may hand us an empty one."""
    return path.is_file() and (not path.stat().st_size or seal_of(path).is_intact)


def refuse_to_overwrite(paths: Iterable[Path], overwrite: bool, why: str = "") -> None:
    """Raises an error if a path exists, unless it is an unchanged output and `overwrite` is on."""
    existing = [path for path in paths if path.exists()]
    for path in existing:
        if path.is_dir():
            raise CosdaError(f"{path} is a folder. Name a file instead.")
        if not is_replaceable(path):
            raise CosdaError(
                f"{path} exists, and is not known as an unchanged output of cosda, so not even "
                "--overwrite replaces it. Choose another place, or move the file away."
            )
    if existing and not overwrite:
        raise CosdaError(f"{existing[0]} exists{why}. Choose another place, or pass --overwrite.")


@contextlib.contextmanager
def output(path: Path, origins: Sequence[str] = (NO_ORIGIN,)) -> Iterator[Path]:
    """Yields a scratch path, whose file is sealed and becomes `path` once it is whole."""
    with files.all_or_nothing(path) as scratch:
        yield scratch
        refuse_to_overwrite([path], True)  # it may have been edited while we worked
        if len(origins) > 1 or not _seal_inside(scratch, *origins):
            # The note comes first and fits both files, so that a stop leaves neither unsealed.
            old = _line(path, seal.origins) if (seal := seal_of(path)).is_intact else ""
            files.write_text(_note(path), _line(scratch, origins) + old)


def seal_beside(path: Path) -> None:
    """Seals a file that has just been written, without changing it."""
    files.write_text(_note(path), _line(path, [NO_ORIGIN]))


def _line(path: Path, origins: Sequence[str]) -> str:
    with files.mapped(path) as content:
        return f"cosda-jax seal {' '.join(origins)} {zlib.crc32(content):08x}\n"


def _seal_inside(path: Path, origin: str) -> bool:
    with files.mapped(path, "r+b") as content:
        if not (found := _SEAL.search(content)):
            return False
        start, end = found.span(2)
        content[found.start(1) : start - 1] = origin.encode()
        content[start:end] = _checksum(content, start, end)
        if content[:4] == _PNG:  # the seal ends a text chunk, whose own checksum comes next
            chunk = content[content.rfind(b"tEXt", 0, start) : end]
            content[end : end + 4] = zlib.crc32(chunk).to_bytes(4)
        content.flush()
    return True


def _checksum(content: mmap.mmap, start: int, end: int) -> bytes:
    """Sums up every byte that filling in the checksum leaves as it is."""
    end += 4 * (content[:4] == _PNG)
    with memoryview(content) as view:
        return b"%08x" % zlib.crc32(view[end:], zlib.crc32(view[:start]))


def _note(path: Path) -> Path:
    return files.hidden_beside(path, ".cosda-seal")
