"""What a backbone declares."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar, Literal, NamedTuple

import numpy as np
from flax import nnx
from jax import Array

from cosda_jax.models.spec import Mode, NetworkSpec
from cosda_jax.settings import ModelSettings

Maps = dict[int, Array]  # by stride
Tensors = dict[str, np.ndarray]  # in torch's layout
# Where a map's cells lie: the outer ones on the image's corners, each in the middle of its patch,
# or also beyond the image.
Cells = Literal["aligned", "centred", "padded"]


class Style(NamedTuple):
    name: str
    reason: str
    doubt: str = ""  # what the file cannot show


class Backbone(nnx.Module):
    title: ClassVar[str]
    styles: ClassVar[tuple[str, ...]]  # the first is that of new weights
    first_kernels: ClassVar[tuple[str, ...]]  # by which its files, and their prefix, are known
    relatives: ClassVar[dict[str, str]] = {}  # a pattern of names, and the other network it shows
    # Patterns of a file's unused names. Those in a layer that we load show another network, unless
    # they are spare; so do the inner ones, which lie between those layers.
    spare_tensors: ClassVar[tuple[str, ...]] = ()
    inner_tensors: ClassVar[tuple[str, ...]] = ()
    # A pattern of LIBRARY/ARCHITECTURE as a config.json has it, and the style that it means.
    architectures: ClassVar[dict[str, str]] = {}
    fixed_options: ClassVar[dict[str, Any]] = {}  # of a config.json; other values compute otherwise
    published_normalization: ClassVar = (0.485, 0.456, 0.406), (0.229, 0.224, 0.225)
    size_keys: ClassVar[tuple[str, ...]] = ()  # the settings that initial weights must agree with
    cells: ClassVar[Cells] = "aligned"
    usual_head: ClassVar[str] = "aspp"
    has_statistics: ClassVar[bool] = True
    has_tokens: ClassVar[bool] = False
    patch: ClassVar[int] = 1  # its input's sides are multiples of this

    channels: dict[int, int]  # of its maps, by stride

    def __init__(self, spec: NetworkSpec, *, dilated: bool) -> None:
        """`dilated` asks for a deepest map at stride 8, where the backbone can give one."""
        raise NotImplementedError

    def __call__(self, images: Array, mode: Mode) -> Maps:
        """From RGB of 0 to 255."""
        raise NotImplementedError

    def two_depths(self, images: Array, mode: Mode) -> Array:
        """If it has tokens: those from two thirds of its depth, beside the last ones."""
        raise NotImplementedError

    def by_stage(self) -> list[list[Any]]:
        """Its modules and variables, in five stages."""
        raise NotImplementedError

    def features(self, maps: dict[int, Any], size: Sequence[int], mode: Mode) -> dict[str, Any]:
        """The maps that the cosine loss reads, deepest first: later ones have higher thresholds."""
        return {"backbone": maps[max(maps)]}

    @classmethod
    def sized(cls, spec: NetworkSpec, model: ModelSettings) -> NetworkSpec:
        """With the sizes that the settings ask for."""
        return spec

    @classmethod
    def size_settings(cls, spec: NetworkSpec, model: ModelSettings) -> dict[str, Any]:
        """What `size_keys` are for `spec`, leaving out those that `model` leaves open."""
        return {key: getattr(spec, key) for key in cls.size_keys}

    @classmethod
    def describe(cls, spec: NetworkSpec) -> str:
        return cls.title

    @classmethod
    def packaged_weights(cls) -> Path | None:
        """ImageNet weights that come with the installation."""
        return None

    @classmethod
    def usual_init(cls, spec: NetworkSpec) -> str:
        """The --init to suggest for these sizes, if there is one."""
        return ""

    @classmethod
    def claims(cls, names: Sequence[str]) -> bool:
        """For backbones that share a first kernel."""
        return True

    @classmethod
    def torch_name(cls, name: str) -> str:
        """Of one of its arrays, in the reference code."""
        return name

    @classmethod
    def standard_name(cls, name: str) -> str:
        """The reference's name for a file's tensor. NAME#0, NAME#1 are the parts of NAME."""
        return name

    @classmethod
    def standardized(cls, tensors: Tensors) -> Tensors:
        """In the reference's shapes, with what the file may lack."""
        return tensors

    @classmethod
    def measured(cls, spec: NetworkSpec, tensors: Tensors) -> NetworkSpec:
        """With the sizes that the tensors show. Raises ValueError if they are a relative's."""
        return spec

    @classmethod
    def configured(cls, spec: NetworkSpec, name: str, options: Mapping[str, Any]) -> NetworkSpec:
        """With the sizes that a config.json gives. Raises ValueError if we compute otherwise."""
        return spec

    @classmethod
    def guess_style(cls, path: Path, prefix: str, names: Sequence[str]) -> Style:
        """Without a config.json. Raises ValueError if the path shows a relative."""
        return Style(cls.styles[0], f"{cls.title} has no other")

    @classmethod
    def style_of_weights(cls, spec: NetworkSpec, tensors: Tensors) -> str:
        """What the values suggest, where they can."""
        return spec.style

    @classmethod
    def export_remarks(cls, spec: NetworkSpec) -> list[str]:
        """Where it differs from the reference in a way that names cannot show."""
        return []


def given_name(path: Path) -> str:
    """Where a download bears its model's name: the file, its folder, or that in the hub's cache."""
    *above, folder, file = "", *path.absolute().parts
    return " ".join([*(part for part in above if part.startswith("models--")), folder, file])


def depth_from(value: Any) -> int:
    """Of a config.json."""
    if type(value) is not int or not 0 < value < 100:
        raise ValueError(f"gives a depth of {value}")
    return value


def width_of(tensors: Tensors, name: str, default: int) -> int:
    kernel = tensors.get(name)
    return len(kernel) if kernel is not None and kernel.ndim == 4 and len(kernel) else default
