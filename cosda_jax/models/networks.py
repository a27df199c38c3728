"""Building networks, and moving between them and flat dictionaries of named arrays."""

from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np
from flax import nnx

from cosda_jax.models.deeplab import DeepLabV2
from cosda_jax.models.efficientnet import EfficientNetLite
from cosda_jax.models.fcn import FCN8s
from cosda_jax.models.layers import NormParam
from cosda_jax.models.resnet import ResNet
from cosda_jax.models.spec import NetworkSpec

Arrays = dict[str, Any]
_Module = TypeVar("_Module", bound=nnx.Module)


def build(spec: NetworkSpec) -> DeepLabV2 | FCN8s:
    """A network whose arrays have shapes but no values yet."""
    if spec.network == "fcn8s":
        return FCN8s(spec)
    return DeepLabV2(EfficientNetLite() if spec.network == "lite0" else ResNet(spec), spec)


def bind(module: _Module, arrays: Mapping[str, Any]) -> _Module:
    for name, variable in _variables(module).items():
        variable.set_value(arrays[name])
    return module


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


def trained_names(module: nnx.Module, *, norms: bool) -> set[str]:
    return {
        name
        for name, variable in _variables(module).items()
        if isinstance(variable, nnx.Param) and (norms or not isinstance(variable, NormParam))
    }


def is_head(name: str) -> bool:
    return name.startswith("head.")


def _variables(module: nnx.Module) -> dict[str, Any]:
    return {
        ".".join(map(str, path)): node
        for path, node in nnx.iter_graph(module)
        if isinstance(node, nnx.Variable)
    }
