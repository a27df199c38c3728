"""Each platform's form of an operation equals the plain one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import torch

from cosda_jax import FeatureDictionary
from cosda_jax.kernels import (
    attention,
    convolution,
    gpu_convolution,
    pooling,
    products,
    resampling,
    scheduling,
    softmax,
    winograd,
)
from cosda_jax.kernels.geometry import Geometry, plain_convolution
from cosda_jax.method import cosine, cosine_tiles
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
    + [(name, "bfloat16") for name in ("1x1", "Winograd", "3x3 strided", "depthwise")],
)
def test_convolution(name, dtype):
    shape, geometry = CONVOLUTIONS[name]
    x = normal(2, 11, 18, shape[3 if geometry.depthwise else 2])
    assert_same_with_gradients(
        lambda x, kernel: convolution.convolve(x, kernel, geometry),
        lambda x, kernel: plain_convolution(x, kernel, geometry),
        *(jnp.asarray(array, dtype) for array in (x, normal(*shape))),
        tolerance=3e-5 if dtype == "float32" else 1e-2,
    )


@pytest.mark.parametrize("name", CONVOLUTIONS)
def test_the_gpus_convolution(name):
    shape, geometry = CONVOLUTIONS[name]
    x, kernel = normal(2, 11, 18, shape[3 if geometry.depthwise else 2]), normal(*shape)
    y, pullback = jax.vjp(lambda x, k: plain_convolution(x, k, geometry), x, kernel)
    assert_close_to_peak(gpu_convolution.forward(geometry, x, kernel), y)
    gradients = gpu_convolution.backward(geometry, x, kernel, normal(*y.shape))
    for actual, expected in zip(gradients, pullback(normal(*y.shape)), strict=True):
        assert_close_to_peak(actual, expected)


@pytest.mark.parametrize(
    ("size", "padding"), [(2, ((0, 1), (0, 0))), (3, padded(1)), (3, ((1, 1), (1, 2)))]
)
def test_max_pool_with_ties(size, padding):
    assert_same_with_gradients(
        lambda x: pooling.max_pool(x, size, padding),
        lambda x: jax.lax.reduce_window(
            x, -np.inf, jax.lax.max, (1, size, size, 1), (1, 2, 2, 1), ((0, 0), *padding, (0, 0))
        ),
        noise(2, 9, 12, 3, high=4) - np.float32(5),
    )


def test_reductions_over_classes():
    logits, labels = 30 * normal(2, 5, 6, 7).round(), noise(2, 5, 6, high=7)
    labels[0, 0] = 255
    assert_same_with_gradients(
        lambda x: softmax.pixel_cross_entropy(x, labels),
        lambda x: softmax.plain_pixel_cross_entropy(x, labels),
        logits,
    )
    assert_same_with_gradients(
        softmax.class_planes_softmax, softmax.plain_class_planes_softmax, logits / 10
    )
    classes, confidence = softmax.most_likely(logits)
    np.testing.assert_array_equal(classes, softmax.plain_most_likely(logits)[0])
    np.testing.assert_allclose(confidence, softmax.plain_most_likely(logits)[1], rtol=1e-6)


def test_scheduling_changes_no_value():
    assert_same_with_gradients(scheduling.materialized, lambda x: x, normal(3))


@pytest.mark.parametrize("count", [1, 12, 13, 89])
def test_mapping_in_few_turns(count):
    items = jnp.arange(count)
    np.testing.assert_array_equal(scheduling.map_in_few_turns(lambda x: 2 * x, items), 2 * items)
    mapped = scheduling.map_where_needed(lambda x: 2 * x, items, items % 2 == 0)
    np.testing.assert_array_equal(mapped[::2], 2 * items[::2])


def test_the_cosine_loss_in_its_gpu_form(monkeypatch):
    dictionary = FeatureDictionary.create(5, 9, 4).enqueue(normal(30, 4), noise(30, high=5))
    labels = np.uint8([0, 0, 0, 1, 4, 255])[noise(700, high=6)]

    def few_turns(x):
        with monkeypatch.context() as patch:
            patch.setattr(
                cosine_tiles,
                "map_where_needed",
                lambda f, xs, _: scheduling.map_in_few_turns(f, xs),
            )
            return cosine.cosine_loss(x, labels, dictionary, 0.2)

    assert_same_with_gradients(
        few_turns, lambda x: cosine.cosine_loss(x, labels, dictionary, 0.2), normal(700, 4)
    )


@pytest.mark.parametrize(("old", "new"), [(5, 33), (37, 6)])
def test_resampling_by_taps(old, new):
    matrices = resize.bicubic_matrix(old, new, 0.1, False), resize.bicubic_matrix(7, 9, 0, True)
    assert_same_with_gradients(
        lambda x: resampling.by_taps(x, *matrices),
        lambda x: resampling.by_products(x, *matrices),
        normal(2, old, 7, 3),
    )


@pytest.mark.parametrize(
    ("most_scores", "dtype"), [(2**21, "float32"), (1, "float32"), (1, "bfloat16")]
)
def test_attention(monkeypatch, most_scores, dtype):
    monkeypatch.setattr(attention, "_CPU_SCORES", most_scores)
    tokens = 11 if most_scores > 1 else 12  # another shape, so that it is traced again
    assert_same_with_gradients(
        lambda x: attention.attend(*x.astype(dtype)).astype("float32"),
        lambda x: jax.nn.dot_product_attention(*x.swapaxes(2, 3)).swapaxes(1, 2),
        normal(3, 2, 4, tokens, 8),
        tolerance=3e-5 if dtype == "float32" else 3e-2,
    )


@pytest.mark.parametrize("shape", [(5, 7), (9, 7)])
def test_linear_in_bfloat16(shape):
    assert_same_with_gradients(
        lambda x, weight: products.linear(x.astype("bfloat16"), weight).astype("float32"),
        lambda x, weight: x @ weight.T,
        normal(20, 7),
        normal(*shape),
        tolerance=2e-2,
    )


@pytest.mark.parametrize(("old", "new"), [((5, 7), (33, 50)), ((1, 9), (4, 3)), ((6, 6), (1, 6))])
def test_upsampling_is_torchs(old, new):
    x = normal(1, *old, 3)
    expected = torch.nn.functional.interpolate(
        torch.tensor(x).permute(0, 3, 1, 2), new, mode="bilinear", align_corners=True
    ).permute(0, 2, 3, 1)
    assert_close_to_peak(resize.upsample(x, *new), expected.numpy(), 1e-5)


@pytest.mark.parametrize(
    ("old", "new"), [((720, 1280), (91, 161)), ((512, 1024), (45, 77)), ((6, 26), (74, 44))]
)
def test_nearest_is_torchs(old, new):
    labels = noise(1, *old)
    expected = torch.nn.functional.interpolate(torch.tensor(labels)[None].float(), new)[0]
    np.testing.assert_array_equal(resize.resize_nearest(labels, *new), expected)


def test_winograd_takes_a_batch_of_unknown_length_as_an_onnx_export_has():
    x = jax.ShapeDtypeStruct(jax.export.symbolic_shape("n, 9, 14, 2"), np.float32)
    y = jax.eval_shape(lambda x: winograd.convolve(x, normal(3, 3, 2, 5), 2), x)
    assert y.shape == (*x.shape[:3], 5)
