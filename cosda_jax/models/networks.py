"""Networks, and moving between them and flat dictionaries of named arrays."""

from collections.abc import Mapping
from typing import Any, TypeVar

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
    """Its arrays have shapes, but no values until they are bound."""

    def __init__(self, spec: NetworkSpec) -> None:
        head = HEADS[spec.head]
        self.backbone = BACKBONES[spec.backbone](spec, dilated=head.wants_dilation)
        self.head = head(spec, self.backbone)
        self.feature_channels = self.backbone.features(
            self.head.channels_of(self.backbone), (), Mode()
        )

    def __call__(self, images: Array, mode: Mode) -> Output:
        size = [self.head.backbone_side(n, self.backbone.patch) for n in images.shape[1:3]]
        seen = images if size == list(images.shape[1:3]) else resize_centred(images, *size)
        maps = self.head.maps_of(self.backbone, seen, mode)
        features = self.backbone.features(maps, images.shape[1:3], mode)
        return Output(*self.head(maps, images, mode), features)


def forward(spec: NetworkSpec, arrays: Arrays, images: Array, mode: Mode) -> tuple[Output, Arrays]:
    """The output, and the arrays with their running statistics moved on."""
    network = bind(Network(spec), arrays)
    return network(images, mode), arrays_of(network)


def bind(module: _Module, arrays: Mapping[str, Any]) -> _Module:
    for name, variable in _variables(module).items():
        variable.set_value(arrays[name])
    return module


def bound_head(spec: NetworkSpec, arrays: Arrays) -> Any:
    """`arrays` may be the head's alone, under their names in the whole network."""
    return bind(Network(spec).head, {n.removeprefix("head."): x for n, x in arrays.items()})


def arrays_of(module: nnx.Module) -> Arrays:
    return {name: variable.get_value() for name, variable in _variables(module).items()}


def initial_arrays(module: nnx.Module, seed: int, prefix: str = "") -> Arrays:
    """New values for the names under `prefix`, drawn on the host so that nothing compiles."""
    rng = np.random.default_rng(seed)
    return {
        name: variable.initial_mean
        + variable.initial_std * rng.standard_normal(variable.get_value().shape, np.float32)
        for name, variable in _variables(module).items()
        if name.startswith(prefix)
    }


def trained_names(network: Network, *, norms: bool, fixed_weight_stages: int) -> set[str]:
    stages = nnx.List(
        [nnx.List(stage) for stage in network.backbone.by_stage()[:fixed_weight_stages]]
    )
    frozen = set(map(id, _variables(stages).values()))
    return {
        name
        for name, variable in _variables(network).items()
        if isinstance(variable, nnx.Param)
        and (norms or not isinstance(variable, NormParam))
        and id(variable) not in frozen
    }


def is_head(name: str) -> bool:
    return name.startswith("head.")


def backbone_part(arrays: Mapping[str, Any]) -> Arrays:
    return {name: array for name, array in arrays.items() if not is_head(name)}


def _variables(module: nnx.Module) -> dict[str, Any]:
    return {
        ".".join(map(str, path)): node
        for path, node in nnx.iter_graph(module)
        if isinstance(node, nnx.Variable)
    }
