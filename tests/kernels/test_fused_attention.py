"""The choice of cuDNN's attention, with stand-ins for cuDNN, which no CPU can run."""

import os
import socket
import subprocess
import sys
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from cosda_jax.kernels import attention as kernel
from cosda_jax.kernels.attention import attend_plainly, self_attention
from tests.helpers import ROOT, assert_close_to_peak

jax_attention = jax.nn.dot_product_attention


def inputs(tokens=5, head_size=8, dtype=jnp.bfloat16):
    return np.random.default_rng(0).standard_normal((3, 2, tokens, 2, head_size)).astype(dtype)


def sound(*arrays, key_value_seq_lengths):
    assert arrays[0].shape[1] % 2 == 0, "JAX refuses the gradient of an odd length"
    return jax_attention(*arrays, key_value_seq_lengths=key_value_seq_lengths)


def off_by_a_scale(*arrays, **lengths):
    return jax_attention(*arrays, scale=1.0, **lengths)


def not_a_number(*arrays, **lengths):
    return sound(*arrays, **lengths) * jnp.nan


def with_a_wrong_gradient(query, key, value, **lengths):
    return sound(query, jax.lax.stop_gradient(key), value, **lengths)


def blind_to_lengths(*arrays, **_):
    return jax_attention(*arrays)


@pytest.fixture
def cudnn(monkeypatch):
    """Puts a stand-in in its place, and returns the lengths that it is called with."""

    def install(stand_in):
        calls = []

        def attention(*arrays, implementation, **lengths):
            assert implementation == "cudnn"
            calls.append(arrays[0].shape[1])
            return stand_in(*arrays, **lengths)

        monkeypatch.setattr(jax.nn, "dot_product_attention", attention)
        return calls

    monkeypatch.setattr(kernel, "_has_card", lambda: True)
    kernel._passes_trial.cache_clear()
    yield install
    kernel._passes_trial.cache_clear()


def traced(arrays):
    """As in a network, the choice falls inside a trace."""
    return np.asarray(jax.jit(lambda x: self_attention(*x))(arrays), np.float32)


@pytest.mark.parametrize("tokens", [5, 6])
def test_padding_changes_neither_values_nor_gradients(cudnn, tokens):
    cudnn(sound)
    x = inputs(tokens, dtype=np.float32)

    def with_gradients(attention):
        return jax.jit(jax.value_and_grad(lambda x: (attention(*x) * x[0]).sum()))(x)

    expected = with_gradients(jax_attention)
    for ours, true in zip(with_gradients(kernel.attend_fused), expected, strict=True):
        assert_close_to_peak(ours, np.asarray(true), 1e-5)


def test_a_kernel_that_passes_is_used_and_tried_once(cudnn, caplog):
    calls, x = cudnn(sound), inputs()
    assert_close_to_peak(traced(x), np.asarray(jax_attention(*x.astype(np.float32))), 0.02)
    trial = calls[:-1]
    traced(inputs(7))
    assert trial and calls == [*trial, 6, 8] and not caplog.messages


@pytest.mark.parametrize(
    ("stand_in", "reason"),
    [
        (off_by_a_scale, "it differs by"),
        (with_a_wrong_gradient, "it differs by 100%"),
        (blind_to_lengths, "it differs by"),
        (not_a_number, "it differs by nan"),
        (None, "cuDNN"),  # the real call, which fails without a GPU
    ],
)
def test_a_kernel_that_fails_costs_one_line(cudnn, caplog, stand_in, reason):
    calls, x = cudnn(stand_in) if stand_in else [], inputs()
    np.testing.assert_array_equal(traced(x), np.float32(jax.jit(attend_plainly)(*x)))
    traced(inputs(7))
    (line,) = caplog.messages
    assert line.startswith("Using plain attention") and "\n" not in line
    assert reason in line.partition("(")[2] and not {6, 8} & set(calls)


@pytest.mark.parametrize("arrays", [inputs(dtype=np.float32), inputs(5, 12), inputs(5, 136)])
def test_what_cudnn_does_not_take_is_not_tried(cudnn, caplog, arrays):
    calls = cudnn(sound)
    assert_close_to_peak(traced(arrays), np.asarray(jax_attention(*np.float32(arrays))), 0.02)
    assert not calls and not caplog.messages


@pytest.mark.parametrize(
    ("version", "capability", "fits"),
    [
        ("PJRT C API\ncuda 12090", "8.0", True),
        ("PJRT C API\ncuda 13000", "12.0", True),
        ("PJRT C API\ncuda 12090", "7.5", False),
        ("PJRT C API\nrocm 60400", "gfx942", False),
        ("cpu", None, False),
    ],
)
def test_the_cards_that_have_it(monkeypatch, version, capability, fits):
    client = types.SimpleNamespace(platform_version=version)
    card = types.SimpleNamespace(client=client, compute_capability=capability)
    monkeypatch.setattr(jax, "local_devices", lambda: [card])
    assert kernel._has_card() == fits


TRIAL_ON_A_HOST = """
import sys, jax, numpy as np
from cosda_jax import devices
from cosda_jax.kernels import attention as kernel

devices.join_processes(sys.argv[1], 2, int(sys.argv[2]))
assert (jax.local_device_count(), jax.device_count()) == (2, 4)
kernel.attend_fused = jax.nn.dot_product_attention
kernel._has_card = lambda: True
query = np.zeros((2, 5, 2, 8), jax.numpy.bfloat16)
jax.jit(lambda x: print(kernel.can_fuse(x))).trace(query)
"""


@pytest.mark.slow
def test_the_trial_runs_on_several_hosts_with_several_devices():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    command = sys.executable, "-c", TRIAL_ON_A_HOST, address
    options = {"env": os.environ | {"JAX_NUM_CPU_DEVICES": "2"}, "cwd": ROOT, "text": True}
    hosts = [subprocess.Popen([*command, n], stdout=subprocess.PIPE, **options) for n in "01"]
    try:
        assert [host.communicate(timeout=240)[0].split()[-1:] for host in hosts] == [["True"]] * 2
    finally:
        for host in hosts:
            host.kill()
