"""Defines the interface that every head implements."""

from collections.abc import Sequence
from typing import ClassVar

from flax import nnx
from jax import Array

from cosda_jax.models.backbones.base import Backbone, Cells, Maps, Tensors
from cosda_jax.models.spec import Mode, NetworkSpec


class Head(nnx.Module):
    """Turns a backbone's feature maps into logits. Its class members say how to import weights."""

    title: ClassVar[str]
    fits: ClassVar[tuple[Cells, ...]]
    classifier: ClassVar[str]  # matches the torch names of kernels with one output for each class
    torch_prefix: ClassVar[str] = ""  # what the reference puts before our names
    layer_names: ClassVar[str]  # matches all of its torch names, even those that we drop
    spare_tensors: ClassVar[tuple[str, ...]] = ()  # patterns of those that may go unused
    keys: ClassVar[tuple[str, ...]] = ()  # the settings that a trained head must agree with
    wants_dilation: ClassVar[bool] = False
    deepest_stride: ClassVar[int] = 32  # it reads no map beyond this
    # Pixels by which windows need to overlap, if that is less than a third. 0 is always a third.
    enough_overlap: ClassVar[int] = 0
    # What its torch files put before all names, and before the backbone's after that.
    file_prefix: ClassVar[str] = ""
    backbone_prefix: ClassVar[str] = ""

    def __init__(self, spec: NetworkSpec, backbone: Backbone) -> None:
        raise NotImplementedError

    def __call__(self, maps: Maps, images: Array, mode: Mode) -> tuple[Array, Array]:
        """Return the `logits` and the `scores` of an `Output`."""
        raise NotImplementedError

    def maps_of(self, backbone: Backbone, images: Array, mode: Mode) -> Maps:
        """Run the backbone, and return the feature maps that this head reads."""
        return backbone(images, mode)

    def channels_of(self, backbone: Backbone) -> dict[int, int]:
        """Return the number of channels in each map of `maps_of`, by stride."""
        return backbone.channels

    def backbone_side(self, length: int, patch: int) -> int:
        """Return the length that a side of the image is resized to for the backbone."""
        return -(-length // patch) * patch

    @classmethod
    def torch_name(cls, name: str) -> str:
        """Translate the name of one of our arrays to the reference PyTorch code's."""
        return cls.torch_prefix + name

    @classmethod
    def standard_names(cls, names: Sequence[str]) -> dict[str, str]:
        """Map the reference's name for each tensor to the name that the file gives it."""
        return {name: name for name in names}

    @classmethod
    def as_published(cls, spec: NetworkSpec) -> NetworkSpec:
        """Return `spec` with the window size and scale that this head's authors predict with."""
        return spec

    @classmethod
    def as_new(cls, spec: NetworkSpec) -> NetworkSpec:
        """Return `spec` with the values of `keys` that suit a new head on its backbone."""
        return spec

    @classmethod
    def check(cls, spec: NetworkSpec, tensors: Tensors) -> None:
        """Raise ValueError if the file's head computes something other than ours."""

    @classmethod
    def question(cls, spec: NetworkSpec, tensors: Tensors) -> str:
        """Return what only the user can tell about another program's trained head, if anything."""
        return ""

    @classmethod
    def fixed_tensors(cls, spec: NetworkSpec, tensors: Tensors) -> Tensors:
        """Return the constant tensors that the reference stores and we do not.

        Their names are without `file_prefix`.
        """
        return {}

    @classmethod
    def export_remarks(cls, spec: NetworkSpec) -> list[str]:
        """List how this head differs from the reference in ways that its tensors do not show."""
        return []
