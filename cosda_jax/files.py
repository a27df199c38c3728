"""Writes files atomically, so that neither a crash nor a mistyped path loses anything."""

import contextlib
import errno
import hashlib
import json
import mmap
import os
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from cosda_jax.errors import CosdaError, cannot_read

PARTIAL_SUFFIX = ".cosda-partial"
_LONGEST_STEM = 100  # bytes; encrypted file systems allow names of 143
# Windows cannot open a folder, and some network file systems cannot sync one.
_NO_FOLDER_SYNC = (errno.EACCES, errno.EBADF, errno.EINVAL, errno.ENOTSUP)


def require_vacant(folder: Path) -> None:
    """Raises an error unless `folder` is missing, or is empty and can be replaced."""
    if folder.exists() and not (folder.is_dir() and not any(folder.iterdir())):
        raise CosdaError(f"{folder} exists and is not an empty folder. Choose another, or move it.")
    # The folder is made elsewhere and renamed into place, which these two do not allow.
    if folder.exists() and (os.path.ismount(folder.resolve()) or folder.samefile(".")):
        raise CosdaError(f"{folder} is a mount point or the current folder. Name a folder in it.")


def partial_path(path: Path) -> Path:
    """Returns the hidden name under which `path` is written until it is whole."""
    return hidden_beside(path, PARTIAL_SUFFIX)


def hidden_beside(path: Path, suffix: str) -> Path:
    """Names a hidden companion of `path`, which stays short however long that name is."""
    path = path.resolve()
    name = os.fsencode(path.name)
    stem = path.name if len(name) <= _LONGEST_STEM else hashlib.sha256(name).hexdigest()
    return path.with_name(f".{stem}{suffix}")


def remove(path: Path) -> None:
    """Deletes a file or a whole folder, if it exists."""
    if path.is_dir():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


@contextlib.contextmanager
def all_or_nothing(path: Path) -> Iterator[Path]:
    """Yields a scratch path, whose file or folder becomes `path` only once it is whole on disk."""
    scratch = partial_path(path)
    scratch.parent.mkdir(parents=True, exist_ok=True)
    remove(scratch)
    try:
        yield scratch
        for written in (*scratch.rglob("*"), scratch):
            _flush(written)
        if scratch.is_dir() and path.is_dir():
            path.resolve().rmdir()  # Windows replaces no folder, not even an empty one
        scratch.replace(path.resolve())
        _flush(scratch.parent)
    except OSError as error:
        raise CosdaError(cannot_write(path, error)) from error
    finally:
        with contextlib.suppress(OSError):  # must not hide the first error
            remove(scratch)


def cannot_write(path: Path, error: OSError) -> str:
    return (
        f"Could not write {path}: {error.strerror or error}. Check the free space and "
        "permissions there, then run the same command again."
    )


def write_text(path: Path, text: str) -> None:
    with all_or_nothing(path) as scratch:
        scratch.write_text(text, encoding="utf-8", errors="backslashreplace")


def write_json(path: Path, value: Any) -> None:
    write_text(path, json.dumps(value, indent=2, allow_nan=False) + "\n")


def read_json(path: Path) -> dict[str, Any]:
    """Reads a JSON object that this package wrote, or raises a `CosdaError`."""
    try:
        value = json.loads(path.read_bytes())
    except OSError as error:
        raise CosdaError(cannot_read(path, error, "Restore the file.")) from error
    except ValueError as error:
        raise CosdaError(f"Cannot read {path} ({error}). Restore or mend the file.") from error
    if not isinstance(value, dict):
        raise CosdaError(f"{path} should hold a JSON object. Restore or mend the file.")
    return value


@contextlib.contextmanager
def mapped(path: Path | str, mode: str = "rb") -> Iterator[mmap.mmap]:
    """Yields a file's bytes without reading them all. An empty file raises a `ValueError`."""
    access = mmap.ACCESS_READ if mode == "rb" else mmap.ACCESS_WRITE
    with open(path, mode) as file, mmap.mmap(file.fileno(), 0, access=access) as content:
        yield content


def as_tuples(value: Any) -> Any:
    """Turns the lists in a value that was read from JSON back into tuples."""
    return tuple(map(as_tuples, value)) if isinstance(value, list | tuple) else value


def _flush(path: Path) -> None:
    try:
        # Windows syncs only what is open for writing.
        descriptor = os.open(path, os.O_RDONLY if path.is_dir() else os.O_RDWR)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
    except OSError as error:
        if not (path.is_dir() and error.errno in _NO_FOLDER_SYNC):
            raise
