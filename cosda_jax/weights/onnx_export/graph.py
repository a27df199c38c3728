"""Builds an ONNX graph node by node."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import onnx
from onnx import helper, numpy_helper

OPSET = 18
INPUT, OUTPUT = "images", "logits"

Value = str | np.ndarray  # the name of a tensor in the graph, or a constant
Shape = Sequence[Any]  # whole numbers, and at most one multiple of the symbolic batch size


class UntranslatableError(Exception):
    """Says which operation has no ONNX form here."""

    def __str__(self) -> str:
        return f"there is no ONNX rule for {self.args[0]}"


def integers(values: Any) -> np.ndarray:
    return np.array(values, np.int64)


def is_fixed(length: Any) -> bool:
    """Return whether a length is a plain number, and so independent of the batch size."""
    return isinstance(length, int | np.integer)


def element_type(dtype: Any) -> int:
    return helper.np_dtype_to_tensor_dtype(np.dtype(dtype))


class Graph:
    def __init__(self, batch: Any = None) -> None:
        self._batch = batch
        self._nodes: list[onnx.NodeProto] = []
        self._constants: dict[str, np.ndarray] = {}

    def add(self, operator: str, *inputs: Value | int, **attributes: Any) -> str:
        """Append a node, and return the name of its output. A plain number is an int64."""
        names, name = list(map(self._name, inputs)), f"{operator}_{len(self._nodes)}"
        self._nodes.append(helper.make_node(operator, names, [name], name, **attributes))
        return name

    def transpose(self, x: Value, order: Sequence[int]) -> Value:
        if list(order) == sorted(order):
            return x
        if isinstance(x, np.ndarray):
            return x.transpose(order)
        return self.add("Transpose", x, perm=list(map(int, order)))

    def reshape(self, x: Value, old: Shape, new: Shape) -> Value:
        if tuple(old) == tuple(new):
            return x
        if isinstance(x, np.ndarray):
            return x.reshape(new)
        return self.add("Reshape", x, integers([n if is_fixed(n) else -1 for n in new]))

    def expand(self, x: Value, old: Shape, new: Shape, dtype: Any) -> Value:
        """Broadcast x to a shape of the same rank, by adding zeros.

        OpenCV cannot run an `Expand` to a computed shape, and TensorRT lets a uint8 input feed
        only `Cast`. So zeros of the batch's length are made from one value of each image.
        """
        grown = [axis for axis in range(len(new)) if old[axis] != new[axis]]
        # The batch comes first, so that no node has only constants for inputs.
        for axis in sorted(grown, key=lambda axis: is_fixed(new[axis])):
            shape = [new[axis] if other == axis else 1 for other in range(len(new))]
            zeros = np.zeros(shape, dtype) if is_fixed(new[axis]) else self._zeros(shape, dtype)
            x = self.add("Add", zeros, x)
        return x

    def _zeros(self, shape: Shape, dtype: Any) -> Value:
        """Return zeros whose one long axis is a multiple of the batch size."""
        repeats = math.prod(shape) // self._batch
        if not is_fixed(repeats) or repeats * self._batch != math.prod(shape):
            raise UntranslatableError(f"the shape {tuple(shape)}")
        pixels = self.add("Cast", INPUT, to=element_type(dtype))
        corners = self.add("Slice", pixels, *map(integers, ([0, 0, 0], [1, 1, 1], [1, 2, 3])))
        zeros = self.add("Mul", corners, np.zeros((1, 1, 1, repeats), dtype))
        return self.reshape(zeros, (self._batch, 1, 1, repeats), shape)

    def stack(self, parts: Sequence[Value], shape: Shape, axis: int) -> Value:
        """Stack parts of one shape along a new axis. OpenCV 4 gets `Unsqueeze` wrong in a batch."""
        layer = (*shape[:axis], 1, *shape[axis:])
        return self.add("Concat", *(self.reshape(x, shape, layer) for x in parts), axis=axis)

    def model(
        self,
        taken: onnx.ValueInfoProto,
        outputs: Sequence[onnx.ValueInfoProto],
        results: Sequence[Value],
    ) -> onnx.ModelProto:
        """Return the model whose `outputs` are `results`, without any unused node."""
        nodes = [
            helper.make_node("Identity", [self._name(result)], [output.name], output.name)
            for result, output in zip(results, outputs, strict=True)
        ]
        needed = {node.input[0] for node in nodes}
        for node in reversed(self._nodes):
            if node.output[0] in needed:
                nodes.append(node)
                needed.update(node.input)
        model = helper.make_model_gen_version(
            helper.make_graph(nodes[::-1], "segmenter", [taken], outputs),
            opset_imports=[helper.make_opsetid("", OPSET)],
            producer_name="cosda-jax",
        )
        for name, constant in self._constants.items():
            if name in needed:
                model.graph.initializer.append(numpy_helper.from_array(constant, name))
        return model

    def _name(self, value: Value | int) -> str:
        if isinstance(value, str):
            return value
        name = f"constant_{len(self._constants)}"
        self._constants[name] = integers(value) if isinstance(value, int) else value
        return name


def described(name: str, array: Any) -> onnx.ValueInfoProto:
    """Describe an input or an output that has the shape and the type of a traced array."""
    shape = [int(n) if is_fixed(n) else str(n) for n in array.shape]
    return helper.make_tensor_value_info(name, element_type(array.dtype), shape)
