"""Real processes that are killed, signalled or left without disk space."""

import os
import random
import shutil
import signal
import subprocess
import sys
import time

import pytest

from cosda_jax.weights import store
from tests.helpers import assert_same_state, launch, logged, outcome, saved_steps, train_arguments

KILLS = int(os.environ.get("COSDA_KILLS", "3"))


def wait_for(condition, process):
    deadline = time.monotonic() + 200
    while not condition():
        assert process.poll() is None, outcome(process)
        assert time.monotonic() < deadline
        time.sleep(0.002)


@pytest.mark.slow
def test_kills_at_random_moments_change_nothing(cosda, streets, tmp_path):
    length = f"--config.steps={12 * KILLS}"
    cosda(*train_arguments(streets, tmp_path / "whole", length)).succeeded()
    run, rng, cut_saves = tmp_path / "killed", random.Random(0), 0

    def saving():
        return {path.name for path in (run / "checkpoints").glob(".*")}

    for kill in range(KILLS):
        before, process = saving(), launch(train_arguments(streets, run, length))
        if kill % 4 == 1:  # anywhere in the start-up
            time.sleep(rng.uniform(0, 5))
        else:  # in the first save, or up to a few steps and saves after it
            wait_for(
                lambda before=before: saving() - before or before.intersection_update(saving()),
                process,
            )
            time.sleep(rng.uniform(0, 0.9) if kill % 4 else 0)
        process.kill()
        assert outcome(process).code == -signal.SIGKILL
        cut_saves += bool(saving())
    assert cut_saves
    assert "Warning" not in cosda(*train_arguments(streets, run, length)).succeeded().err
    assert_same_state(run, tmp_path / "whole")
    assert logged(run) == logged(tmp_path / "whole")
    assert saved_steps(run) == saved_steps(tmp_path / "whole")


@pytest.mark.parametrize(
    "number", [signal.SIGTERM, pytest.param(signal.SIGINT, marks=pytest.mark.slow)]
)
def test_a_signal_saves_and_exits(streets, tmp_path, number):
    rarely = [f"--config.{key}=1000" for key in ("steps", "eval_every", "checkpoint_every")]
    process = launch(train_arguments(streets, tmp_path, *rarely))
    metrics = tmp_path / "metrics.jsonl"
    wait_for(lambda: metrics.exists() and metrics.stat().st_size, process)
    process.send_signal(number)
    result = outcome(process)
    (step,) = saved_steps(tmp_path)
    assert result.code == 128 + number
    assert f"Saved step {step}" in result.err and "Traceback" not in result.err
    assert logged(tmp_path)[-1]["step"] <= store.read_newest(tmp_path).step < 1000


def test_a_full_disk_leaves_the_last_checkpoint_whole(streets, finished_run, tmp_path):
    run = shutil.copytree(finished_run, tmp_path / "run")
    # Logs and descriptions fit under this limit on file size; the arrays do not.
    limit = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (30_000, 30_000))"
    longer = "--config.steps=20", "--config.eval_every=20"
    result = outcome(launch(train_arguments(streets, run, *longer), limit))
    result.failed_with("Could not write", "00000015: File too large", "free space")
    assert sorted(os.listdir(run / "checkpoints")) == sorted(
        os.listdir(finished_run / "checkpoints")
    )
    assert_same_state(run, finished_run)


@pytest.mark.slow
def test_a_closed_log_pipe_does_not_end_the_run(streets, finished_run, tmp_path):
    process = launch(train_arguments(streets, tmp_path))
    process.stderr.close()
    process.wait(timeout=200)
    assert_same_state(tmp_path, finished_run)


FAIL_MANY_ARRAYS = """
import gc, logging, resource, sys, time
from pathlib import Path
import numpy as np
from cosda_jax.weights.arrays import read_arrays, write_arrays

logging.getLogger("absl").setLevel(logging.CRITICAL)
folder = Path(sys.argv[1])
arrays = {f"a{index}": np.full(500 * index, 1.0) for index in range(1, 60)}
write_arrays(folder / "cut", arrays)
largest = max((folder / "cut").rglob("d/*"), key=lambda path: path.stat().st_size)
largest.write_bytes(b"")
resource.setrlimit(resource.RLIMIT_FSIZE, (30_000, 30_000))
for attempt in range(3):
    try:
        write_arrays(folder / str(attempt), arrays)
    except OSError as error:
        print(error.strerror)
    try:
        read_arrays(folder / "cut", list(arrays))
    except Exception:
        print("Unreadable")
time.sleep(0.5)  # abandoned work would speak up by now, or when it is collected
gc.collect()
"""


def test_a_failed_write_or_read_leaves_nothing_running(tmp_path):
    command = [sys.executable, "-c", FAIL_MANY_ARRAYS, tmp_path]
    result = subprocess.run(command, capture_output=True, text=True, timeout=200)
    assert (result.stdout, result.stderr) == (3 * "File too large\nUnreadable\n", "")
