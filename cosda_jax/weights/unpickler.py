"""Reads torch's pickles without torch, and without running anything that they name."""

import collections
import io
import math
import pickle
import pickletools
from collections.abc import Callable
from typing import Any, BinaryIO, NamedTuple, cast

import ml_dtypes
import numpy as np

MAX_TENSOR_BYTES = 2**30
MAX_TOTAL_BYTES = 2**32
_MAX_OPCODES = 2_000_000
_MAX_DEPTH = 64

_DTYPES = {
    "Double": np.float64, "Float": np.float32, "Half": np.float16, "BFloat16": ml_dtypes.bfloat16,
    "Long": np.int64, "Int": np.int32, "Short": np.int16, "Char": np.int8, "Byte": np.uint8,
    "Bool": np.bool_,
}  # fmt: skip


class TooLargeError(ValueError):
    """A header claims more than any real checkpoint holds."""


class StorageType(NamedTuple):
    dtype: np.dtype


class Storage(NamedTuple):
    key: Any
    dtype: np.dtype
    start: int = 0  # old files have storages that are views of others


class Tensor(NamedTuple):
    """Says where a tensor's numbers lie. Nothing is read until the weights have been picked out."""

    storage: Storage
    offset: int
    shape: tuple[int, ...]
    strides: tuple[int, ...]

    @property
    def nbytes(self) -> int:
        numbers = (self.offset, self.storage.start, *self.shape, *self.strides)
        if not all(type(number) is int and number >= 0 for number in numbers):
            raise ValueError("a tensor has an impossible shape")
        return math.prod(self.shape) * self.storage.dtype.itemsize

    def read(self, data: bytes) -> np.ndarray:
        dtype, start = self.storage.dtype, self.storage.start + self.offset
        if self.nbytes == 0:
            return np.zeros(self.shape, dtype)
        axes = list(zip(self.shape, self.strides, strict=True))
        span = 1 + sum((length - 1) * stride for length, stride in axes)
        values = np.frombuffer(data, dtype, span, start * dtype.itemsize)  # checks the bounds
        strides = [stride * dtype.itemsize * (length > 1) for length, stride in axes]
        return np.lib.stride_tricks.as_strided(values, self.shape, strides).copy()


class Foreign:
    """Stands in for every object that is not on the allow-list, and does nothing."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        pass

    def _discard(self, *args: Any) -> None:
        pass

    __setstate__ = __setitem__ = __call__ = append = extend = add = _discard


class Parameter:
    """Early versions of torch pickle a parameter as an object built on its tensor."""

    def __init__(self, tensor: Any = None, *_: Any) -> None:
        self.tensor = tensor

    def __setstate__(self, state: Any) -> None:
        pass


def unpickle(stream: Any, load_storage: Callable[[Any], Any]) -> Any:
    """Read the next pickle of `stream`. `load_storage` resolves its persistent ids."""
    start = stream.tell()
    _check_opcodes(stream)
    length = stream.tell() - start
    stream.seek(start)

    class AllowList(pickle.Unpickler):
        def persistent_load(self, identifier: Any) -> Any:
            return load_storage(identifier)

        def find_class(self, module: str, name: str) -> Any:
            return _stand_in(module, name)

    # latin1 reads the byte strings of Python 2.
    return AllowList(io.BytesIO(stream.read(length)), encoding="latin1").load()


def _stand_in(module: str, name: str) -> Any:
    """Return what takes the place of a class or function that a pickle names.

    It is always a new or an immutable object, since a pickle can set attributes on what it gets.
    """
    if (module, name) == ("collections", "OrderedDict"):
        return collections.OrderedDict
    if module in ("torch", "torch.cuda") and name.removesuffix("Storage") in _DTYPES:
        return StorageType(np.dtype(_DTYPES[name.removesuffix("Storage")]))
    if module == "torch._utils" and name in ("_rebuild_tensor", "_rebuild_tensor_v2"):
        return lambda storage, offset, shape, strides, *_: Tensor(
            storage, offset, tuple(shape), tuple(strides)
        )
    if (module, name) == ("torch.nn.parameter", "Parameter") or (
        module == "torch._utils" and name.startswith("_rebuild_parameter")
    ):
        return type("Parameter", (Parameter,), {})
    return type(f"{module}.{name}", (Foreign,), {})


def _check_opcodes(stream: Any) -> None:
    """The unpickler trusts lengths, memo indices and nesting, so they are checked first."""
    nesting = 0
    opcodes: Any = pickletools.genops(cast(BinaryIO, _Bounded(stream)))
    for count, (opcode, argument, _) in enumerate(opcodes):
        is_memo = opcode.name.endswith("PUT") and argument > _MAX_OPCODES
        if count > _MAX_OPCODES or is_memo or (opcode.name == "FRAME" and argument > 2**28):
            raise ValueError("its index is implausibly large")
        if not opcode.name.endswith(("PUT", "MEMOIZE")):
            nesting = nesting + 1 if opcode.name.startswith("TUPLE") else 0
        if nesting > _MAX_DEPTH or opcode.name.startswith("EXT"):
            raise ValueError("its index is not one that torch writes")


class _Bounded:
    """Reads without first allocating whatever length a damaged file claims."""

    def __init__(self, stream: Any) -> None:
        self.readline, self.tell, self._stream = stream.readline, stream.tell, stream

    def read(self, length: int) -> bytes:
        return self._stream.read(min(length, MAX_TENSOR_BYTES))
