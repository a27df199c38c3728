"""Steering when XLA runs things, and whether, to save memory and time."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

_CPU_OPTIONS = {
    # The default order runs independent work early, and keeps its results alive.
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
    # This pass drops barriers before fusion and scheduling, which undoes rematerialisation too.
    "xla_disable_hlo_passes": "cse_barrier_expander",
}


def compiler_options(platform: str) -> dict[str, str]:
    return _CPU_OPTIONS if platform == "cpu" else {}


def materialized(x: Array) -> Array:
    """Without this, the CPU backend adds up a whole chain of residuals again in every block."""
    return lax.platform_dependent(x, cpu=lax.optimization_barrier, default=lambda x: x)


def only_if(needed: Array, function: Callable[[], Any]) -> Any:
    """For work whose result is only read when `needed`. A GPU would wait for the host to branch."""

    def cpu() -> Any:
        shapes = jax.eval_shape(function)
        return lax.cond(needed, function, lambda: jax.tree.map(jnp.zeros_like, shapes))

    return lax.platform_dependent(cpu=cpu, default=function)
