"""The source feature dictionary: one queue per class, in a fixed ring buffer."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from cosda_jax.errors import CosdaError


def unit_vectors(features: Array) -> Array:
    """Scales features to length 1, in float32. A zero vector stays zero and gets no gradient."""
    features = features.astype(jnp.float32)
    squared = jnp.square(features).sum(-1, keepdims=True)
    is_zero = squared < 1e-20
    return features * jnp.where(is_zero, 0, jax.lax.rsqrt(jnp.where(is_zero, 1, squared)))


def as_rows(features: ArrayLike, labels: ArrayLike, feature_dim: int) -> tuple[Array, Array]:
    """Flattens features [..., k] and labels [...] to [N, k] and [N], and checks their shapes."""
    features, labels = jnp.asarray(features), jnp.asarray(labels)
    if features.shape != (*labels.shape, feature_dim) or labels.dtype.kind not in "iu":
        raise CosdaError(
            f"Features must be [..., {feature_dim}] and labels integers of shape [...], not "
            f"{features.shape} and {labels.dtype} {labels.shape}. Resize the labels to the "
            "feature map, and put channels last."
        )
    return features.reshape(-1, feature_dim), labels.reshape(-1).astype(jnp.int32)


def rank_in_class(labels: Array, num_classes: int) -> tuple[Array, Array]:
    """Counts the earlier rows of each row's class (-1 if it has none), and each class's rows."""
    members = labels[:, None] == jnp.arange(num_classes)
    return (jnp.cumsum(members, axis=0) * members).sum(1) - 1, members.sum(0)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class FeatureDictionary:
    """The paper's dictionary D, which keeps the newest `dict_size` source features of each class.

    It is a pytree. Donate it to a jitted step to update it in place.
    """

    entries: Array  # [C, dict_size, k], as unit vectors: only cosines are ever taken
    valid: Array  # [C, dict_size]
    cursor: Array  # [C], the slot that each class writes next

    @classmethod
    def create(
        cls, num_classes: int, dict_size: int, feature_dim: int, dtype: DTypeLike = jnp.float32
    ) -> "FeatureDictionary":
        """Creates an empty dictionary."""
        if not (0 < num_classes <= 255 and dict_size > 0 and feature_dim > 0):
            raise CosdaError(
                "A dictionary needs 1 to 255 classes and sizes above 0, not "
                f"{num_classes=}, {dict_size=}, {feature_dim=}."
            )
        return cls(
            entries=jnp.zeros((num_classes, dict_size, feature_dim), dtype),
            valid=jnp.zeros((num_classes, dict_size), bool),
            cursor=jnp.zeros(num_classes, jnp.int32),
        )

    def enqueue(self, features: ArrayLike, labels: ArrayLike) -> "FeatureDictionary":
        """Append features [..., k] in row-major order to the queues that labels [...] name.

        Labels outside the classes, such as 255, and non-finite features are skipped.
        """
        num_classes, dict_size, feature_dim = self.entries.shape
        features, labels = as_rows(features, labels, feature_dim)
        features = jax.lax.stop_gradient(features)
        labels = jnp.where(jnp.isfinite(features).all(-1), labels, -1)
        rank, arrivals = rank_in_class(labels, num_classes)
        # Only the newest survive, so no slot is written twice: a GPU would pick either writer.
        survives = (rank >= 0) & (rank >= arrivals[labels] - dict_size)
        slots = (self.cursor[labels] + rank) % dict_size
        queues = jnp.where(survives, labels, num_classes)
        units = unit_vectors(features).astype(self.entries.dtype)
        return FeatureDictionary(
            entries=jnp.asarray(self.entries).at[queues, slots].set(units, mode="drop"),
            valid=jnp.asarray(self.valid).at[queues, slots].set(True, mode="drop"),
            cursor=(self.cursor + arrivals) % dict_size,
        )
