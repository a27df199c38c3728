"""What is damage and what is not, and what happens when Orbax changes."""

import errno
import json
import os
import shutil
import subprocess
import sys

import numpy as np
import orbax.checkpoint as ocp
import pytest

from cosda_jax.errors import CosdaError
from cosda_jax.weights import arrays, store
from tests.helpers import ROOT, Result

# Root reads everything, so this process first gives up its capabilities. For each case it then
# forbids one path, and runs one command.
FORBID_AND_RUN = """
import contextlib, ctypes, io, json, os, sys
header, none = (ctypes.c_uint32 * 2)(0x20080522, 0), (ctypes.c_uint32 * 6)()
assert ctypes.CDLL(None).capset(header, none) == 0
from cosda_jax.cli import main

results = {}
for name, (path, command) in json.loads(sys.argv[1]).items():
    mode = os.stat(path).st_mode
    os.chmod(path, 0)
    with contextlib.redirect_stdout(io.StringIO()) as out:
        with contextlib.redirect_stderr(io.StringIO()) as err:
            results[name] = main(command), out.getvalue(), err.getvalue()
    os.chmod(path, mode)
print(json.dumps(results))
"""
NEWEST = "checkpoints/00000003"
PARTS_OF_A_RUN = [
    "run.json", "config.json", "checkpoints", NEWEST, f"{NEWEST}/checkpoint.json",
    f"{NEWEST}/arrays", f"{NEWEST}/arrays/manifest.ocdbt",
    f"{NEWEST}/arrays/ocdbt.process_0/d",
]  # fmt: skip


def run_with_two_checkpoints(folder):
    run = shutil.copytree(ROOT / "tests/fixtures/format3/run", folder)
    shutil.copytree(store.step_folder(run, 2), run / NEWEST)
    return run


@pytest.fixture(scope="module")
def forbidden(streets, tmp_path_factory):
    """The folder of all cases, and each one's result."""
    root, cases = tmp_path_factory.mktemp("forbidden"), {}
    for index, part in enumerate(PARTS_OF_A_RUN):
        run = run_with_two_checkpoints(root / str(index))
        text = (run / "config.json").read_text().replace("/streets", str(streets))
        for config in (run / "config.json", root / "config.json"):
            config.write_text(text)
        cases[part] = (
            run / part,
            ["train", "--config", root / "config.json", "--config.steps=4", "--workdir", run],
        )
    run, val = (
        run_with_two_checkpoints(root / "run"),
        shutil.copytree(streets / "val", root / "val"),
    )
    export = ["export", "--checkpoint", run, "--out", root / "out"]
    cases |= {"export": (run / NEWEST / "arrays", export), "whole run": (run, export)}
    inspect = ["inspect", val, "--classes", streets / "classes.txt"]
    cases["picture"] = val / "images/0001.png", inspect
    command = [sys.executable, "-c", FORBID_AND_RUN, json.dumps(cases, default=str)]
    printed = subprocess.run(command, stdout=subprocess.PIPE, check=True, timeout=200).stdout
    return root, {name: Result(*result) for name, result in json.loads(printed).items()}


@pytest.mark.parametrize("part", PARTS_OF_A_RUN)
def test_a_run_that_may_not_be_read_stops_and_keeps_its_checkpoints(forbidden, part):
    root, results = forbidden
    run = root / str(PARTS_OF_A_RUN.index(part))
    result = results[part].failed_with(f"{run / part}: Permission denied. Change its permissions")
    assert "damaged" not in result.err
    assert sorted(os.listdir(run / "checkpoints")) == ["00000002", "00000003"]


def test_no_older_checkpoint_stands_in_for_a_forbidden_one(forbidden):
    root, results = forbidden
    results["export"].failed_with(f"{NEWEST}/arrays: Permission denied")
    results["whole run"].failed_with(f"{root / 'run'}: Permission denied")
    assert not (root / "out").exists()


def test_a_forbidden_picture_is_not_called_lost(forbidden):
    assert "0001.png: Permission denied. Change its permissions" in forbidden[1]["picture"].out


@pytest.mark.parametrize("code", [errno.EMFILE, errno.ESTALE, errno.EIO])
def test_a_passing_failure_of_the_system_is_no_damage(tmp_path, monkeypatch, code):
    def fail(*_, **__):
        raise ValueError(f"Error reading local file [os_error_code='{code}']")

    run = run_with_two_checkpoints(tmp_path / "run")
    monkeypatch.setattr(arrays.ts, "open", fail)
    with pytest.raises(CosdaError, match=f"00000003: {os.strerror(code)}. Run the same command"):
        store.read_newest(run)


def test_lost_data_is_still_damage(tmp_path):
    run = run_with_two_checkpoints(tmp_path / "run")
    shutil.rmtree(run / NEWEST / "arrays/ocdbt.process_0/d")
    with pytest.raises(store.DamagedCheckpointError):
        store.read(run / NEWEST)


@pytest.mark.parametrize("change", ["renamed", "another signature"])
def test_arrays_are_saved_when_orbax_changes_its_private_method(tmp_path, monkeypatch, change):
    handler = ocp.type_handlers.NumpyHandler
    write = getattr(handler, "_background_serialize", None)
    if not write:
        pytest.skip("Orbax has changed it, so every test that saves is this test")

    async def changed(self, values, infos, args, *, urgent):
        await write(self, values, infos, args)

    async def serialize(self, values, infos, args):
        work = getattr(self, name)(values, infos, args, urgent=True)
        return [ocp.future.CommitFutureAwaitingContractedSignals(work)]

    name = "_write" if change == "renamed" else "_background_serialize"
    monkeypatch.delattr(handler, "_background_serialize")
    monkeypatch.setattr(handler, name, changed, raising=False)
    monkeypatch.setattr(handler, "serialize", serialize)
    saved = {"a": np.arange(3), "b": np.eye(2)}
    arrays.write_arrays(tmp_path / "arrays", saved)
    np.testing.assert_equal(arrays.read_arrays(tmp_path / "arrays", ["a", "b"]), saved)
