"""Finds the pairs that the cosine loss selects, without keeping a similarity matrix.

For a unit feature u and unit entries D, the selected cosines add up to u . (mask @ D). No gradient
passes through mask @ D, so the matrix of cosines can be made and dropped a tile of rows at a time.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from cosda_jax.kernels.scheduling import map_where_needed
from cosda_jax.method.dictionary import FeatureDictionary, rank_in_class

_LARGEST_TILE = 256
# Each class may leave a tile almost empty; together they add at most this share of work.
_PADDING_SHARE = 0.3


class Matches(NamedTuple):
    """What each of N target features has found among the source features of its class."""

    pull: Array  # [N, k], the sum of its selected entries
    selected: Array  # [N], how many those are
    compared: Array  # [N], out of how many


def tiling(rows: int, num_classes: int) -> tuple[int, int]:
    """Returns the rows per tile, and how many tiles suffice however rows fall into classes."""
    affordable = int(_PADDING_SHARE * rows / num_classes)
    tile = min(affordable // 8 * 8 or max(affordable, 1), _LARGEST_TILE)
    return tile, -(-rows // tile) + num_classes - 1


def match(units: Array, entries: Array, allowed: Array, threshold: ArrayLike) -> Matches:
    """Computes cosines (equations 9 and 19), and selects allowed entries above the threshold."""
    cosines = jnp.einsum(
        "...k,sk->...s", units.astype(entries.dtype), entries, preferred_element_type=jnp.float32
    )
    selected = allowed & (cosines > threshold)
    pull = jnp.matmul(selected.astype(entries.dtype), entries, preferred_element_type=jnp.float32)
    return Matches(pull, selected.sum(-1), jnp.broadcast_to(allowed.sum(), units.shape[:-1]))


def match_in_class_tiles(
    units: Array, labels: Array, dictionary: FeatureDictionary, threshold: Array
) -> Matches:
    """Lays the rows out in tiles of one class each, so that a tile meets only its own queue."""
    entries, valid = jnp.asarray(dictionary.entries), jnp.asarray(dictionary.valid)
    num_classes = len(entries)
    # The count is static: on a GPU, a loop that depends on data waits for the host every turn.
    tile, count = tiling(len(units), num_classes)
    rank, sizes = rank_in_class(labels, num_classes)
    tiles_of_class = -(-sizes // tile)
    ends = jnp.cumsum(tiles_of_class)
    places = jnp.where(rank >= 0, (ends - tiles_of_class)[labels] * tile + rank, count * tile)
    tiles = jnp.zeros((count * tile, units.shape[1])).at[places].set(units, mode="drop")
    tile_classes = (jnp.arange(count)[:, None] >= ends).sum(1)

    def match_tile(item: tuple[Array, Array]) -> Matches:
        rows, label = item
        queue = jnp.minimum(label, num_classes - 1)
        return match(rows, entries[queue], valid[queue], threshold)

    items = tiles.reshape(count, tile, -1), tile_classes
    matches = map_where_needed(match_tile, items, tile_classes < num_classes)
    return jax.tree.map(
        lambda x: x.reshape(-1, *x.shape[2:]).at[places].get(mode="fill", fill_value=0), matches
    )
