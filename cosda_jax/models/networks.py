"""Joins a backbone and a head into a network, whose weights are a flat dictionary of arrays."""

import functools
from collections.abc import Mapping
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np
from flax import nnx
from jax import Array

from cosda_jax.models.layers import NormParam
from cosda_jax.models.resize import resize_centred
from cosda_jax.models.spec import Mode, NetworkSpec, Output
from cosda_jax.models.table import BACKBONES, HEADS

Arrays = dict[str, Any]
_Module = TypeVar("_Module", bound=nnx.Module)


class Network(nnx.Module):
    """A backbone with a head. Its arrays have shapes, but no values until `bind` gives them."""

    def __init__(self, spec: NetworkSpec) -> None:
        head, self.encoder_bands = HEADS[spec.head], spec.encoder_bands
        self.backbone = BACKBONES[spec.backbone](spec, dilated=head.wants_dilation)
        self.backbone.stop_at(head.deepest_stride)
        self.head = head(spec, self.backbone)
        self.feature_channels = self.backbone.features(
            self.head.channels_of(self.backbone), (), Mode()
        )

    def __call__(self, images: Array, mode: Mode) -> Output:
        size = [self.head.backbone_side(n, self.backbone.patch) for n in images.shape[1:3]]
        seen = images
        if self.encoder_bands:
            seen = jnp.concatenate([images[..., i : i + 1] for i in self.encoder_bands], -1)
        seen = seen if size == list(images.shape[1:3]) else resize_centred(seen, *size)
        maps = self.head.maps_of(self.backbone, seen, mode)
        features = self.backbone.features(maps, images.shape[1:3], mode)
        return Output(*self.head(maps, images, mode), features)


def forward(spec: NetworkSpec, arrays: Arrays, images: Array, mode: Mode) -> tuple[Output, Arrays]:
    """Runs the backbone, the head and the upsampling (the paper's equation 5).

    Returns the output, and the arrays with their running statistics updated.
    """
    network = bind(Network(spec), arrays)
    return network(images, mode), arrays_of(network)


def bind(module: _Module, arrays: Mapping[str, Any]) -> _Module:
    """Set each of the module's variables to the array of its name, and return the module."""
    for name, variable in _variables(module).items():
        variable.set_value(arrays[name])
    return module


def bound_head(spec: NetworkSpec, arrays: Arrays) -> Any:
    """Return the head with its weights set. `arrays` needs only the names under `head.`."""
    return bind(Network(spec).head, {n.removeprefix("head."): x for n, x in arrays.items()})


def arrays_of(module: nnx.Module) -> Arrays:
    """Return the module's variables by their dotted names."""
    return {name: variable.get_value() for name, variable in _variables(module).items()}


def initial_arrays(module: nnx.Module, seed: int, prefix: str = "") -> Arrays:
    """Draw initial values for the names under `prefix`, on the host so that nothing compiles."""
    rng = np.random.default_rng(seed)
    return {
        name: variable.initial_mean
        + variable.initial_std * rng.standard_normal(variable.get_value().shape, np.float32)
        for name, variable in _variables(module).items()
        if name.startswith(prefix)
    }


def for_channels(spec: NetworkSpec, arrays: Arrays) -> Arrays:
    """Fit the backbone's first kernel to the channels of `spec`, by repeating it as timm does."""
    fitted = dict(arrays)
    for name, declared in backbone_part(arrays_of(Network(spec))).items():
        if name in arrays and declared.ndim == 4 and declared.shape != arrays[name].shape:
            have, want = arrays[name].shape[2], declared.shape[2]
            fitted[name] = np.take(arrays[name], range(want), 2, mode="wrap") * (have / want)
    return fitted


def trained_part(
    spec: NetworkSpec, arrays: Arrays, norms: bool = True, fixed_weight_stages: int = 0
) -> Arrays:
    """Return the arrays that the optimizer updates.

    The first `fixed_weight_stages` stages of the backbone are left out, and so are batch norm's
    scales and shifts unless `norms` is set. A first kernel of over three channels always trains,
    since it has yet to learn to tell them apart.
    """
    names = _trained_names(spec, norms, fixed_weight_stages)
    return {name: array for name, array in arrays.items() if name in names}


@functools.lru_cache(4)
def _trained_names(spec: NetworkSpec, norms: bool, fixed_stages: int) -> set[str]:
    network = Network(spec)
    stages = nnx.List([nnx.List(stage) for stage in network.backbone.by_stage()[:fixed_stages]])
    channels = spec.backbone_channels
    frozen = {
        id(variable)
        for variable in _variables(stages).values()
        if channels == 3 or variable.get_value().shape[2:-1] != (channels,)
    }
    return {
        name
        for name, variable in _variables(network).items()
        if isinstance(variable, nnx.Param)
        and (norms or not isinstance(variable, NormParam))
        and id(variable) not in frozen
    }


def is_head(name: str) -> bool:
    return name.startswith("head.")


def head_part(arrays: Mapping[str, Any]) -> Arrays:
    """Return the head's arrays, under their names in the whole network."""
    return {name: array for name, array in arrays.items() if is_head(name)}


def backbone_part(arrays: Mapping[str, Any]) -> Arrays:
    """Return the arrays without the head's."""
    return {name: array for name, array in arrays.items() if not is_head(name)}


def _variables(module: nnx.Module) -> dict[str, Any]:
    return {
        ".".join(map(str, path)): node
        for path, node in nnx.iter_graph(module)
        if isinstance(node, nnx.Variable)
    }
