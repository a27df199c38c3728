"""Each rule's ONNX form in ONNX Runtime, against JAX itself."""

import jax
import jax.numpy as jnp
import numpy as np
import onnx
import onnxruntime
import pytest
from jax import lax

from cosda_jax.kernels import attention
from cosda_jax.kernels.geometry import Geometry, plain_convolution
from cosda_jax.weights.onnx_export.graph import UntranslatableError
from cosda_jax.weights.onnx_export.translation import translate
from tests.helpers import assert_close_to_peak, noise

SHAPE = (6, 8, 3)
ROWS = np.array([[0, 5], [9, 2], [2, 2]])


def weights(*shape):
    return np.random.default_rng(0).standard_normal(shape, np.float32)


def arithmetic(x):
    smooth = jnp.tanh(-x) + lax.logistic(x) * lax.erf(x) - jnp.sqrt(jnp.exp(x)) - 3
    kinked = jnp.maximum(x, 0) + jnp.maximum(x, 0.3) / jnp.minimum(x + 2, 1.5)
    return smooth + kinked + jnp.log((x + 2) ** 1.5) * lax.rsqrt(jnp.square(x) + x**4 + 1)


FUNCTIONS = {
    "arithmetic": arithmetic,
    "reductions": lambda x: lax.stop_gradient(x).max((1, 3)) + x.mean(1).sum(-1),
    "slices": lambda x: lax.slice(x, (0, 1, 2, 0), (x.shape[0], 6, 7, 2), (1, 3, 2, 1)),
    "strides": lambda x: x[:, 1::2, 2:7:3, ::-1],
    "take": lambda x: x.take(ROWS, 1, mode="clip"),
    "pad": lambda x: lax.pad(x, np.float32(7), [(0, 0, 0), (1, 2, 0), (-1, 3, 0), (0, 0, 0)]),
    "pad of five axes": lambda x: jnp.pad(
        x.reshape(-1, 6, 2, 4, 3), [(0, 0), (1, 2), *[(0, 0)] * 3]
    ),
    "broadcast": lambda x: jnp.broadcast_to(x[:, :1, :, :1], x.shape) + jnp.full(x.shape, 2.0),
    "mirror": lambda x: jnp.pad(x, [(0, 0), (0, 3), (2, 0), (0, 0)], "symmetric"),
    "stacks": lambda x: jnp.stack(jnp.unstack(x, axis=3)[::-1], 1),
    "tokens": lambda x: jnp.concatenate(
        [jnp.asarray(weights(1, 2, 8, 3)).repeat(x.shape[0], 0), x], 1
    ),
    "rows": lambda x: (x.reshape(-1, 3) + jnp.ones((48 * x.shape[0], 3))).reshape(x.shape),
    "reordered": lambda x: lax.reshape(x, (x.shape[0], 18, 8), (0, 3, 1, 2)),
    "products": lambda x: jnp.einsum("nhwc,cow->nho", x, weights(3, 5, 8)),
    "batched products": lambda x: jnp.einsum("nhwc,nkwc->nwhk", x, x[:, :4] + 1),
    "convolution": lambda x: plain_convolution(
        x, weights(3, 2, 3, 5), Geometry(2, 2, ((1, 2), (0, 3)))
    ),
    "depthwise": lambda x: plain_convolution(
        x, weights(3, 3, 1, 3), Geometry(1, 1, ((1, 1), (1, 1)), depthwise=True)
    ),
}
REFUSED = {
    "JAX's cumsum": lambda x: x.cumsum(1),
    "between cells": lambda x: lax.pad(x, np.float32(0), [(0, 0, 0)] * 3 + [(0, 0, 1)]),
    "mixes axes": lambda x: x[:, np.array([0, 2]), np.array([3, 1])],
    "beyond the edge": lambda x: x.take(ROWS, 1),
    "slice of the batch": lambda x: lax.slice_in_dim(x, 1, x.shape[0]),
    "spread": lambda x: lax.conv_transpose(x, weights(2, 2, 3, 1), (2, 2), "SAME"),
    "reversal of the batch": lambda x: lax.rev(x, (0,)),
    "loop": lambda x: lax.scan(lambda y, _: (y * y, None), x, length=2)[0],
}


def on_pixels(function):
    return lambda _, images: function(images.astype(jnp.float32) / 128 - 1)


def assert_translates(function):
    model = translate(on_pixels(function), {}, SHAPE)
    onnx.checker.check_model(model, full_check=True)
    session, images = onnxruntime.InferenceSession(model.SerializeToString()), noise(3, *SHAPE)
    expected = np.asarray(jax.jit(on_pixels(function))({}, images))
    for count in (1, 3):
        assert_close_to_peak(session.run(None, {"images": images[:count]})[0], expected[:count])
    return model


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_rule_computes_what_jax_does(name):
    assert_translates(FUNCTIONS[name])


def test_attention_on_many_tokens_takes_its_heads_in_turns(monkeypatch):
    def mixed(x):
        heads = jnp.moveaxis(x, 1, 0)
        return jnp.moveaxis(attention.attend(heads, heads + 1, heads * heads), 0, 1)

    monkeypatch.setattr(attention, "_GPU_SCORES", 2 * 2 * 8**2)
    model = assert_translates(mixed)
    assert [node.op_type for node in model.graph.node].count("Exp") == 3


@pytest.mark.parametrize("phrase", REFUSED)
def test_what_has_no_rule_is_refused(phrase):
    with pytest.raises(UntranslatableError, match=phrase):
        translate(on_pixels(REFUSED[phrase]), {}, SHAPE)
