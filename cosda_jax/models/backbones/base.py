"""Defines the interface that every backbone implements.

A "style" is a variant with the same tensors but slightly different arithmetic, such as Caffe's and
torchvision's ResNets. The "reference" is the PyTorch code whose tensor names we follow.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, ClassVar, Literal, NamedTuple

import numpy as np
from flax import nnx
from jax import Array

from cosda_jax.models.spec import Mode, NetworkSpec
from cosda_jax.settings import ModelSettings

Maps = dict[int, Array]  # by stride
Tensors = dict[str, np.ndarray]  # in torch's layout
# How a feature map lines up with the image. "aligned": its outer cells lie on the image's corners.
# "centred": each cell lies in the middle of its patch. "padded": it reaches beyond the image.
Cells = Literal["aligned", "centred", "padded"]


class Style(NamedTuple):
    """The style that a file of weights shows, with the reason to show the user."""

    name: str
    reason: str


class Backbone(nnx.Module):
    """Turns images into feature maps. Its class members say how to import its torch weights."""

    title: ClassVar[str]
    styles: ClassVar[tuple[str, ...]]  # new weights get the first
    first_kernels: ClassVar[tuple[str, ...]]  # tensor names that identify its files and prefix
    # Patterns of other libraries' tensor names, each with what `re.sub` makes of it in turn.
    renamings: ClassVar[dict[str, Any]] = {}
    # Patterns of tensor names that reveal a similar network that we refuse, with its description.
    relatives: ClassVar[dict[str, str]] = {}
    # An unused tensor inside a layer that we load means another network, and the file is refused.
    # `spare_tensors` are patterns of the harmless exceptions. `inner_tensors` are patterns of extra
    # layers between ours, which are refused too.
    spare_tensors: ClassVar[tuple[str, ...]] = ()
    inner_tensors: ClassVar[tuple[str, ...]] = ()
    # A pattern of LIBRARY/ARCHITECTURE as a config.json has it, and the style that it means.
    architectures: ClassVar[dict[str, str]] = {}
    fixed_options: ClassVar[dict[str, Any]] = {}  # the values that a config.json must not change
    published_normalization: ClassVar = (0.485, 0.456, 0.406), (0.229, 0.224, 0.225)
    size_keys: ClassVar[tuple[str, ...]] = ()  # the settings that initial weights must agree with
    cells: ClassVar[Cells] = "aligned"
    usual_head: ClassVar[str] = "aspp"
    has_statistics: ClassVar[bool] = True  # whether it has batch norm
    has_tokens: ClassVar[bool] = False  # whether it is a transformer
    patch: ClassVar[int] = 1  # its input's sides are multiples of this

    channels: dict[int, int]  # of its maps, by stride

    def __init__(self, spec: NetworkSpec, *, dilated: bool) -> None:
        """Declare the layers. `dilated` asks for a deepest map at stride 8, where possible."""
        raise NotImplementedError

    def __call__(self, images: Array, mode: Mode) -> Maps:
        """Return the feature maps, by stride, of images [N, H, W, channels] from 0 to 255."""
        raise NotImplementedError

    def stop_at(self, stride: int) -> None:
        """Drop the layers that only make maps beyond this stride, where that is possible."""

    def two_depths(self, images: Array, mode: Mode) -> Array:
        """Return a transformer's tokens from two thirds of its depth and its end, concatenated."""
        raise NotImplementedError

    def by_stage(self) -> list[list[Any]]:
        """List its modules and variables in five stages, so that the first can be frozen."""
        raise NotImplementedError

    def features(self, maps: dict[int, Any], size: Sequence[int], mode: Mode) -> dict[str, Any]:
        """Name the maps that the cosine loss reads, deepest first.

        The order matters, since later maps get higher similarity thresholds.
        """
        return {"backbone": maps[max(maps)]}

    @classmethod
    def sized(cls, spec: NetworkSpec, model: ModelSettings) -> NetworkSpec:
        """Return `spec` with the depth and width that the settings ask for."""
        return replace(spec, **{key: getattr(model, key) for key in cls.size_keys})

    @classmethod
    def size_settings(cls, spec: NetworkSpec, model: ModelSettings) -> dict[str, Any]:
        """Return the size settings that would give `spec`, without those `model` leaves open."""
        return {key: getattr(spec, key) for key in cls.size_keys}

    @classmethod
    def describe(cls, spec: NetworkSpec) -> str:
        """Name the backbone and its size, for messages."""
        return cls.title

    @classmethod
    def claims(cls, names: Sequence[str]) -> bool:
        """Return whether these tensor names are its own, where backbones share a first kernel."""
        return True

    @classmethod
    def torch_name(cls, name: str) -> str:
        """Translate the name of one of our arrays to the reference's."""
        return name

    @classmethod
    def standard_name(cls, name: str) -> str:
        """Translate another library's tensor name to the reference's.

        NAME#0, NAME#1 and so on are parts that are concatenated to make NAME.
        """
        for pattern, replacement in cls.renamings.items():
            name = re.sub(pattern, replacement, name)
        return name

    @classmethod
    def standardized(cls, tensors: Tensors) -> Tensors:
        """Reshape a file's tensors to the reference's shapes, and add any that it may lack."""
        return tensors

    @classmethod
    def measured(cls, spec: NetworkSpec, tensors: Tensors) -> NetworkSpec:
        """Return `spec` with the sizes that the tensors show.

        Raises ValueError if they belong to a similar architecture that we do not implement.
        """
        return spec

    @classmethod
    def configured(cls, spec: NetworkSpec, name: str, options: Mapping[str, Any]) -> NetworkSpec:
        """Return `spec` with the sizes that a config.json gives.

        Raises ValueError if the config describes arithmetic that differs from ours.
        """
        return spec

    @classmethod
    def style_by_names(cls, path: Path, prefix: str, names: Sequence[str]) -> Style | None:
        """Return the style that the tensors' names show, if any, where there is no config.json.

        Raises ValueError if the path names a similar architecture that we do not implement.
        """
        return None

    @classmethod
    def style_by_values(cls, tensors: Tensors) -> Style | None:
        """Return the style that the tensors' values show, if any."""
        return None

    @classmethod
    def export_remarks(cls, spec: NetworkSpec) -> list[str]:
        """List how this network differs from the reference in ways that its tensors do not show."""
        return []


def given_name(path: Path) -> str:
    """Return the parts of a path that may name the model: file, folder and hub cache folder."""
    *above, folder, file = "", *path.absolute().parts
    return " ".join([*(part for part in above if part.startswith("models--")), folder, file])


def depth_from(value: Any) -> int:
    """Return a depth read from a config.json, or raise ValueError if it is implausible."""
    if type(value) is not int or not 0 < value < 100:
        raise ValueError(f"gives a depth of {value}")
    return value


def width_of(tensors: Tensors, name: str, default: int) -> int:
    """Return the output channels of the kernel `name`, or `default` if there is no such kernel."""
    kernel = tensors.get(name)
    return len(kernel) if kernel is not None and kernel.ndim == 4 and len(kernel) else default
