"""Translates our arrays' names and axis order to torch's, and back."""

import numpy as np

from cosda_jax.models.spec import NetworkSpec
from cosda_jax.models.table import BACKBONES, HEADS


def reference_name(spec: NetworkSpec, name: str) -> str:
    """Return the reference PyTorch code's name for an array, without the head's `file_prefix`."""
    part, _, rest = name.partition(".")
    head = HEADS[spec.head]
    if part == "head":
        return head.torch_name(rest)
    return head.backbone_prefix + BACKBONES[spec.backbone].torch_name(rest)


def from_torch_axes(array: np.ndarray) -> np.ndarray:
    return array.transpose(2, 3, 1, 0) if array.ndim == 4 else array


def to_torch_axes(array: np.ndarray) -> np.ndarray:
    return array.transpose(3, 2, 0, 1) if array.ndim == 4 else array
