"""What a head declares."""

from collections.abc import Sequence
from typing import ClassVar

from flax import nnx
from jax import Array

from cosda_jax.models.backbones.base import Backbone, Cells, Maps, Tensors
from cosda_jax.models.spec import Mode, NetworkSpec


class Head(nnx.Module):
    title: ClassVar[str]
    fits: ClassVar[tuple[Cells, ...]]
    classifier: ClassVar[str]  # matches the torch names of kernels with one output for each class
    layer_names: ClassVar[str]  # matches all of its torch names, even those that we drop
    keys: ClassVar[tuple[str, ...]] = ()  # the settings that a trained head must agree with
    wants_dilation: ClassVar[bool] = False
    # What its torch files put before all names, and before the backbone's after that.
    file_prefix: ClassVar[str] = ""
    backbone_prefix: ClassVar[str] = ""

    def __init__(self, spec: NetworkSpec, backbone: Backbone) -> None:
        raise NotImplementedError

    def __call__(self, maps: Maps, images: Array, mode: Mode) -> tuple[Array, Array]:
        """The logits and the scores of an `Output`."""
        raise NotImplementedError

    def maps_of(self, backbone: Backbone, images: Array, mode: Mode) -> Maps:
        return backbone(images, mode)

    def channels_of(self, backbone: Backbone) -> dict[int, int]:
        """Of those maps."""
        return backbone.channels

    def backbone_side(self, length: int, patch: int) -> int:
        """What a side of the image is resized to for the backbone."""
        return -(-length // patch) * patch

    @classmethod
    def torch_name(cls, name: str) -> str:
        return name

    @classmethod
    def standard_names(cls, names: Sequence[str]) -> dict[str, str]:
        """The reference's names, each with the file's."""
        return {name: name for name in names}

    @classmethod
    def as_published(cls, spec: NetworkSpec) -> NetworkSpec:
        """With the way in which others' trained files of this head predict."""
        return spec

    @classmethod
    def check(cls, spec: NetworkSpec, tensors: Tensors) -> None:
        """Raises ValueError if the file's head computes something else than ours."""

    @classmethod
    def doubt(cls, spec: NetworkSpec) -> str:
        """What a file cannot tell about this head, unless the user gives its rates."""
        return ""

    @classmethod
    def fixed_tensors(cls, spec: NetworkSpec, tensors: Tensors) -> Tensors:
        """What the reference stores beside ours. Names are without `file_prefix`."""
        return {}

    @classmethod
    def export_remarks(cls, spec: NetworkSpec) -> list[str]:
        return []
