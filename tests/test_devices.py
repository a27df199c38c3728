"""Two devices, and two processes on loopback, against one device with the same global batch."""

import re
import socket
import types
from pathlib import Path

import jax
import numpy as np
import pytest
from PIL import Image

from cosda_jax import devices
from cosda_jax.weights import store
from tests.helpers import (
    assert_same_state,
    auto_arguments,
    launch,
    logged,
    outcome,
    train_arguments,
)

# Gloo would listen on the address of the host's name.
GLOO_ON_LOOPBACK = """
import functools
from jaxlib import _jax
make = _jax.make_gloo_tcp_collectives
_jax.make_gloo_tcp_collectives = functools.partial(make, hostname="127.0.0.1")
"""


def on_two_devices(arguments):
    return outcome(launch(arguments, JAX_NUM_CPU_DEVICES="2")).succeeded()


def on_two_processes(arguments):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        flags = f"--coordinator=127.0.0.1:{probe.getsockname()[1]}", "--num-processes=2"
    cache = Path(arguments[arguments.index("--workdir") + 1]).with_name("cache")
    processes = [
        launch(
            [*arguments, *flags, f"--process-id={i}"],
            GLOO_ON_LOOPBACK,
            JAX_COMPILATION_CACHE_DIR=str(cache),
        )
        for i in (0, 1)
    ]
    try:
        lead, other = (outcome(process).succeeded() for process in processes)
    finally:
        processes[1].kill()
    assert "mIoU" not in other.out + other.err
    assert not list(cache.glob("*")), "the next run could hang on a cached step"
    return lead


@pytest.mark.slow
@pytest.mark.parametrize("run", [on_two_devices, on_two_processes])
def test_adapting_in_parallel_equals_one_device(cosda, streets, finished_run, tmp_path, run):
    parallel, single = tmp_path / "parallel", tmp_path / "single"
    short = "--config.steps=6"
    result = run(train_arguments(streets, parallel, short, command="adapt"))
    cosda(*train_arguments(streets, single, short, command="adapt")).succeeded()
    assert "over 3 images\n" in result.out
    assert_same_state(parallel / "stage1", single / "stage1", tolerance=1e-4)
    for ours, theirs in zip(logged(parallel / "stage1"), logged(single / "stage1"), strict=True):
        assert ours == pytest.approx(theirs, rel=1e-3)
    labels = [
        [Image.open(p) for p in sorted(r.glob("pseudo_labels/*"))] for r in (parallel, single)
    ]
    assert len(labels[0]) == 5
    assert np.not_equal(*labels).mean() < 1e-3
    # Later, rounding can tip a pair over the cosine threshold, and the two runs part.
    ours, theirs = (logged(workdir / "stage2")[0] for workdir in (parallel, single))
    assert ours == pytest.approx(theirs, rel=1e-3)
    alone = cosda("evaluate", "--checkpoint", parallel, "--data", streets / "val").succeeded()
    assert float(result.out.split()[-1]) == pytest.approx(float(alone.out.split()[-1]), abs=0.1)

    assert "from step 6" in cosda(*train_arguments(streets, parallel / "stage1")).succeeded().err
    assert_same_state(parallel / "stage1", finished_run, tolerance=1e-3)


@pytest.mark.slow
def test_validation_stays_on_the_devices_that_train(streets, finished_run, tmp_path):
    watch = """
from cosda_jax import devices
make = devices.batch_mesh
devices.batch_mesh = lambda chosen: print("mesh of", len(chosen)) or make(chosen)
"""
    arguments = train_arguments(streets, tmp_path, "--config.steps=1", "--baseline", finished_run)
    result = outcome(launch(arguments, watch, JAX_NUM_CPU_DEVICES="3")).succeeded()
    assert set(re.findall(r"mesh of (\d)", result.out)) == {"2"}
    assert "2 of 3 devices" in result.err and "--config.batch_size=3" in result.err


def test_an_idle_gpu_is_pointed_out(monkeypatch, tmp_path):
    said = []
    monkeypatch.setattr(devices._log, "warning", said.append)
    monkeypatch.setitem(jax.config._value_holders, "jax_platforms", types.SimpleNamespace(value=""))
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    for driver in (tmp_path / "absent", tmp_path):
        monkeypatch.setattr(devices, "_NVIDIA_DRIVER", driver)
        devices.training_mesh(1)
    assert len(said) == 1 and "jax[cuda13]" in said[0]


# Root may write anywhere, so the refusals are made in Python.
CACHE_FAULTS = {
    "not a folder": "open(folder, 'w').close()",
    "full": """
import errno, etils.epath
def refuse(*_): raise OSError(errno.ENOSPC, "No space left on device")
type(etils.epath.Path(folder)).write_bytes = refuse
""",
    "half written by another": """
from jax._src import lru_cache
lru_cache.LRUCache.get = lambda *_: b"half"
""",
}


@pytest.mark.parametrize("fault", CACHE_FAULTS)
def test_a_bad_compilation_cache_never_ends_a_command(finished_run, streets, tmp_path, fault):
    folder = str(tmp_path / "cache")
    report = "import atexit, jax\natexit.register(lambda: print(jax.config.{}))"
    prelude = report.format("jax_persistent_cache_enable_xla_caches") + f"\nfolder = {folder!r}\n"
    command = "evaluate", "--checkpoint", finished_run, "--data", streets / "val"
    cache = {"JAX_COMPILATION_CACHE_DIR": folder, "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    result = outcome(launch(command, prelude + CACHE_FAULTS[fault], **cache)).succeeded()
    assert "mIoU" in result.out and result.out.endswith("none\n") and "Error" not in result.err
    assert ("cannot be kept" in result.err) == (fault == "not a folder")
    assert not list(tmp_path.glob("cache/*-cache")) or fault == "half written by another"


def test_a_single_host_never_looks_for_a_cluster(cosda, streets, finished_run, monkeypatch):
    monkeypatch.setenv("SLURM_JOB_ID", "1")
    monkeypatch.setattr(jax.distributed, "initialize", lambda *_, **__: pytest.fail("probed"))
    command = "evaluate", "--checkpoint", finished_run, "--data", f"folder:{streets / 'val'}"
    cosda(*command).succeeded()
    cosda(*command, "--num-processes=2").failed_with("--coordinator")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("run", "look"),
    [(on_two_devices, "matched"), (on_two_processes, "matched"), (on_two_processes, "none")],
)  # without a look, the control copies the first stage
def test_auto_in_parallel_equals_one_device(cosda, streets, encoder_file, tmp_path, run, look):
    parallel, single = tmp_path / "parallel", tmp_path / "single"
    # Adam would hide a gradient of the wrong size, and make whole steps of rounding errors.
    sgd = "--config.optimizer.name=sgd", "--config.optimizer.learning_rate=0.01"
    flags = *sgd, f"--config.auto.look={look}"
    assert "over 3 images\n" in run(auto_arguments(streets, encoder_file, parallel, *flags)).out
    cosda(*auto_arguments(streets, encoder_file, single, *flags)).succeeded()
    for part in ("", "control"):
        for ours, theirs in zip(logged(parallel / part), logged(single / part), strict=True):
            assert ours == pytest.approx(theirs, rel=1e-3)
        ours, theirs = (
            store.read_network(each / part).network_arrays for each in (parallel, single)
        )
        for name in ours:
            np.testing.assert_allclose(ours[name], theirs[name], 0, 1e-4, err_msg=name)
