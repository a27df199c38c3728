"""Reads safetensors and torch's three file formats (zip, pickle stream, tar), without torch."""

import contextlib
import io
import os
import struct
import tarfile
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np
import safetensors.numpy

from cosda_jax.errors import CosdaError, cannot_read
from cosda_jax.weights.state_dicts import pick_state_dict
from cosda_jax.weights.unpickler import (
    MAX_TENSOR_BYTES,
    MAX_TOTAL_BYTES,
    Storage,
    Tensor,
    TooLargeError,
    unpickle,
)

_LEGACY_MAGIC = 0x1950A86A20F9469CFC6C


class _Contents(NamedTuple):
    root: Any
    read_storage: Callable[[Any], bytes]


def read_torch_checkpoint(path: str | os.PathLike[str]) -> dict[str, np.ndarray]:
    """Read a torch or safetensors file as name -> array, with torch's names, axes and types.

    Wrappers such as "state_dict" are removed. Torch is not needed, and no code in the file runs.
    """
    with _opened(Path(path)) as (file, head):
        if _is_safetensors(head):
            _check_size(os.path.getsize(path))
            return safetensors.numpy.load_file(path)  # which knows bfloat16 through ml_dtypes
        contents = _reader_for(head, path)(file)
        return _read_tensors(pick_state_dict(contents.root, path), contents)


def read_metadata(path: Path) -> dict[str, str]:
    """Return the text metadata of a safetensors file. Other formats have none."""
    with _opened(path) as (_, head):
        return (_is_safetensors(head) and safetensors.safe_open(path, "numpy").metadata()) or {}


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[tuple[BinaryIO, bytes]]:
    """Yield a file with its first bytes, and explain whatever goes wrong in reading it."""
    try:
        file = path.open("rb")
    except OSError as error:
        raise CosdaError(
            cannot_read(path, error, "Give a weights file, with any shards.")
        ) from error
    try:
        with file:
            yield file, file.peek(1024)
    except CosdaError:
        raise
    except (TooLargeError, MemoryError) as error:
        raise CosdaError(
            f"{path} claims more than the limits of {MAX_TENSOR_BYTES >> 30} GiB a tensor and "
            f"{MAX_TOTAL_BYTES >> 30} GiB in all, or than memory holds. It is damaged, or not a "
            "network that we train, as DINOv2's giant model is not."
        ) from error
    except Exception as error:  # damage can surface as any exception of any parser
        raise CosdaError(
            f"{path} is cut off or damaged ({str(error)[:200]}). Download or export it again."
        ) from error


def _reader_for(head: bytes, path: object) -> Callable[[BinaryIO], _Contents]:
    if head.startswith(b"PK\x03\x04"):
        return _read_zip
    if head[257:262] == b"ustar":
        return _read_tar
    if head.startswith(b"\x80"):
        return _read_legacy
    text = head.lstrip(b"\xef\xbb\xbf \t\r\n").lower()
    if not head:
        cause = "is empty, so its download was cut off. Download it again"
    elif text.startswith(b"version https://git-lfs"):
        cause = "is a Git LFS pointer, not the weights. Fetch them with `git lfs pull`"
    elif text.startswith(b"<"):
        cause = "is an HTML page, probably an error from the download site. Download it again"
    elif head.startswith(b"\x1f\x8b"):
        cause = "is compressed with gzip. Unpack it first"
    else:
        cause = "is not a torch or safetensors file. Give one saved by torch.save"
    raise CosdaError(f"{path} {cause}.")


def _storage(identifier: Any) -> Any:
    if identifier[0] == "module":  # the class of a pickled network
        return identifier[1]
    _, kind, key, _device, _length, *view = identifier
    if not hasattr(kind, "dtype"):
        return None
    return Storage(key, kind.dtype, view[0][1] if view and view[0] else 0)


def _check_size(nbytes: int, limit: int = MAX_TOTAL_BYTES) -> int:
    if nbytes > limit:
        raise TooLargeError
    return nbytes


