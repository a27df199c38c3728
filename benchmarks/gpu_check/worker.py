"""Does one job, and sends its result to the scheduler. Only a peer's process imports torch."""

import importlib
import os
import sys
import traceback
from collections.abc import Callable
from multiprocessing.connection import Connection
from pathlib import Path

from benchmarks.gpu_check.rows import ROWS, Job
from benchmarks.gpu_check.scheduler import READY, Result


def do(job: Job, folder: Path, device: str, tiny: bool, wait_for_turn: Callable) -> Result:
    from benchmarks.gpu_check.task import Task

    row = ROWS[job.row]
    name = "checks" if row.is_check else "ours" if job.side == "jax" else "peers"
    function = getattr(importlib.import_module(f"benchmarks.gpu_check.{name}"), row.function)
    return function(Task(job, folder, device, tiny, wait_for_turn))


def main() -> None:
    row, side, dtype, folder, device, size, socket = sys.argv[1:]
    connection = Connection(int(socket))
    # A peer uses JAX only to make its weights. Naming cuda makes its absence an error.
    os.environ["JAX_PLATFORMS"] = "cuda,cpu" if (side, device) == ("jax", "cuda") else "cpu"

    def wait_for_turn() -> None:
        connection.send(READY)
        connection.recv()

    try:
        from cosda_jax import devices
        from cosda_jax.kernels.allocator import keep_freed_memory

        if device == "cpu":
            keep_freed_memory()  # as `cosda train` does
        devices.enable_compilation_cache()
        result = do(Job(row, side, dtype), Path(folder), device, size == "tiny", wait_for_turn)
    except Exception as error:
        traceback.print_exc()
        result = {"error": f"{type(error).__name__}: {' '.join(str(error).split())[:400]}"}
    connection.send(result)


if __name__ == "__main__":
    main()
