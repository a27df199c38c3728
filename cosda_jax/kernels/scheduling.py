"""Steers the order in which XLA runs operations, and what it skips, to save memory and time."""

import functools
import logging
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import make_single_device_sharding

_CPU_OPTIONS = {
    # The default order runs independent work early, and keeps its results alive.
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
    # This pass drops barriers before fusion and scheduling, which undoes rematerialisation too.
    "xla_disable_hlo_passes": "cse_barrier_expander",
}
# With these, DeepLabV2's step compiles sooner on an H100, and runs faster too.
_GPU_OPTIONS = {
    "xla_gpu_enable_triton_gemm": False,  # cuBLAS makes the matrix products
    "xla_gpu_experimental_enable_fusion_autotuner": False,
}
_MOST_TURNS = 12

_log = logging.getLogger(__name__)


def compiler_options(platform: str) -> dict[str, Any]:
    """Return the XLA options to compile a network with on this platform."""
    options: dict[str, Any] = _CPU_OPTIONS if platform == "cpu" else _GPU_OPTIONS
    return {name: value for name, value in options.items() if _is_accepted(name, value)}


@functools.cache
def _is_accepted(name: str, value: str | bool) -> bool:
    """Try an option, since XLA's are unstable and it refuses to compile with an unknown one."""
    device = make_single_device_sharding(jax.local_devices()[0])
    probe = jax.jit(lambda: 0, out_shardings=device, compiler_options={name: value})
    try:
        probe.lower().compile()
    except (jax.errors.JaxRuntimeError, ValueError):
        _log.warning(
            "JAX %s does not take the compiler option %s=%s. Going on without it, which may need "
            "more memory and time. A newer cosda-jax may fix that.",
            *(jax.__version__, name, value),
        )
        return False
    return True


def materialized(x: Array) -> Array:
    """Return x, and make a CPU write it to memory instead of fusing it into its consumers.

    Without this, the CPU backend adds up a whole chain of residuals again in every block.
    """
    return lax.platform_dependent(x, cpu=lax.optimization_barrier, default=lambda x: x)


def map_where_needed(function: Callable[[Any], Any], items: Any, needed: Array) -> Any:
    """Map `function` over `items` like `lax.map`. Results are valid only where `needed`.

    A CPU skips the other items. A GPU computes them all, several at a time: it would wait for the
    host at each branch, and one small item cannot keep it busy.
    """

    def cpu(items: Any, needed: Array) -> Any:
        def skip(item: Any) -> Any:
            return jax.tree.map(jnp.zeros_like, jax.eval_shape(function, item))

        return lax.map(lambda pair: lax.cond(pair[1], function, skip, pair[0]), (items, needed))

    return lax.platform_dependent(
        items, needed, cpu=cpu, default=lambda items, _: map_in_few_turns(function, items)
    )


def map_in_few_turns(function: Callable[[Any], Any], items: Any) -> Any:
    """Map `function` over `items` in a few vectorised loop iterations."""
    count = len(jax.tree.leaves(items)[0])
    together = items_per_turn(count)
    filled = jax.tree.map(
        lambda x: jnp.pad(x, [(0, -count % together)] + [(0, 0)] * (x.ndim - 1)), items
    )
    return jax.tree.map(lambda x: x[:count], lax.map(function, filled, batch_size=together))


def items_per_turn(count: int) -> int:
    """Return how many of `count` items one iteration of `map_in_few_turns` takes."""
    return -(-count // _MOST_TURNS)