def _read_zip(file: BinaryIO) -> _Contents:
    archive = zipfile.ZipFile(file)
    index = next((name for name in archive.namelist() if name.endswith("/data.pkl")), None)
    if index is None:
        raise CosdaError(f"{file.name} is a zip archive, but not one of torch's. Unpack it first.")
    prefix = index.removesuffix("data.pkl")

    def read(name: str) -> bytes:
        entry = archive.getinfo(prefix + name)
        # Torch stores without compressing, so a real entry is never much larger than its file.
        _check_size(entry.file_size, max(MAX_TENSOR_BYTES, os.fstat(file.fileno()).st_size))
        with archive.open(entry) as member:
            return member.read(entry.file_size)

    if f"{prefix}byteorder" in archive.namelist() and read("byteorder") != b"little":
        raise CosdaError(f"{file.name} is big-endian. Load it in torch and save it again.")
    root = unpickle(io.BytesIO(read("data.pkl")), _storage)
    return _Contents(root, lambda key: read(f"data/{key}"))


def _locate_storage(file: BinaryIO, itemsize: int) -> tuple[int, int]:
    """Step over a count and that many numbers; return their position and length in bytes."""
    (count,) = struct.unpack("<Q", file.read(8))
    start, length = file.tell(), _check_size(count * itemsize)
    if file.seek(length, os.SEEK_CUR) > os.fstat(file.fileno()).st_size:
        raise EOFError("it ends inside a tensor")
    return start, length


def _storage_reader(file: BinaryIO, places: dict[Any, tuple[int, int]]) -> Callable[[Any], bytes]:
    def read(key: Any) -> bytes:
        start, length = places[key]
        file.seek(start)
        return file.read(length)

    return read


def _read_legacy(file: BinaryIO) -> _Contents:
    itemsizes = {}

    def load_storage(identifier: Any) -> Any:
        storage = _storage(identifier)
        if isinstance(storage, Storage):
            itemsizes[storage.key] = storage.dtype.itemsize
        return storage

    if unpickle(file, load_storage) != _LEGACY_MAGIC:
        raise CosdaError(f"{file.name} is a pickle, but not torch's. Give one saved by torch.save.")
    _protocol, _system, root, keys = (unpickle(file, load_storage) for _ in range(4))
    places = {key: _locate_storage(file, itemsizes[key]) for key in keys}
    return _Contents(root, _storage_reader(file, places))


def _read_tar(file: BinaryIO) -> _Contents:
    with tarfile.open(fileobj=file, mode="r:") as archive:
        starts = {member.name: member.offset_data for member in archive}
    if not {"storages", "tensors", "pickle"} <= starts.keys():
        raise CosdaError(f"{file.name} is cut off, or a tar archive to unpack and not torch's.")
    objects: dict[int, Any] = {}
    places = {}

    def load() -> Any:
        return unpickle(file, lambda key: key[0] if type(key) is tuple else objects[int(key)])

    file.seek(starts["storages"])
    for _ in range(load()):
        key, _device, kind = load()
        objects[key] = Storage(key, kind.dtype)
        places[key] = _locate_storage(file, kind.dtype.itemsize)
    for key, root_key, start, _length in load():
        objects[key] = objects[root_key]._replace(start=start)
    file.seek(starts["tensors"])
    for _ in range(load()):
        key, storage_key, _kind = load()
        rank, _padding = struct.unpack("<II", file.read(8))
        *axes, offset = struct.unpack(f"<{2 * rank + 1}q", file.read(8 * (2 * min(rank, 64) + 1)))
        objects[key] = Tensor(objects[storage_key], offset, tuple(axes[:rank]), tuple(axes[rank:]))
    file.seek(starts["pickle"])
    return _Contents(load(), _storage_reader(file, places))


def _read_tensors(tensors: dict[str, Tensor], contents: _Contents) -> dict[str, np.ndarray]:
    _check_size(sum(_check_size(tensor.nbytes, MAX_TENSOR_BYTES) for tensor in tensors.values()))
    arrays, key, data = {}, None, b""
    for name, tensor in tensors.items():
        if tensor.storage.key != key:
            key, data = tensor.storage.key, contents.read_storage(tensor.storage.key)
        arrays[name] = tensor.read(data)
    return arrays


def _is_safetensors(head: bytes) -> bool:
    return head[8:9] == b"{" and head[4:8] == bytes(4)
