"""Implements max pooling with stride 2.

XLA turns the plain gradient into a scatter, on a CPU and a GPU alike. Here the forward pass records
where each window's maximum lies, and the gradient is a broadcast.
"""

import functools
import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cosda_jax.kernels.scheduling import materialized

Padding = tuple[tuple[int, int], ...]


def max_pool(x: Array, size: int, padding: Padding) -> Array:
    """Take the maximum of x [N, H, W, C] over square windows of `size`, with stride 2."""
    return _max_pool(x, x.shape, size, padding)


@functools.partial(jax.custom_vjp, nondiff_argnums=(1, 2, 3))
def _max_pool(x: Array, shape: tuple[int, ...], size: int, padding: Padding) -> Array:
    return _forward(x, shape, size, padding)[0]


def _forward(x: Array, _: tuple[int, ...], size: int, padding: Padding) -> tuple[Array, Array]:
    x = jnp.pad(x, ((0, 0), *padding, (0, 0)), constant_values=-np.inf)
    height, width = (length - size + 1 for length in x.shape[1:3])
    cells = {
        _code(i, j): x[:, i : i + height : 2, j : j + width : 2]
        for i, j in itertools.product(range(size), repeat=2)
    }
    highest = functools.reduce(jnp.maximum, cells.values())
    winner = jnp.zeros(highest.shape, jnp.uint8)
    for code, cell in reversed(cells.items()):  # the first of equals wins, as in torch
        winner = jnp.where(cell == highest, code, winner)
    return highest, winner


def _backward(
    shape: tuple[int, ...], size: int, padding: Padding, winner: Array, upstream: Array
) -> tuple[Array]:
    """Route each gradient to the cell that held its window's maximum.

    The padded input is cut into 2x2 blocks; a window covers one block, or four.
    """
    # A CPU would otherwise compute both again for each cell of a window.
    winner, upstream, reach = materialized(winner), materialized(upstream), -(-size // 2)
    parts = []
    for i, j in itertools.product(range(reach), repeat=2):
        shift = ((0, 0), (i, reach - 1 - i), (j, reach - 1 - j), (0, 0))
        winners, values = (jnp.pad(a, shift)[:, :, None, :, None] for a in (winner, upstream))
        codes = _code(2 * i + np.arange(2)[:, None, None, None], 2 * j + np.arange(2)[:, None])
        parts.append(jnp.where(winners == codes.astype(np.uint8), values, 0))
    blocks = functools.reduce(jnp.add, parts)
    whole = materialized(blocks).reshape(len(blocks), 2 * blocks.shape[1], -1, shape[-1])
    trims = [
        (-before, length + before - padded, 0)
        for (before, _), length, padded in zip(padding, shape[1:3], whole.shape[1:3], strict=True)
    ]
    return (lax.pad(whole, jnp.zeros((), whole.dtype), [(0, 0, 0), *trims, (0, 0, 0)]),)


def _code(row: Any, column: Any) -> Any:
    """Pack a position within a window into one byte."""
    return 16 * row + column


_max_pool.defvjp(_forward, _backward)
