"""Each CPU form equals the plain form that accelerators run."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import torch

from cosda_jax.kernels import convolution, pooling, scheduling, softmax
from cosda_jax.kernels.convolution import Geometry
from cosda_jax.models import resize
from tests.helpers import assert_close_to_peak, noise


def normal(*shape):
    return np.random.default_rng(sum(shape)).standard_normal(shape, np.float32)


def assert_same_with_gradients(fast, plain, *inputs, tolerance=3e-5):
    def results(function):
        def run(*inputs):
            value, pullback = jax.vjp(function, *inputs)
            return value, *pullback(normal(*value.shape).astype(value.dtype))

        return [np.float32(result) for result in jax.jit(run)(*inputs)]

    for actual, expected in zip(results(fast), results(plain), strict=True):
        assert_close_to_peak(actual, expected, tolerance)


def padded(amount):
    return ((amount, amount),) * 2


CONVOLUTIONS = {
    "1x1": ((1, 1, 5, 7), Geometry(1, 1, padded(0))),
    "1x1 strided": ((1, 1, 5, 7), Geometry(2, 1, padded(0))),
    "narrow 3x3": ((3, 3, 4, 6), Geometry(1, 2, padded(2))),
    "Winograd gradient": ((3, 3, 16, 20), Geometry(1, 1, padded(1))),
    "Winograd": ((3, 3, 128, 130), Geometry(1, 1, padded(1))),
    "Winograd dilated": ((3, 3, 128, 130), Geometry(1, 4, padded(4))),
    "3x3 strided": ((3, 3, 16, 16), Geometry(2, 1, padded(1))),
    "overpadded": ((3, 3, 3, 4), Geometry(1, 1, padded(9))),
    "stem": ((7, 7, 3, 4), Geometry(2, 1, padded(3))),
    "fc6": ((7, 7, 512, 700), Geometry(1, 1, padded(0))),
    "discriminator": ((4, 4, 3, 4), Geometry(2, 1, padded(1))),
    "depthwise": ((5, 5, 1, 6), Geometry(1, 1, padded(2), True)),
    "depthwise strided": ((3, 3, 1, 6), Geometry(2, 1, ((1, 1), (0, 1)), True)),
}


@pytest.mark.parametrize(
    ("name", "dtype"),
    [(name, "float32") for name in CONVOLUTIONS]
    + [(name, "bfloat16") for name in ("1x1", "Winograd", "depthwise")],
)
def test_convolution(name, dtype):
    shape, geometry = CONVOLUTIONS[name]
    x = normal(2, 11, 18, shape[3 if geometry.depthwise else 2])
    assert_same_with_gradients(
        lambda x, kernel: convolution.convolve(x, kernel, geometry),
        lambda x, kernel: convolution.plain_convolution(x, kernel, geometry),
        *(jnp.asarray(array, dtype) for array in (x, normal(*shape))),
        tolerance=3e-5 if dtype == "float32" else 1e-2,
    )


@pytest.mark.parametrize(
    ("size", "padding"), [(2, ((0, 1), (0, 0))), (3, padded(1)), (3, ((1, 1), (1, 2)))]
)
def test_max_pool_with_ties(size, padding):
    assert_same_with_gradients(
        lambda x: pooling.max_pool(x, size, padding),
        lambda x: pooling.plain_max_pool(x, size, padding),
        noise(2, 9, 12, 3, high=4) - np.float32(5),
    )


def test_reductions_over_classes():
    logits, labels = 30 * normal(2, 5, 6, 7).round(), noise(2, 5, 6, high=7)
    labels[0, 0] = 255
    assert_same_with_gradients(
        lambda x: softmax.surprisal(x, labels), lambda x: softmax.plain_surprisal(x, labels), logits
    )
    classes, confidence = softmax.most_likely(logits)
    np.testing.assert_array_equal(classes, softmax.plain_most_likely(logits)[0])
    np.testing.assert_allclose(confidence, softmax.plain_most_likely(logits)[1], rtol=1e-6)


def test_scheduling_changes_no_value():
    assert_same_with_gradients(scheduling.materialized, lambda x: x, normal(3))
    assert scheduling.only_if(jnp.array(True), lambda: jnp.float32(3)) == 3


@pytest.mark.parametrize(("old", "new"), [((5, 7), (33, 50)), ((1, 9), (4, 3)), ((6, 6), (1, 6))])
def test_upsampling_is_torchs(old, new):
    x = normal(1, *old, 3)
    expected = torch.nn.functional.interpolate(
        torch.tensor(x).permute(0, 3, 1, 2), new, mode="bilinear", align_corners=True
    ).permute(0, 2, 3, 1)
    assert_close_to_peak(resize.upsample(x, *new), expected.numpy(), 1e-5)
    window = resize.upsampled_window(jnp.array(x[0]), jnp.array(new), jnp.array([0, 1]), (40, 60))
    assert_close_to_peak(window[: new[0], : new[1] - 1], expected[0, :, 1:].numpy(), 1e-5)


@pytest.mark.parametrize(
    ("old", "new"), [((720, 1280), (91, 161)), ((512, 1024), (45, 77)), ((6, 26), (74, 44))]
)
def test_nearest_is_torchs(old, new):
    labels = noise(1, *old)
    expected = torch.nn.functional.interpolate(torch.tensor(labels)[None].float(), new)[0]
    np.testing.assert_array_equal(resize.resize_nearest(labels, *new), expected)
