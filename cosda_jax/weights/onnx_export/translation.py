"""Walks a function's jaxpr, and writes each operation into an ONNX graph."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
import onnx
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

from cosda_jax.weights.onnx_export.graph import (
    INPUT,
    OUTPUT,
    Graph,
    UntranslatableError,
    Value,
    described,
    integers,
    is_fixed,
)
from cosda_jax.weights.onnx_export.operators import RULES

# Primitives that only call a function, with the parameter that holds it.
_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr", "custom_vjp_call": "call_jaxpr"}
# Their rules move a constant without copying or compiling.
_VIEWS = ("transpose", "reshape", "squeeze")


def translate(
    function: Callable[[Any, Any], Any],
    arrays: Any,
    image_shape: tuple[int, ...],
    pixel_type: str = "uint8",
) -> onnx.ModelProto:
    """Translate `function(arrays, images)` for any number of images, with fixed `arrays`."""
    (batch,) = jax.export.symbolic_shape("N")
    images = jax.ShapeDtypeStruct((batch, *image_shape), np.dtype(pixel_type))
    trace, graph = jax.make_jaxpr(function)(arrays, images), Graph(batch)
    (result,) = _call(graph, trace, [*map(np.asarray, jax.tree.leaves(arrays)), INPUT])
    return graph.model(described(INPUT, images), [described(OUTPUT, trace.out_avals[0])], [result])


def _call(graph: Graph, trace: ClosedJaxpr, inputs: Sequence[Value]) -> list[Value]:
    body = trace.jaxpr
    values = dict(zip(body.invars, inputs, strict=True))
    values.update(zip(body.constvars, map(np.asarray, trace.consts), strict=True))

    def value_of(atom: Any) -> Value:
        kind = atom.aval.dtype
        return np.asarray(atom.val, kind) if isinstance(atom, Literal) else values[atom]

    for equation in _needed(body):
        results = _apply(graph, equation, list(map(value_of, equation.invars)))
        values.update(zip(equation.outvars, results, strict=True))
    return list(map(value_of, body.outvars))


def _needed(body: Jaxpr) -> list[JaxprEqn]:
    """Drop the equations that only save values for a gradient, which need no ONNX form."""
    equations, wanted = [], set(map(id, body.outvars))
    for equation in reversed(body.eqns):
        if wanted.intersection(map(id, equation.outvars)):
            equations.append(equation)
            wanted.update(map(id, equation.invars))
    return equations[::-1]


def _apply(graph: Graph, equation: JaxprEqn, inputs: list[Value]) -> list[Value]:
    name, params = equation.primitive.name, equation.params
    if name in _CALLS:
        return _call(graph, params[_CALLS[name]], inputs)
    if name == "platform_index":  # the default form is the plain one, without the CPU's detours
        return [np.array(params["platforms"].index(None))]
    if name == "cond" and isinstance(inputs[0], np.ndarray):
        return _call(graph, params["branches"][int(inputs[0])], inputs[1:])
    if name == "scan":
        return _unrolled(graph, equation, inputs)
    if name not in _VIEWS and _is_constant(equation, inputs):
        results = equation.primitive.bind(*inputs, **params)
        return list(map(np.asarray, results if equation.primitive.multiple_results else [results]))
    if name not in RULES:
        raise UntranslatableError(f"JAX's {name}")
    results = RULES[name](graph, equation, *inputs)
    return results if isinstance(results, list) else [results]


def _is_constant(equation: JaxprEqn, inputs: list[Value]) -> bool:
    results: list[Any] = [variable.aval for variable in equation.outvars]
    has_batch = not all(is_fixed(length) for result in results for length in result.shape)
    return not has_batch and all(isinstance(x, np.ndarray) for x in inputs)


def _unrolled(graph: Graph, equation: JaxprEqn, inputs: list[Value]) -> list[Value]:
    """Unroll a `lax.map`, by which attention takes a few heads at a time."""
    params = equation.params
    body = params["jaxpr"]

    # JAX's versions name the parts of a scan differently, but what is mapped has one more axis.
    def are_mapped(outer: Sequence[Any], inner: Sequence[Any]) -> list[bool]:
        return [x.aval.ndim > item.ndim for x, item in zip(outer, inner, strict=True)]

    if not all(are_mapped(equation.outvars, body.out_avals)) or not is_fixed(params["length"]):
        raise UntranslatableError("a loop with a state, or over the batch")
    turns = []
    for turn in range(params["length"]):
        items = [
            graph.add("Gather", x, integers(turn), axis=0) if is_mapped else x
            for x, is_mapped in zip(inputs, are_mapped(equation.invars, body.in_avals), strict=True)
        ]
        turns.append(_call(graph, body, items))
    results = zip(body.out_avals, *turns, strict=True)
    return [graph.stack(parts, item.shape, axis=0) for item, *parts in results]
