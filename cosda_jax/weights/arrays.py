"""Writes and reads a flat dictionary of named arrays with Orbax."""

import asyncio
import ctypes
import inspect
import os
import re
import sys
from collections.abc import Awaitable, Iterable, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np
import orbax.checkpoint as ocp


def write_arrays(folder: Path, arrays: Mapping[str, np.ndarray]) -> None:
    try:
        with _checkpointer() as checkpointer:
            checkpointer.save(folder, ocp.args.PyTreeSave(dict(arrays)))
    except ValueError as error:  # how TensorStore reports a failed write
        raise system_error(error) or OSError(str(error)[:200]) from error


def read_arrays(folder: Path, names: list[str]) -> dict[str, np.ndarray]:
    wanted = ocp.args.PyTreeRestore(
        dict.fromkeys(names, 0),
        dict.fromkeys(names, ocp.RestoreArgs(restore_type=np.ndarray)),
        partial_restore=True,
    )
    with _checkpointer() as checkpointer:
        return checkpointer.restore(folder.resolve(), wanted)


def system_error(error: BaseException | None) -> OSError | None:
    """Find the operating system's error behind `error`, if there is one.

    TensorStore only quotes it in a message, and Orbax wraps it in errors of its own.
    """
    if error is None or (isinstance(error, OSError) and error.errno):
        return error
    if code := re.search(r"(?:OS error |os_error_code=')(\d+)", str(error)):
        if sys.platform == "win32":  # whose numbers are not errno's
            return ctypes.WinError(int(code[1]))
        return OSError(int(code[1]), os.strerror(int(code[1])))
    return system_error(error.__cause__)


def _checkpointer() -> Any:
    # Every process holds the whole state, so each reads or writes without waiting for others.
    process = jax.process_index()
    alone = ocp.options.MultiprocessingOptions(
        primary_host=process,
        active_processes={process} if jax.process_count() > 1 else None,
        barrier_sync_key_prefix=f"process{process}",
    )
    registry = ocp.type_handlers.create_type_handler_registry(
        (np.ndarray, _numpy_handler()),
        # Never used, but without it Orbax warns at every save.
        (jax.Array, ocp.type_handlers.ArrayHandler(array_metadata_store=None)),
    )
    handler = ocp.PyTreeCheckpointHandler(
        use_compression=False, multiprocessing_options=alone, type_handler_registry=registry
    )
    return ocp.Checkpointer(handler, multiprocessing_options=alone)


def _numpy_handler() -> Any:
    """Override Orbax's private write method only if its signature is the one that we know.

    Without the override, a failed write is only noisier.
    """
    write = getattr(ocp.type_handlers.NumpyHandler, "_background_serialize", None)
    parameters = inspect.signature(write).parameters if inspect.iscoroutinefunction(write) else ()
    is_known = list(parameters) == ["self", "values", "infos", "args"]
    return _PatientWriter() if is_known else _PatientReader()


class _PatientReader(ocp.type_handlers.NumpyHandler):
    """Lets every array finish before it reports a failure.

    Orbax's own abandons the others, which go on working and print tracebacks at any later time.
    """

    async def deserialize(self, infos: Any, args: Any) -> list[np.ndarray]:
        read = super().deserialize
        results = await _settled(read([i], [a]) for i, a in zip(infos, args, strict=True))
        return [array for (array,) in results]


class _PatientWriter(_PatientReader):
    # The public `serialize` would take a thread and three descriptors for each array.
    async def _background_serialize(self, values: Any, infos: Any, args: Any = None) -> None:
        write, args = super()._background_serialize, args or [ocp.SaveArgs()] * len(values)
        await _settled(write([v], [i], [a]) for v, i, a in zip(values, infos, args, strict=True))


async def _settled(operations: Iterable[Awaitable[Any]]) -> list[Any]:
    results = await asyncio.gather(*operations, return_exceptions=True)
    for result in results:
        if isinstance(result, BaseException):
            raise result
    return results
