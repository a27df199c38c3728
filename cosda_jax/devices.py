"""Sets up devices: the mesh that shards a batch, multi-host runs, and the compilation cache."""

import contextlib
import logging
import os
import re
import tempfile
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from cosda_jax import files
from cosda_jax.errors import CosdaError

BATCH_AXIS = "batch"
_NVIDIA_DRIVER = Path("/dev/nvidiactl")

_log = logging.getLogger(__name__)


def join_processes(coordinator: str | None, count: int | None, index: int | None) -> None:
    """Join a many-host run. Without these arguments nothing is contacted or detected."""
    if coordinator is None and count is None and index is None:
        return
    if coordinator is None or count is None or index is None or not 0 <= index < count:
        raise CosdaError(
            "A run on many hosts needs --coordinator HOST:PORT, --num-processes N and a "
            "--process-id from 0 to N - 1."
        )
    host, _, port = coordinator.rpartition(":")
    if not port.isdigit():
        raise CosdaError(f"--coordinator must be HOST:PORT, not {coordinator}.")
    # That service would swallow SIGTERM.
    _set_if_known("jax_enable_preemption_service", False)
    is_loopback = host in ("localhost", "127.0.0.1", "[::1]")
    jax.distributed.initialize(
        coordinator,
        count,
        index,
        cluster_detection_method="deactivate",
        coordinator_bind_address=coordinator if is_loopback else None,
    )


def enable_compilation_cache() -> None:
    """Keep compiled steps between runs. Trouble with the folder only costs a compilation."""
    if jax.distributed.is_initialized():
        # In JAX 0.12.1, CPU processes hang in a step that was cached by an earlier run.
        jax.config.update("jax_enable_compilation_cache", False)
    if jax.config.values["jax_compilation_cache_dir"] is None:
        home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
        jax.config.update("jax_compilation_cache_dir", os.path.join(home, "cosda_jax"))
    # Predicting compiles several programs that each take less than JAX's limit of a second.
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
    # XLA's own caches would go in the same folder, and a failed write to them is fatal.
    if "JAX_PERSISTENT_CACHE_ENABLE_XLA_CACHES" not in os.environ:
        _set_if_known("jax_persistent_cache_enable_xla_caches", "none")
    # On several GPUs, a program with cuDNN's attention holds the address of its partitioner, which
    # differs in every process. What the partitioner does follows from the rest of the program.
    _set_if_known("jax_remove_custom_partitioning_ptr_from_cache_key", True)
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
    folder = jax.config.values["jax_compilation_cache_dir"]
    if folder and "://" not in folder and jax.config.values["jax_enable_compilation_cache"]:
        try:
            os.makedirs(folder, exist_ok=True)
            with tempfile.TemporaryFile(dir=folder, buffering=0) as probe:
                probe.write(b"0")
        except OSError as error:
            _log.warning(
                "Compiled steps cannot be kept in %s (%s). Set JAX_COMPILATION_CACHE_DIR to "
                "another folder to start faster next time.",
                folder,
                error.strerror,
            )
            jax.config.update("jax_enable_compilation_cache", os.path.isdir(folder))


def run_in_calling_thread() -> None:
    """Have a CPU run each program in the thread that calls it. This must precede JAX's first use.

    Our threads already overlap the programs, and handing a small one over costs up to a quarter of
    its time.
    """
    _set_if_known("jax_cpu_enable_async_dispatch", False)


def _set_if_known(option: str, value: object) -> None:
    """Set a JAX option, unless a later JAX has dropped it together with its feature."""
    if option in jax.config.values:
        jax.config.update(option, value)


@contextlib.contextmanager
def advice_if_out_of_memory(advice: str) -> Iterator[None]:
    """Turn running out of host or device memory into a CosdaError that ends with `advice`."""
    try:
        yield
    except (MemoryError, ValueError, jax.errors.JaxRuntimeError) as error:
        said = re.search("resource_exhausted|out of memory", str(error), re.IGNORECASE)
        if said or isinstance(error, MemoryError):
            raise CosdaError(f"Out of memory. {advice}") from error
        raise


def is_lead() -> bool:
    """Return whether this is the one process that writes logs and checkpoints."""
    return jax.process_index() == 0


def is_alone() -> bool:
    """Return whether the run has only one process."""
    return jax.process_count() == 1


def own_share(count: int) -> range:
    """Return the indices below `count` that this process handles. No two processes share one."""
    return range(jax.process_index(), count, jax.process_count())


def sum_over_processes(counts: Any) -> np.ndarray:
    """Add int64 counts exactly. All processes wait here for each other."""
    counts = np.asarray(counts, np.int64)
    if is_alone():
        return counts
    # JAX would narrow int64 to int32, so the counts travel as bytes.
    gathered = multihost_utils.process_allgather(counts.reshape(-1).view(np.uint8))
    return np.ascontiguousarray(gathered).view(np.int64).sum(0).reshape(counts.shape)


def wait_for_processes() -> None:
    """Block until every process has reached this call."""
    sum_over_processes(0)


@contextlib.contextmanager
def shared_folder(path: Path) -> Iterator[Path]:
    """Yield a scratch folder for all processes to fill, and rename it to `path` when all finish."""
    scratch = files.partial_path(path)
    with files.all_or_nothing(path) if is_lead() else contextlib.nullcontext():
        wait_for_processes()
        scratch.mkdir(exist_ok=True)
        yield scratch
        wait_for_processes()
    wait_for_processes()


def batch_mesh(devices: Sequence[Any]) -> Mesh:
    """Return a one-axis mesh for data parallelism over `devices`."""
    return Mesh(np.array(devices), (BATCH_AXIS,))


def training_mesh(batch_size: int) -> Mesh:
    """Return a mesh of as many devices as divide the batch evenly, and warn of idle ones.

    With several hosts every device must take part, so a batch that does not divide is an error.
    """
    devices = jax.devices()
    usable = max(n for n in range(1, len(devices) + 1) if batch_size % n == 0)
    if usable < len(devices):
        fitting = -(-batch_size // len(devices)) * len(devices)
        mend = f"To use them all, start a run with --config.batch_size={fitting} or a multiple."
        if not is_alone():
            raise CosdaError(f"batch_size={batch_size} cannot be shared by the devices. {mend}")
        _log.warning("Training on %d of %d devices; the rest idle. %s", usable, len(devices), mend)
    is_hidden = (
        os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1") or jax.config.values["jax_platforms"]
    )
    if devices[0].platform == "cpu" and _NVIDIA_DRIVER.exists() and not is_hidden:
        _log.warning(
            'Training on the CPU while an NVIDIA GPU idles. To use it: pip install "jax[cuda13]"'
        )
    return batch_mesh(devices[:usable])


def replicated(mesh: Mesh) -> NamedSharding:
    """Return the sharding that gives every device a whole copy of an array."""
    return NamedSharding(mesh, PartitionSpec())


def batch_sharded(mesh: Mesh) -> NamedSharding:
    """Return the sharding that splits an array's first axis between the devices."""
    return NamedSharding(mesh, PartitionSpec(BATCH_AXIS))


def place(tree: Any, sharding: NamedSharding) -> Any:
    """Move this process's part of each array to its devices."""
    return jax.tree.map(lambda x: jax.make_array_from_process_local_data(sharding, x), tree)
