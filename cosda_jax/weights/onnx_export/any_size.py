"""Wraps a network's graph in what `cosda predict` does, so that it takes an image of any size.

This is `inference/` again in ONNX's operators: it resizes the image, runs the network on one window
after another, blends their probabilities, and resizes those. Tests hold the two together.
"""

from typing import NamedTuple

import numpy as np
import onnx
from onnx import TensorProto, helper

from cosda_jax.models.spec import NetworkSpec
from cosda_jax.models.table import HEADS
from cosda_jax.weights.onnx_export.graph import Graph, Value, element_type, integers

IMAGE, CLASSES, PROBABILITIES = "image", "classes", "probabilities"
_MOST_LAYERS = 3  # of windows over one pixel, along one axis
_PILLOWS_BICUBIC = {"mode": "cubic", "cubic_coeff_a": -0.5, "exclude_outside": 1, "antialias": 1}


class _Axis(NamedTuple):
    """The windows along one axis of the scaled image."""

    length: Value
    starts: Value
    window: int


def for_any_size(network: onnx.ModelProto, spec: NetworkSpec) -> onnx.ModelProto:
    """Returns a model from one image [H, W, bands] to its classes and their probabilities.

    `network` maps a batch of the input size to logits or, without a scale, to the head's scores.
    """
    graph, classes = Graph(), len(spec.classes)
    pixel_type, channels = element_type(spec.pixel_type), spec.channels
    size = graph.add("Shape", IMAGE, end=2)
    seen = _scaled(graph, size, spec.scale) if spec.scale else integers(spec.input_size[::-1])

    pixels: Value = IMAGE
    # Pillow resizes the width first, and rounds 8-bit pixels after each axis.
    for step in (graph.add("Where", np.array([True, False]), size, seen), seen):
        pixels = graph.add("Cast", pixels, to=TensorProto.FLOAT)
        pixels = _resized(graph, pixels, step, channels, **_PILLOWS_BICUBIC)
        if pixel_type == TensorProto.UINT8:
            pixels = graph.add("Cast", graph.add("Round", _clipped(graph, pixels)), to=pixel_type)
    if pixel_type != TensorProto.UINT8:
        pixels = _clipped(graph, pixels)

    overlap = HEADS[spec.head].enough_overlap
    down, across = (
        _axis(graph, graph.add("Gather", seen, axis), window, overlap)
        for axis, window in enumerate(spec.input_size[::-1])
    )
    windows = _cut(graph, pixels, down, across, channels)
    # One window at a time, so that the network's memory does not grow with the image.
    body = onnx.compose.add_prefix_graph(network.graph, "network/", inplace=True)
    scores = graph.add("Scan", windows, body=body, num_scan_inputs=1)

    if spec.scale:
        blend = _blended(graph, graph.add("Softmax", scores), down, across, classes)
        probabilities = _resized(graph, blend, size, classes, mode="linear")
    else:
        scores = graph.add("Squeeze", scores, integers([0, 1]))
        aligned = {"mode": "linear", "coordinate_transformation_mode": "align_corners"}
        probabilities = graph.add("Softmax", _resized(graph, scores, size, classes, **aligned))
    highest = graph.add("ArgMax", probabilities, axis=2, keepdims=0)

    described = helper.make_tensor_value_info
    return graph.model(
        described(IMAGE, pixel_type, ["H", "W", channels]),
        [
            described(CLASSES, TensorProto.UINT8, ["H", "W"]),
            described(PROBABILITIES, TensorProto.FLOAT, ["H", "W", classes]),
        ],
        [graph.add("Cast", highest, to=TensorProto.UINT8), probabilities],
    )


def _scaled(graph: Graph, size: Value, scale: float) -> Value:
    """Scales a size in float64, which rounds as Python does."""
    exact = graph.add("Mul", graph.add("Cast", size, to=TensorProto.DOUBLE), np.array(float(scale)))
    return graph.add("Max", graph.add("Cast", graph.add("Round", exact), to=TensorProto.INT64), 1)


