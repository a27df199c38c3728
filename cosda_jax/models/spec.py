"""Defines the description of a network, the options of one pass, and what a pass returns."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import jax

from cosda_jax.classes import CITYSCAPES, Classes

STANDARD_RATES = (6, 12, 18, 24)
BACKBONE_FIELDS = ("style", "blocks", "width", "registers", "position_grid", "normalization")
# The mean and the deviation of red, green and blue, as shares of 255; empty for the style's own.
Normalization = tuple[tuple[float, ...], ...]


@dataclass(frozen=True)
class NetworkSpec:
    """Holds everything that decides a network's predictions, apart from its weights.

    Checkpoints store it. Each backbone and head reads only the fields that apply to it.
    """

    backbone: str
    head: str
    style: str
    classes: Classes = CITYSCAPES
    input_size: tuple[int, ...] = (1024, 512)
    blocks: tuple[int, ...] = (3, 4, 23, 3)
    width: int = 64
    aspp_rates: tuple[int, ...] = STANDARD_RATES
    pool4_scale: float = 0.01
    pool3_scale: float = 0.0001
    registers: int = 0
    position_grid: int = 37
    # If above 0, images are scaled by this and seen in windows of `input_size`.
    scale: float = 0.0
    pixel_size: float = 0.0  # in metres, that `scale` holds for; 0 if it holds for any
    # The deep pixel values that become 0 and 255: a pair for each channel or, for 8 bits, just one.
    contrast: tuple[float, ...] = ()
    bands: tuple[int | str, ...] = ()  # of a file, by number from 1 or by name; empty for colour
    normalization: Normalization = ()
    channels: int = 3  # of its input: one for each band, but at least three
    # The channels, from 0, that the backbone takes for red, green and blue. If empty, it takes all.
    encoder_bands: tuple[int, ...] = ()

    @property
    def backbone_channels(self) -> int:
        return len(self.encoder_bands) or self.channels

    @property
    def pixel_type(self) -> str:
        """The type that holds its input without loss. Pixels go from 0 to 255 in either."""
        return "float32" if self.channels > 3 or len(self.contrast) > 2 else "uint8"


@dataclass(frozen=True)
class Mode:
    """Holds the options of one forward pass. The defaults are those of evaluation."""

    dtype: str = "float32"
    batch_statistics_stages: int = 0  # how many of the first stages normalise by the batch
    momentum: float = 0.1
    dropout: float = 0.0
    dropout_key: jax.Array | None = None
    mask_share: float = 0.0  # of a transformer's tokens, drawn by the same key
    remat: bool = False
    crop_features: bool = False

    def in_stage(self, index: int) -> "Mode":
        """Return the mode for the layers of the backbone's stage `index`.

        Its `batch_statistics_stages` is above 0 only if that stage normalises by the batch.
        """
        return replace(self, batch_statistics_stages=max(self.batch_statistics_stages - index, 0))


class Output(NamedTuple):
    logits: jax.Array  # [N, H, W, C] in float32, at the size of the input
    scores: jax.Array  # the same before any aligned-corner upsampling
    features: dict[str, jax.Array]  # what the cosine loss reads
