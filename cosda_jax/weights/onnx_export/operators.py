"""Translates JAX's primitives to ONNX operators.

Each rule takes the graph, the jaxpr equation and its inputs, and returns the output.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn

from cosda_jax.weights.onnx_export.graph import (
    Graph,
    Shape,
    UntranslatableError,
    Value,
    element_type,
    integers,
    is_fixed,
)


def _shape(equation: JaxprEqn, index: int = 0) -> Shape:
    aval: Any = equation.invars[index].aval
    return aval.shape


def _result(equation: JaxprEqn) -> Any:
    return equation.outvars[0].aval


def _require(holds: object, what: str) -> None:
    if not holds:
        raise UntranslatableError(what)


def _same(operator: str) -> Callable[..., Value]:
    return lambda graph, _, *inputs: graph.add(operator, *inputs)


def _reduction(operator: str) -> Callable[..., Value]:
    def rule(graph: Graph, equation: JaxprEqn, x: Value) -> Value:
        # One axis at a time, since OpenCV 4 computes some reductions over several wrongly.
        for axis in sorted(equation.params["axes"], reverse=True):
            x = graph.add(operator, x, integers([axis]), keepdims=0)
        return x

    return rule


def _subtract(graph: Graph, _: JaxprEqn, x: Value, y: Value) -> Value:
    """Runtimes fold a constant into the convolution before it only if it is added."""
    if isinstance(y, np.ndarray) and y.dtype.kind == "f":
        return graph.add("Add", x, np.asarray(-y))
    return graph.add("Sub", x, y)


def _maximum(graph: Graph, _: JaxprEqn, x: Value, y: Value) -> Value:
    is_relu = isinstance(y, np.ndarray) and y.ndim == 0 and y == 0
    return graph.add("Relu", x) if is_relu else graph.add("Max", x, y)


def _integer_power(graph: Graph, equation: JaxprEqn, x: Value) -> Value:
    return graph.add("Pow", x, np.array(equation.params["y"], _result(equation).dtype))


def _convert(graph: Graph, equation: JaxprEqn, x: Value) -> Value:
    return graph.add("Cast", x, to=element_type(equation.params["new_dtype"]))


def _reshape(graph: Graph, equation: JaxprEqn, x: Value) -> Value:
    order = equation.params["dimensions"] or range(len(_shape(equation)))
    x = graph.transpose(x, order)
    return graph.reshape(x, [_shape(equation)[i] for i in order], _result(equation).shape)


def _squeeze(graph: Graph, equation: JaxprEqn, x: Value) -> Value:
    return graph.reshape(x, _shape(equation), _result(equation).shape)


def _broadcast(graph: Graph, equation: JaxprEqn, x: Value) -> Value:
    old, new = _shape(equation), _result(equation).shape
    kept = dict(zip(equation.params["broadcast_dimensions"], old, strict=True))
    ranked = tuple(kept.get(axis, 1) for axis in range(len(new)))
    x = graph.reshape(x, old, ranked)
    return x if ranked == new else graph.expand(x, ranked, new, _result(equation).dtype)


def _concatenate(graph: Graph, equation: JaxprEqn, *parts: Value) -> Value:
    return graph.add("Concat", *parts, axis=equation.params["dimension"])


def _stack(graph: Graph, equation: JaxprEqn, *parts: Value) -> Value:
    return graph.stack(parts, _shape(equation), equation.params["axis"])


def _unstack(graph: Graph, equation: JaxprEqn, x: Value) -> list[Value]:
    axis, count = equation.params["axis"], len(equation.outvars)
    return [graph.add("Gather", x, integers(index), axis=axis) for index in range(count)]


def _cut(graph: Graph, x: Value, cuts: list[tuple[int, int, int, int]]) -> Value:
    """Slice x. Each cut is a start, an end, an axis and a step."""
    return graph.add("Slice", x, *map(integers, zip(*cuts, strict=True))) if cuts else x


def _slice(graph: Graph, equation: JaxprEqn, x: Value) -> Value:
    params, shape, cuts = equation.params, _shape(equation), []
    steps = params["strides"] or [1] * len(shape)
    spans = zip(params["start_indices"], params["limit_indices"], steps, strict=True)
    for axis, (start, end, step) in enumerate(spans):
        if (start, end, step) != (0, shape[axis], 1):
            _require(is_fixed(start) and is_fixed(end), "a slice of the batch")
            cuts.append((start, end, axis, step))
    return _cut(graph, x, cuts)


def _reverse(graph: Graph, equation: JaxprEqn, x: Value) -> Value:
    """Reverse by a `Gather`, since OpenCV 4 has no `Slice` with a negative step."""
    for axis in equation.params["dimensions"]:
        _require(is_fixed(length := _shape(equation)[axis]), "a reversal of the batch")
        x = _picked(graph, x, axis, np.arange(length)[::-1])
    return x


def _pad(graph: Graph, equation: JaxprEqn, x: Value, fill: Value) -> Value:
    before, after, between = zip(*equation.params["padding_config"], strict=True)
    _require(not any(between), "padding between cells")
    if not any(before + after):
        return x
    # OpenCV pads at most four axes, so neighbours that are not padded are merged.
    old, axes = _shape(equation), list[tuple[Any, int, int]]()
    for length, *pads in zip(old, before, after, strict=True):
        if len(old) > 4 and axes and not any((*pads, *axes[-1][1:])):
            length *= axes.pop()[0]
        axes.append((length, pads[0], pads[1]))
    merged, before, after = zip(*axes, strict=True)
    x = graph.add("Pad", graph.reshape(x, old, merged), integers(before + after), fill)
    return graph.reshape(x, list(map(sum, axes)), _result(equation).shape)


def _gather(graph: Graph, equation: JaxprEqn, x: Value, indices: Value) -> Value:
    """Translate a gather whose constant indices pick along each axis on its own, as `take` does."""
    if not isinstance(indices, np.ndarray):
        raise UntranslatableError("a gather by computed indices")
    numbers, sizes = equation.params["dimension_numbers"], equation.params["slice_sizes"]
    shape, result = list(_shape(equation)), _result(equation).shape
    index_axes = [axis for axis in range(len(result)) if axis not in numbers.offset_dims]
    uncollapsed = [axis for axis in range(len(shape)) if axis not in numbers.collapsed_slice_dims]
    # The axes of the result that each axis of the operand turns into.
    places = {old: [new] for old, new in zip(uncollapsed, numbers.offset_dims, strict=True)}
    for axis, starts in zip(numbers.start_index_map, np.moveaxis(indices, -1, 0), strict=True):
        _require(is_fixed(shape[axis]), "a gather from the batch")
        inside = np.clip(starts, 0, shape[axis] - sizes[axis])
        is_clipped = equation.params["mode"] == lax.GatherScatterMode.CLIP
        _require(is_clipped or (inside == starts).all(), "a gather beyond the edge")
        is_alone = len(numbers.start_index_map) == 1
        own = [i for i in range(starts.ndim) if is_alone or np.ptp(inside, i).any()]
        picked = inside[tuple(slice(None) if i in own else 0 for i in range(starts.ndim))]
        picked = np.add.outer(picked, np.arange(sizes[axis])).ravel()
        x, shape[axis] = _picked(graph, x, axis, picked), picked.size
        places[axis] = [index_axes[i] for i in own] + places.get(axis, [])
    order = [new for old in sorted(places) for new in places[old] if result[new] != 1]
    wanted = [axis for axis, length in enumerate(result) if length != 1]
    is_whole = math.prod(shape) == math.prod(result) and not numbers.operand_batching_dims
    _require(is_whole and order == wanted, "a gather that mixes axes")
    return graph.reshape(x, shape, result)


def _picked(graph: Graph, x: Value, axis: int, indices: np.ndarray) -> Value:
    steps = set(np.diff(indices).tolist()) or {1}
    if len(steps) == 1 and min(steps) > 0:
        return _cut(graph, x, [(indices[0], indices[-1] + 1, axis, min(steps))])
    return graph.add("Gather", x, integers(indices), axis=axis)


def _product(graph: Graph, equation: JaxprEqn, left: Value, right: Value) -> Value:
    summed, batched = equation.params["dimension_numbers"]
    matrices, outer = [], []
    for side, x in enumerate((left, right)):
        shape = _shape(equation, side)
        free = [axis for axis in range(len(shape)) if axis not in (*summed[side], *batched[side])]
        groups = (summed[side], free) if side else (free, summed[side])
        order = [*batched[side], *groups[0], *groups[1]]
        leading = [shape[axis] for axis in batched[side]]
        sides = [math.prod(shape[axis] for axis in group) for group in groups]
        x = graph.transpose(x, order)
        matrices.append(graph.reshape(x, [shape[axis] for axis in order], leading + sides))
        outer.append(sides[side])
    return graph.reshape(graph.add("MatMul", *matrices), leading + outer, _result(equation).shape)


def _convolution(graph: Graph, equation: JaxprEqn, x: Value, kernel: Value) -> Value:
    """ONNX wants channels first. Runtimes cancel the transposes between one layer and the next."""
    params = equation.params
    _require({*params["lhs_dilation"], params["batch_group_count"]} == {1}, "a spread convolution")
    x_axes, kernel_axes, result_axes = params["dimension_numbers"]
    before, after = zip(*params["padding"], strict=True)
    y = graph.add(
        "Conv",
        graph.transpose(x, x_axes),
        graph.transpose(kernel, kernel_axes),
        strides=params["window_strides"],
        pads=before + after,
        dilations=params["rhs_dilation"],
        group=params["feature_group_count"],
    )
    return graph.transpose(y, np.argsort(result_axes).tolist())


RULES: dict[str, Callable[..., Value | list[Value]]] = {
    "add": _same("Add"),
    "sub": _subtract,
    "mul": _same("Mul"),
    "div": _same("Div"),
    "neg": _same("Neg"),
    "max": _maximum,
    "min": _same("Min"),
    "pow": _same("Pow"),
    "integer_pow": _integer_power,
    "square": lambda graph, _, x: graph.add("Mul", x, x),
    "sqrt": _same("Sqrt"),
    "rsqrt": lambda graph, _, x: graph.add("Reciprocal", graph.add("Sqrt", x)),
    "exp": _same("Exp"),
    "log": _same("Log"),
    "erf": _same("Erf"),
    "tanh": _same("Tanh"),
    "logistic": _same("Sigmoid"),
    "reduce_sum": _reduction("ReduceSum"),
    "reduce_max": _reduction("ReduceMax"),
    "convert_element_type": _convert,
    "optimization_barrier": lambda graph, _, *inputs: list(inputs),
    "stop_gradient": lambda graph, _, x: x,
    "transpose": lambda graph, equation, x: graph.transpose(x, equation.params["permutation"]),
    "reshape": _reshape,
    "squeeze": _squeeze,
    "broadcast_in_dim": _broadcast,
    "concatenate": _concatenate,
    "stack": _stack,
    "unstack": _unstack,
    "slice": _slice,
    "rev": _reverse,
    "pad": _pad,
    "gather": _gather,
    "dot_general": _product,
    "conv_general_dilated": _convolution,
}
