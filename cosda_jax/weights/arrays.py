"""Writes a flat dictionary of named arrays as an Orbax checkpoint, and reads it back."""

import asyncio
import ctypes
import os
import re
import sys
import threading
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np
import tensorstore as ts

_SAVING = threading.Lock()  # Orbax numbers its saves in a global, so two must not overlap


def write_arrays(folder: Path, arrays: Mapping[str, np.ndarray]) -> None:
    import orbax.checkpoint as ocp  # slow to import

    class PatientHandler(ocp.type_handlers.NumpyHandler):
        """Lets every array finish before it reports a failure.

        Orbax's own abandons the others, which print tracebacks at any later time. Overriding the
        public `serialize` would take a thread and three descriptors for each array.
        """

        async def _background_serialize(self, *lists: Any, **options: Any) -> None:
            write, rows = super()._background_serialize, zip(*filter(None, lists), strict=True)
            writes = (write(*([part] for part in row), **options) for row in rows)
            for result in await asyncio.gather(*writes, return_exceptions=True):
                if isinstance(result, BaseException):
                    raise result

    # Every process holds the whole state, so each writes without waiting for others.
    process = jax.process_index()
    alone = ocp.options.MultiprocessingOptions(
        primary_host=process,
        active_processes={process} if jax.process_count() > 1 else None,
        barrier_sync_key_prefix=f"process{process}",
    )
    registry = ocp.type_handlers.create_type_handler_registry(
        (np.ndarray, PatientHandler()),
        # Never used, but without it Orbax warns at every save.
        (jax.Array, ocp.type_handlers.ArrayHandler(array_metadata_store=None)),
    )
    handler = ocp.PyTreeCheckpointHandler(
        use_compression=False, multiprocessing_options=alone, type_handler_registry=registry
    )
    try:
        with _SAVING, ocp.Checkpointer(handler, multiprocessing_options=alone) as checkpointer:
            checkpointer.save(folder, ocp.args.PyTreeSave(dict(arrays)))
    except ValueError as error:  # how TensorStore reports a failed write
        raise system_error(error) or OSError(str(error)[:200]) from error


def read_arrays(folder: Path, names: list[str]) -> dict[str, np.ndarray]:
    """Reads some arrays with TensorStore, in which Orbax keeps each as a Zarr array."""
    base = {"driver": "file", "path": f"{folder.resolve().as_posix()}/"}
    cache = {"total_bytes_limit": 2**26}  # so that the index is read once
    store = ts.KvStore.open({"driver": "ocdbt", "base": base, "cache_pool": cache}).result()
    opened = [ts.open({"driver": "zarr"}, kvstore=store / f"{name}/", read=True) for name in names]
    reads = [array.result().read() for array in opened]
    return {name: read.result() for name, read in zip(names, reads, strict=True)}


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
