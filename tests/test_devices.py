"""Two devices, and two processes on loopback, against one device with the same global batch."""

import socket
from pathlib import Path

import jax
import numpy as np
import pytest
from PIL import Image

from tests.helpers import assert_same_state, launch, logged, outcome, train_arguments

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


@pytest.mark.parametrize("run", [on_two_devices, on_two_processes])
def test_adapting_in_parallel_equals_one_device(cosda, streets, finished_run, tmp_path, run):
    parallel, single = tmp_path / "parallel", tmp_path / "single"
    short = "--config.steps=6"
    result = run(train_arguments(streets, parallel, short, command="adapt"))
    expected = cosda(*train_arguments(streets, single, short, command="adapt")).succeeded()
    assert "over 3 images\n" in result.out
    assert_same_state(parallel / "stage1", single / "stage1", tolerance=1e-4)
    for ours, theirs in zip(logged(parallel / "stage1"), logged(single / "stage1"), strict=True):
        assert ours == pytest.approx(theirs, rel=1e-3)
    labels = [
        [Image.open(p) for p in sorted(r.glob("pseudo_labels/*"))] for r in (parallel, single)
    ]
    assert len(labels[0]) == 5
    assert np.not_equal(*labels).mean() < 1e-3
    assert float(result.out.split()[-1]) == pytest.approx(float(expected.out.split()[-1]), abs=0.1)

    assert "from step 6" in cosda(*train_arguments(streets, parallel / "stage1")).succeeded().err
    assert_same_state(parallel / "stage1", finished_run, tolerance=1e-3)


def test_a_single_host_never_looks_for_a_cluster(cosda, streets, finished_run, monkeypatch):
    monkeypatch.setenv("SLURM_JOB_ID", "1")
    monkeypatch.setattr(jax.distributed, "initialize", lambda *_, **__: pytest.fail("probed"))
    command = "evaluate", "--checkpoint", finished_run, "--data", f"folder:{streets / 'val'}"
    cosda(*command).succeeded()
    cosda(*command, "--num-processes=2").failed_with("--coordinator")
