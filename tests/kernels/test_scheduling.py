"""Options that a later XLA or JAX may no longer have."""

import logging

import jax
import numpy as np
import pytest

from cosda_jax import devices
from cosda_jax.kernels import scheduling

KEPT = {"xla_disable_hlo_passes": "cse_barrier_expander"}


@pytest.fixture
def warnings(caplog, monkeypatch):
    logger = logging.getLogger("cosda_jax")
    monkeypatch.setattr(logger, "handlers", [caplog.handler])
    monkeypatch.setattr(logger, "propagate", False)
    return caplog


def test_this_xla_takes_every_option():
    assert scheduling.compiler_options("cpu").keys() == {"xla_cpu_scheduler_type", *KEPT}
    assert scheduling.compiler_options("gpu") == scheduling._GPU_OPTIONS


def test_a_gpus_options_are_tried_without_the_cpu_that_jax_platforms_may_hide(monkeypatch):
    own = jax.local_devices()
    monkeypatch.setattr(jax, "local_devices", lambda: own)  # which takes no `backend`
    scheduling._is_accepted.cache_clear()
    assert scheduling.compiler_options("gpu") == scheduling._GPU_OPTIONS


@pytest.mark.parametrize(
    "lost",
    [{"xla_cpu_former_name": "1"}, {"xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_FORMER"}],
    ids=["name", "value"],
)
def test_an_option_that_xla_refuses_is_left_out_with_one_warning(monkeypatch, warnings, lost):
    with pytest.raises(jax.errors.JaxRuntimeError):
        jax.jit(lambda x: x + 1, compiler_options=lost)(np.float32(1))
    monkeypatch.setattr(scheduling, "_CPU_OPTIONS", lost | KEPT)
    assert scheduling.compiler_options("cpu") == KEPT
    assert jax.jit(lambda x: x + 1, compiler_options=scheduling.compiler_options("cpu"))(1) == 2
    (message,) = warnings.messages
    assert next(iter(lost)) in message


def test_a_setting_that_jax_dropped_is_left_alone(monkeypatch):
    dropped, update = "jax_persistent_cache_enable_xla_caches", jax.config.update
    values, updated = {k: v for k, v in jax.config.values.items() if k != dropped}, []
    monkeypatch.delenv(dropped.upper(), raising=False)
    monkeypatch.setattr(jax.config, "update", lambda *pair: (updated.append(pair), update(*pair)))
    devices.enable_compilation_cache()
    assert (dropped, "none") in updated
    updated.clear()
    monkeypatch.setattr(type(jax.config), "values", values)
    devices.enable_compilation_cache()
    assert dropped not in dict(updated)
