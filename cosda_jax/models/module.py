"""Defines the network as users hold it in their own training loops."""

from typing import NamedTuple

import jax.numpy as jnp
from flax import nnx
from jax import Array
from jax.typing import ArrayLike

from cosda_jax.errors import CosdaError
from cosda_jax.models.networks import Arrays, Network, arrays_of, bind
from cosda_jax.models.spec import Mode, NetworkSpec
from cosda_jax.settings import BACKBONE_STAGES


class Segmentation(NamedTuple):
    logits: Array  # [N, H, W, C] in float32
    features: dict[str, Array]  # [N, h, w, k] by name: the maps that the cosine loss reads


class SegmentationModule(nnx.Module):
    """A backbone and a head, with their weights.

    It starts in evaluation mode. After `train()`, batch norm uses each batch's statistics and
    updates its running ones; `eval()` switches back.
    """

    def __init__(self, spec: NetworkSpec, arrays: Arrays) -> None:
        self.network = bind(Network(spec), {name: jnp.array(x) for name, x in arrays.items()})
        self.channels = spec.channels
        self.use_running_average = True  # Flax's `train` and `eval` set it, by this name

    @property
    def feature_channels(self) -> dict[str, int]:
        """The number of channels in each map of `features`."""
        return dict(self.network.feature_channels)

    def __call__(self, images: ArrayLike, *, dropout_key: Array | None = None) -> Segmentation:
        """Maps images [N, H, W, channels], with pixels from 0 to 255, to logits and features.

        With a `dropout_key`, a network that has dropout drops half of its channels there.
        """
        images = jnp.asarray(images)
        if images.shape[3:] != (self.channels,) or not images.size:
            raise CosdaError(
                f"Expected images of shape [N, H, W, {self.channels}], not {images.shape}. "
                "Put channels last."
            )
        stages = 0 if self.use_running_average else BACKBONE_STAGES
        mode = Mode(batch_statistics_stages=stages, dropout=0.5, dropout_key=dropout_key)
        output = self.network(images, mode)
        return Segmentation(output.logits, output.features)

    def arrays(self) -> Arrays:
        """Returns the weights and statistics under the names that checkpoints give them."""
        return arrays_of(self.network)
