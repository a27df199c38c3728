"""Which devices gain from bfloat16, and that a CPU's dense layers really compute in it."""

import re
import types

import jax
import numpy as np
import pytest

from cosda_jax.kernels import precision, products
from cosda_jax.kernels.scheduling import compiler_options


@pytest.mark.parametrize(
    ("backend", "flags", "is_fast"),
    [
        ("cpu", "flags\t\t: fpu avx512f avx512_bf16 avx512vl\n", True),
        ("cpu", "flags\t\t: amx_bf16\n", True),
        ("cpu", "flags\t\t: fpu avx2 avx512f\n", False),
        ("cpu", None, False),
        ("gpu", "flags\t\t: avx512_bf16\n", False),
    ],
)
def test_the_cpus_with_bfloat16_units(monkeypatch, tmp_path, backend, flags, is_fast):
    if flags:
        (tmp_path / "cpuinfo").write_text(flags)
    monkeypatch.setattr(precision, "_CPU_INFO", tmp_path / "cpuinfo")
    monkeypatch.setattr(jax, "default_backend", lambda: backend)
    assert precision.has_fast_bfloat16() == is_fast


@pytest.mark.parametrize(
    ("version", "capability", "used"),
    [
        ("cuda 12090", "7.5", "float32"),
        ("cuda 12090", "8.0", "bfloat16"),
        ("cuda 13000", "12.0", "bfloat16"),
        ("rocm 60400", "gfx942", "bfloat16"),
        ("cpu", None, "bfloat16"),
    ],
)
def test_an_old_card_uses_float32_and_says_so_once(monkeypatch, caplog, version, capability, used):
    client = types.SimpleNamespace(platform_version=version)
    card = types.SimpleNamespace(client=client, compute_capability=capability)
    monkeypatch.setattr(jax, "local_devices", lambda: [card])
    precision._warn_of_old_card.cache_clear()
    assert precision.usable_dtype("float32") == "float32" and not caplog.messages
    assert [precision.usable_dtype("bfloat16") for _ in range(2)] == [used] * 2
    assert ["capability 7.5" in line for line in caplog.messages] == [True] * (used == "float32")


@pytest.mark.skipif(not precision.has_fast_bfloat16(), reason="needs a CPU with bfloat16 units")
def test_a_dense_layer_is_not_widened_to_float32():
    rows, weight = np.zeros((257, 384), jax.numpy.bfloat16), np.zeros((1536, 384), np.float32)
    linear = jax.jit(products.linear, compiler_options=compiler_options("cpu"))
    program = linear.lower(rows, weight).compile().as_text()
    (operand,) = re.findall(r" dot\((%[\w.]+),", program)
    assert f"{operand} = bf16[" in program