def _clipped(graph: Graph, pixels: Value) -> Value:
    return graph.add("Clip", pixels, np.array(0, np.float32), np.array(255, np.float32))


def _resized(graph: Graph, x: Value, size: Value, channels: int, **how: object) -> Value:
    """Resizes [H, W, channels]. Runtimes want a batch with its channels first."""
    x = graph.add("Unsqueeze", graph.transpose(x, (2, 0, 1)), integers([0]))
    shape = graph.add("Concat", integers([1, channels]), size, axis=0)
    x = graph.add("Resize", x, "", "", shape, **how)
    return graph.transpose(graph.add("Squeeze", x, integers([0])), (1, 2, 0))


def _axis(graph: Graph, length: Value, window: int, overlap: int) -> _Axis:
    """Places the windows as `windows.starts` does."""
    add, stride = graph.add, 3 * window - min(window, 3 * overlap or window)  # in thirds of a pixel
    spare = add("Max", add("Sub", length, window), 0)
    steps = add("Div", add("Add", add("Mul", spare, 3), stride - 1), stride)
    indices = add("Range", 0, add("Add", steps, 1), 1)
    return _Axis(length, add("Div", add("Mul", indices, spare), add("Max", steps, 1)), window)


def _cut(graph: Graph, pixels: Value, down: _Axis, across: _Axis, channels: int) -> Value:
    """Returns [windows, 1, h, w, channels], row by row. A small image is padded by mirroring."""
    add = graph.add
    for axis, (length, starts, window) in ((1, across), (0, down)):
        places = add("Add", add("Unsqueeze", starts, integers([1])), integers(range(window)))
        period = add("Mul", length, 2)
        places = add("Mod", places, period)
        places = add("Min", places, add("Sub", add("Sub", period, 1), places))
        pixels = add("Gather", pixels, places, axis=axis)
    shape = integers([-1, 1, down.window, across.window, channels])
    return add("Reshape", graph.transpose(pixels, (0, 2, 1, 3, 4)), shape)


def _blended(graph: Graph, windows: Value, down: _Axis, across: _Axis, classes: int) -> Value:
    """Blends the windows' probabilities, in `_cut`'s order, into the scaled image's [H, W, C]."""
    add, rows = graph.add, graph.add("Shape", down.starts)
    rest = integers([-1, down.window, across.window, classes])
    x = graph.transpose(add("Reshape", windows, add("Concat", rows, rest, axis=0)), (0, 2, 1, 3, 4))
    shape = add("Concat", add("Mul", rows, down.window), integers([-1, classes]), axis=0)
    x = _overlaid(graph, _overlaid(graph, add("Reshape", x, shape), down, 0), across, 1)
    return add("Div", x, add("ReduceSum", x, integers([2])))


def _overlaid(graph: Graph, x: Value, along: _Axis, axis: int) -> Value:
    """Adds up windows that lie end to end along an axis, each at its place and with its weights.

    Each pixel gathers from the windows over it, since a scatter's sums may race in a runtime.
    """
    add, (length, starts, window) = graph.add, along
    places = add("Range", 0, length, 1)
    has_begun = add("GreaterOrEqual", add("Unsqueeze", places, integers([1])), starts)
    begun = add(
        "ReduceSum", add("Cast", has_begun, to=TensorProto.INT64), integers([1]), keepdims=0
    )
    total: Value = np.zeros((), np.float32)
    for layer in range(1, _MOST_LAYERS + 1):
        index = add("Max", add("Sub", begun, layer), 0)
        offset = add("Sub", places, add("Gather", starts, index))
        tent = add("Max", add("Min", add("Add", offset, 1), add("Sub", window, offset)), 0)
        weight = add("Where", add("Less", begun, layer), 0, tent)
        weight = add("Reshape", weight, integers([-1, 1, 1][: 3 - axis]))
        read = add("Add", add("Mul", index, window), add("Min", offset, window - 1))
        part = add("Gather", x, read, axis=axis)
        total = add("Add", total, add("Mul", part, add("Cast", weight, to=TensorProto.FLOAT)))
    return total
