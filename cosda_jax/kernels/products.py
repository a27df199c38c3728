"""Implements matrix products that accumulate in float32.

On a CPU, XLA uses the bfloat16 units only for two bfloat16 operands with a float32 result, and
only if neither operand is transposed. Otherwise it widens them to float32.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.layout import Layout, with_layout_constraint

from cosda_jax.kernels.scheduling import materialized


def product(left: Array, right: Array) -> Array:
    """Return left @ right in float32, whatever the operands' type."""
    return jnp.matmul(left, right, preferred_element_type=jnp.float32)


def product_with_transpose(left: Array, right: Array) -> Array:
    """Return left @ right.mT in float32, as dense layers and attention's scores need."""

    def plain(left: Array, right: Array) -> Array:
        return product(left, right.mT)

    def cpu(left: Array, right: Array) -> Array:
        # The layout forces a real copy, unless `right` is itself a transposition. The barrier stops
        # XLA from folding that copy back into the product.
        transposed = with_layout_constraint(right.mT, Layout(tuple(range(right.ndim))))
        return product(left, lax.optimization_barrier(transposed))

    if right.dtype != jnp.bfloat16:
        return plain(left, right)
    return lax.platform_dependent(left, right, cpu=cpu, default=plain)


def as_rows(x: Array) -> Array:
    """Flatten [..., C] to [rows, C], as the input of a matrix product.

    The GPU compiler fuses what comes before a product into it, and then may find no way to tile a
    broadcast or a concatenation that passes through a reshape. The barrier prevents that fusion.
    """
    rows = x.reshape(-1, x.shape[-1])
    return lax.platform_dependent(rows, cpu=lambda rows: rows, default=lax.optimization_barrier)


def transposed_product(left: Array, right: Array) -> Array:
    """Return left.mT @ right in float32, which is the shape of every weight gradient."""

    def plain(left: Array, right: Array) -> Array:
        return product(left.mT, right)

    def cpu(left: Array, right: Array) -> Array:
        if left.shape[-1] <= right.shape[-1]:
            return product(materialized(left.mT), right)
        return materialized(product(materialized(right.mT), left)).mT

    is_large_float32 = left.dtype == jnp.float32 and left.ndim == 2
    return lax.platform_dependent(
        left, right, cpu=plain if is_large_float32 else cpu, default=plain
    )


@jax.custom_vjp
def linear(rows: Array, weight: Array) -> Array:
    """Return rows @ weight.T in the type of the rows. The weight and its gradient are float32."""
    if weight.dtype != rows.dtype:  # fused with the rounding, transposing takes three times as long
        weight = materialized(weight.astype(rows.dtype))
    return product_with_transpose(rows, weight).astype(rows.dtype)


def _linear_backward(inputs: tuple[Array, Array], upstream: Array) -> tuple[Array, Array]:
    (rows, weight), upstream = inputs, as_rows(upstream)
    rows_gradient = product(upstream, weight.astype(rows.dtype)).astype(rows.dtype)
    return rows_gradient, transposed_product(upstream, rows)


linear.defvjp(lambda rows, weight: (linear(rows, weight), (rows, weight)), _linear_backward)
