"""The cosine similarity loss.

With unit features u and unit entries D, a row's selected cosines add up to u . (mask @ D). No
gradient passes through mask @ D, so no similarity matrix outlives the tile that made it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec
from jax.typing import ArrayLike

from cosda_jax.errors import CosdaError
from cosda_jax.kernels.scheduling import map_in_few_turns, map_where_needed
from cosda_jax.method.dictionary import FeatureDictionary, as_rows, rank_in_class, unit_vectors

_LARGEST_TILE = 256
# Each class may leave a tile almost empty; together they add at most this share of work.
_PADDING_SHARE = 0.3


class CosineTerm(NamedTuple):
    loss: Array
    selected_share: Array  # of the pairs that were compared


class _Matches(NamedTuple):
    """For each target feature."""

    pull: Array  # [N, k], the sum of its selected entries
    selected: Array  # [N]
    compared: Array  # [N]


def cosine_loss(
    features: ArrayLike,
    labels: ArrayLike,
    dictionary: FeatureDictionary,
    threshold: ArrayLike,
    *,
    reduction: str = "mean",
) -> Array:
    """1 - cosine between features [..., k] and the entries of their class, where above threshold.

    Each class takes the mean (or "sum") over its selected pairs, and the total is divided by the
    number of classes. Labels outside the classes, such as 255, are skipped.
    """
    return dictionary_term(features, labels, dictionary, threshold, reduction).loss


def dictionary_term(
    features: ArrayLike,
    labels: ArrayLike,
    dictionary: FeatureDictionary,
    threshold: ArrayLike,
    reduction: str,
    mesh: Mesh | None = None,
) -> CosineTerm:
    """With a mesh, each device matches its own rows against the one shared dictionary."""
    num_classes, _, feature_dim = dictionary.entries.shape
    features, labels = as_rows(features, labels, feature_dim)
    units = unit_vectors(features)
    match = _match_in_class_tiles
    if mesh is not None and mesh.size > 1:
        rows, whole = PartitionSpec(mesh.axis_names), PartitionSpec()
        match = jax.shard_map(
            match, mesh=mesh, in_specs=(rows, rows, whole, whole), out_specs=rows, check_vma=False
        )
    matches = match(*lax.stop_gradient((units, labels, dictionary, jnp.asarray(threshold))))
    return _reduce(units, labels, matches, num_classes, reduction)


def batch_term(
    features: Array,
    labels: Array,
    source_features: Array,
    source_labels: Array,
    num_classes: int,
    threshold: float,
    reduction: str,
) -> CosineTerm:
    """The ablations without a dictionary: this step's source features stand in for it."""
    features, labels = as_rows(features, labels, features.shape[-1])
    source_features, source_labels = as_rows(source_features, source_labels, features.shape[-1])
    units, entries = unit_vectors(features), lax.stop_gradient(unit_vectors(source_features))

    def match_row(row: tuple[Array, Array]) -> _Matches:
        unit, label = row
        return _match(unit, entries, source_labels == label, threshold)

    matches = map_in_few_turns(match_row, (lax.stop_gradient(units), labels))
    return _reduce(units, labels, matches, num_classes, reduction)


def tiling(rows: int, num_classes: int) -> tuple[int, int]:
    """Rows per tile, and how many tiles hold the rows however they fall into classes."""
    affordable = int(_PADDING_SHARE * rows / num_classes)
    tile = min(affordable // 8 * 8 or max(affordable, 1), _LARGEST_TILE)
    return tile, -(-rows // tile) + num_classes - 1


def _match(units: Array, entries: Array, allowed: Array, threshold: ArrayLike) -> _Matches:
    cosines = jnp.einsum(
        "...k,sk->...s", units.astype(entries.dtype), entries, preferred_element_type=jnp.float32
    )
    selected = allowed & (cosines > threshold)
    pull = jnp.matmul(selected.astype(entries.dtype), entries, preferred_element_type=jnp.float32)
    return _Matches(pull, selected.sum(-1), jnp.broadcast_to(allowed.sum(), units.shape[:-1]))


def _match_in_class_tiles(
    units: Array, labels: Array, dictionary: FeatureDictionary, threshold: Array
) -> _Matches:
    """Lay the rows out in tiles of one class each, so that a tile meets only its own queue."""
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

    def match_tile(item: tuple[Array, Array]) -> _Matches:
        rows, label = item
        queue = jnp.minimum(label, num_classes - 1)
        return _match(rows, entries[queue], valid[queue], threshold)

    items = tiles.reshape(count, tile, -1), tile_classes
    matches = map_where_needed(match_tile, items, tile_classes < num_classes)
    return jax.tree.map(
        lambda x: x.reshape(-1, *x.shape[2:]).at[places].get(mode="fill", fill_value=0), matches
    )


def _reduce(
    units: Array, labels: Array, matches: _Matches, num_classes: int, reduction: str
) -> CosineTerm:
    if reduction not in ("mean", "sum"):
        raise CosdaError(f'reduction must be "mean" or "sum", not {reduction!r}.')
    members = labels[:, None] == jnp.arange(num_classes)

    def by_class(values: Array) -> Array:
        return jnp.where(members, values[:, None], 0.0).sum(0)

    pairs = by_class(matches.selected)
    distances = by_class(matches.selected - (units * matches.pull).sum(-1))
    if reduction == "mean":
        distances /= jnp.maximum(pairs, 1)
    compared = jnp.maximum(by_class(matches.compared).sum(), 1)
    return CosineTerm(distances.sum() / num_classes, pairs.sum() / compared)
