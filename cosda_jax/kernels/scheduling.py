"""Steering when XLA runs things, and whether, to save memory and time."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax


def step_compiler_options(platform: str) -> dict[str, str]:
    # The CPU's default order runs independent work early, and keeps its results alive.
    options = {"xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED"}
    return options if platform == "cpu" else {}


def after(value: Array, earlier: Any) -> tuple[Array, Any]:
    """Both unchanged, but nothing can start on `value` before all of `earlier` exists."""

    def cpu(value: Array, earlier: Any) -> tuple[Array, Any]:
        # The CPU backend drops barriers before it schedules, so the dependence must be real.
        firsts = jnp.array([leaf.ravel()[0] for leaf in jax.tree.leaves(earlier)])
        always = jnp.isnan(firsts).sum() <= len(firsts)
        return jnp.where(always, value, 0), earlier

    def plain(*both: Any) -> tuple[Array, Any]:
        return lax.optimization_barrier(both)

    return lax.platform_dependent(value, earlier, cpu=cpu, default=plain)


def only_if(needed: Array, function: Callable[[], Any]) -> Any:
    """For work whose result is only read when `needed`. A GPU would wait for the host to branch."""

    def cpu() -> Any:
        shapes = jax.eval_shape(function)
        return lax.cond(needed, function, lambda: jax.tree.map(jnp.zeros_like, shapes))

    return lax.platform_dependent(cpu=cpu, default=function)


def rematerialized(function: Callable[..., tuple[Array, Any]]) -> Callable[..., tuple[Array, Any]]:
    """`jax.checkpoint` for (x, ...) -> (y, undifferentiated extras), built on `after`.

    JAX's own relies on a barrier, and saves nothing on a CPU.
    """

    def backward(arguments: tuple, cotangents: tuple[Array, Any]) -> tuple:
        x, upstream = after(arguments[0], cotangents[0])
        return jax.vjp(function, x, *arguments[1:], has_aux=True)[1](upstream)

    wrapped = jax.custom_vjp(function)
    wrapped.defvjp(lambda *arguments: (function(*arguments), arguments), backward)
    return wrapped
