"""`make gpu-check`: every row at a tiny size on the CPU, and the scheduler on small scripts."""

import dataclasses
import json
import subprocess
import sys
import textwrap

import jax
import numpy as np
import pytest

from benchmarks.gpu_check import checks, worker
from benchmarks.gpu_check.__main__ import compared, main, table
from benchmarks.gpu_check.rows import ROWS, Job, jobs_of
from benchmarks.gpu_check.scheduler import Process, run_jobs
from cosda_jax.run import trainer
from cosda_jax.run.trainer import filled
from tests.helpers import ROOT

FIRST, SECOND, THIRD = (Job("deeplab", side, "float32") for side in ("jax", "eager", "compile"))
PRELUDE = """
import os, sys, time
from multiprocessing.connection import Connection
from pathlib import Path
folder, connection = Path(sys.argv[1]), Connection(int(sys.argv[2]))
"""


def run_scripts(folder, scripts, most=3, gibibytes=80, limit=30):
    def start(job):
        command = [sys.executable, "-c", PRELUDE + textwrap.dedent(scripts[job]), str(folder)]
        return Process(job, command, folder / f"{job}.log", limit)

    return list(run_jobs(scripts, start, most, gibibytes))


def test_others_stand_still_during_a_turn_and_then_go_on(tmp_path):
    busy = """
        while not (folder / "timed").exists():
            with open(folder / "ticks", "a") as file:
                file.write(".")
            time.sleep(0.005)
        connection.send({"passed": ""})
    """
    timed = """
        while not (folder / "ticks").exists():
            time.sleep(0.01)
        connection.send("ready"), connection.recv()
        before = (folder / "ticks").read_text()
        time.sleep(0.3)
        is_still = before == (folder / "ticks").read_text()
        (folder / "timed").touch()
        connection.send({"is_still": is_still})
    """
    results = dict(run_scripts(tmp_path, {FIRST: busy, SECOND: timed}))
    assert results[SECOND]["is_still"] and "passed" in results[FIRST]


def test_a_crash_and_a_hang_lose_no_other_figures(tmp_path):
    fine = "print('a warning', file=sys.stderr); connection.send({'seconds': 0.5})"
    crash = "connection.send('ready'); connection.recv(); sys.exit('no driver')"
    scripts = {FIRST: fine, SECOND: crash, THIRD: "time.sleep(60)"}
    results = dict(run_scripts(tmp_path, scripts, limit=3))
    assert results[FIRST]["output"] == "a warning\n"
    text = "\n".join(table(results))
    assert "500.00" in text and "exit status 1: no driver" in text and "limit of 3 s" in text


@pytest.mark.parametrize(("gibibytes", "tries"), [(80, 2), (10, 1)])
def test_a_job_waits_for_memory_or_is_tried_again_alone(tmp_path, gibibytes, tries):
    holding = "time.sleep(1.5); (folder / 'free').touch(); connection.send({})"
    needy = "connection.send({} if (folder / 'free').exists() else {'error': 'Out of memory'})"
    results = run_scripts(tmp_path, {FIRST: holding, SECOND: needy}, gibibytes=gibibytes)
    assert [job for job, _ in results].count(SECOND) == tries
    assert "error" not in dict(results)[SECOND]


def test_the_ratio_is_to_the_faster_peer_and_another_answer_is_an_error():
    figures = {FIRST: (1, [3, 4]), SECOND: (4, [3, 4.1]), THIRD: (2, [4, 3])}
    results = compared({job: {"seconds": s, "answer": a} for job, (s, a) in figures.items()})
    assert table(results)[2].split()[-1] == "0.50"
    assert [job for job in results if "error" in results[job]] == [THIRD]


def test_it_refuses_to_time_a_cpu_unasked(monkeypatch):
    monkeypatch.setattr("os.environ", {"PATH": ""})
    with pytest.raises(SystemExit, match="--device cpu"):
        main([])


def test_one_wrong_tensor_shows_among_large_right_ones():
    true = {"large": np.full(1000, 1e3), "small": np.ones(2), "zero": np.zeros(2)}
    assert checks.worst_error(true | {"small": np.full(2, 1.5)}, true) == pytest.approx(0.5)
    assert not checks.worst_error(true | {"small": np.full(2, np.nan)}, true) < 1


def done(job, folder):
    return worker.do(job, folder, "cpu", True, lambda: None)


@pytest.mark.slow
@pytest.mark.parametrize("row", [row for row in ROWS if row not in ("attention", "encoder")])
def test_a_row_runs_and_its_sides_agree(row, tmp_path):
    jobs = jobs_of([row], ["jax", "compile"], ["bfloat16" if row == "auto_gpu" else "float32"])
    results = compared({job: done(job, tmp_path) for job in jobs})
    assert results
    for result in results.values():
        assert "passed" in result or result["seconds"] > 0
        assert result.get("answer_difference", 0) < 2e-3


@pytest.mark.slow
def test_a_run_that_forgets_its_momentum_fails_the_check_of_resuming(tmp_path, monkeypatch):
    def forgetful(*arguments):
        state = filled(*arguments)
        return dataclasses.replace(state, optimizer=jax.tree.map(np.zeros_like, state.optimizer))

    monkeypatch.setattr(trainer, "filled", forgetful)
    assert "differ" in done(*jobs_of(["resume"], [], []), tmp_path)["error"]


@pytest.mark.slow
def test_plain_attention_fails_its_check_on_a_card_that_could_fuse(tmp_path, monkeypatch):
    (job,) = jobs_of(["attention"], [], [])
    assert "skipped" in done(job, tmp_path)
    monkeypatch.setattr(checks, "compute_capability", lambda: 9.0)
    assert done(job, tmp_path)["error"].startswith("0 calls")


@pytest.mark.slow
def test_the_command_times_a_row_and_writes_json(tmp_path):
    options = "--device=cpu", "--tiny", "--rows=encoder", "--sides=jax,eager", "--dtypes=bfloat16"
    command = [sys.executable, "-m", "benchmarks.gpu_check", *options, f"--out={tmp_path}"]
    output = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=True).stdout
    ours, theirs = json.loads((tmp_path / "results.json").read_text())["results"].values()
    assert theirs["answer_difference"] < 0.03
    assert f"{ours['seconds'] / theirs['seconds']:.2f}\n" in output
