"""The cosine similarity loss of Chung, Kim and Kwak (arXiv 2102.13002).

Let T_c be the target features of class c, and D_c the dictionary's source features of that class:

    M_c[i, j] = cos(T_c[i], D_c[j])                                                 (equation 9)
    loss = 1/C * sum over c, and over M_c[i, j] > threshold, of (1 - M_c[i, j])     (equation 10)

So a target feature is pulled toward the source features that it already resembles, and no others.
By default a class takes the mean over its selected pairs, and `reduction="sum"` is equation 10 to
the letter; docs/method.md says why. `cosine_tiles` finds the pairs without storing M.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec
from jax.typing import ArrayLike

from cosda_jax.errors import CosdaError
from cosda_jax.kernels.scheduling import map_in_few_turns
from cosda_jax.method.cosine_tiles import Matches, match, match_in_class_tiles
from cosda_jax.method.dictionary import FeatureDictionary, as_rows, unit_vectors


class CosineTerm(NamedTuple):
    """The loss, and the share of compared pairs that passed the threshold."""

    loss: Array
    selected_share: Array  # of the pairs that were compared


def cosine_loss(
    features: ArrayLike,
    labels: ArrayLike,
    dictionary: FeatureDictionary,
    threshold: ArrayLike,
    *,
    reduction: str = "mean",
) -> Array:
    """Computes the paper's loss (equations 9 and 10) for target features [..., k].

    Each feature is compared with the dictionary's entries of the class that `labels` [...] gives
    it. A pair whose cosine is above `threshold` costs 1 - cosine. Each class takes the mean (or
    "sum") over such pairs, and the total is divided by the number of classes. Labels outside the
    classes, such as 255, are skipped.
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
    """Computes `cosine_loss` with its selected share. Each device matches its own rows."""
    num_classes, _, feature_dim = dictionary.entries.shape
    features, labels = as_rows(features, labels, feature_dim)
    units = unit_vectors(features)
    matcher = match_in_class_tiles
    if mesh is not None and mesh.size > 1:
        rows, whole = PartitionSpec(mesh.axis_names), PartitionSpec()
        matcher = jax.shard_map(
            matcher, mesh=mesh, in_specs=(rows, rows, whole, whole), out_specs=rows, check_vma=False
        )
    matches = matcher(*lax.stop_gradient((units, labels, dictionary, jnp.asarray(threshold))))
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
    """Computes the ablations' loss, where this step's source features replace the dictionary."""
    features, labels = as_rows(features, labels, features.shape[-1])
    source_features, source_labels = as_rows(source_features, source_labels, features.shape[-1])
    units, entries = unit_vectors(features), lax.stop_gradient(unit_vectors(source_features))

    def match_row(row: tuple[Array, Array]) -> Matches:
        unit, label = row
        return match(unit, entries, source_labels == label, threshold)

    matches = map_in_few_turns(match_row, (lax.stop_gradient(units), labels))
    return _reduce(units, labels, matches, num_classes, reduction)


def _reduce(
    units: Array, labels: Array, matches: Matches, num_classes: int, reduction: str
) -> CosineTerm:
    """Adds up 1 - cosine over each class's selected pairs, and averages (equation 10)."""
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
