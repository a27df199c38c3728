"""The package's shape, and the promise that stored runs keep opening."""

import ast
import importlib
import json
import logging
import shutil
import subprocess
import sys

import numpy as np
import pytest

import cosda_jax
from cosda_jax.weights import store
from cosda_jax.weights.arrays import read_arrays, write_arrays
from tests.helpers import ROOT, assert_close_to_peak, logged, noise

LAYERS = [
    "__init__", "__main__", "cli", "interface", "demo", "review", "recipes", "run", "report",
    "encoded", "scoring", "outputs", "inference", "step",
    "data.__init__", "data.checks", "data.feeding", "data.sets", "data.forms", "data.selection",
    "data.listing", "data.labels", "data.pictures", "data.prefetch", "data.spool", "data.bad_files",
    "method", "weights", "answers", "models", "kernels", "class_files", "classes",
    "config", "settings", "run_folder", "migrations", "pace",
    "devices", "texts", "stamps", "sealing", "files", "errors",
]  # fmt: skip
PACKAGE = ROOT / "cosda_jax"
FORMAT_1, FORMAT_2, FORMAT_3 = (ROOT / f"tests/fixtures/format{n}" for n in (1, 2, 3))


def imports_of(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import | ast.ImportFrom):
            base = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            yield from ((base + alias.name).split(".") for alias in node.names)


def layer_of(module):
    return LAYERS.index(".".join(module[:2]) if module[0] == "data" else module[0])


def test_imports_point_down_and_never_to_torch():
    for path in PACKAGE.rglob("*.py"):
        own = layer_of(path.relative_to(PACKAGE).with_suffix("").parts)
        for name in imports_of(path):
            assert name[0] not in ("torch", "tensorflow", "benchmarks"), path
            assert name[0] != "cosda_jax" or layer_of(name[1:]) >= own, (path, name)


def test_the_step_is_free_of_files_and_logging():
    for path in (PACKAGE / "step").glob("*.py"):
        names = {part for name in imports_of(path) for part in name}
        assert not names & {"logging", "pathlib", "os", "files", "weights"}, path


def test_public_names_are_the_documented_ones():
    page = (ROOT / "docs/python.md").read_text()
    for name in dir(cosda_jax):
        assert callable(getattr(cosda_jax, name))
        assert f"`{name}" in page


def test_what_a_release_documented_still_imports():
    released = {
        "cosda_jax": "CosdaError FeatureDictionary adapt cosine_loss default_config load "
        "load_config read_torch_checkpoint train",
        "cosda_jax.cli": "main",
        "cosda_jax.models.backbones.base": "Backbone",
        "cosda_jax.models.layers": "Conv normalize run_block",
        "cosda_jax.models.table": "BACKBONES HEADS",
    }
    for module, names in released.items():
        for name in names.split():
            assert hasattr(importlib.import_module(module), name), (module, name)


@pytest.mark.parametrize("entry", [["-m", "cosda_jax", "train"], [ROOT / "train.py"]])
def test_help_does_not_load_jax(entry):
    result = subprocess.run(
        [sys.executable, "-Ximporttime", *entry, "--help"], capture_output=True, text=True
    )
    assert "usage: cosda train" in result.stdout
    assert " jax" not in result.stderr and " numpy" not in result.stderr


@pytest.mark.parametrize("name", ["format1/run", "format2/run", "format3/run", "format4/network"])
def test_each_format_predicts_as_it_did(name):
    stored = ROOT / "tests/fixtures" / name
    logits = cosda_jax.load(stored).logits(noise(1, 24, 32, 3))
    assert_close_to_peak(logits[:, ::4, ::4], np.load(stored.parent / "logits.npy"))


@pytest.mark.parametrize("fixture", [FORMAT_1, FORMAT_2, FORMAT_3], ids=["1", "2", "3"])
def test_each_format_resumes(cosda, streets, tmp_path, fixture):
    run = shutil.copytree(fixture / "run", tmp_path / "run")
    config = run / "config.json"
    config.write_text(config.read_text().replace("/streets", str(streets)))
    command = "train", "--workdir", run, "--config.steps=4"
    assert "from step 2" in cosda(*command).succeeded().err
    assert [row["step"] for row in logged(run)] == [2, 4]
    assert "from step 4" in cosda(*command).succeeded().err
    bands = [3, 2, 1] if fixture == FORMAT_3 else [1, 2, 3]
    assert list(store.read_network(run).spec.bands) == bands
    assert json.loads((run / "run.json").read_text())["data"]["bands"] == bands
    cosda(*command, "--bands=2,1,3").failed_with("data.bands: was")


def test_saving_and_reading_warn_of_nothing(tmp_path, caplog):
    caplog.set_level(logging.WARNING, "absl")  # Orbax's logger, which only the commands silence
    write_arrays(tmp_path / "arrays", {"a": np.arange(3)})
    assert read_arrays(tmp_path / "arrays", ["a"])["a"].tolist() == [0, 1, 2]
    assert not caplog.messages


def test_a_newer_format_asks_for_an_upgrade(tmp_path):
    run = shutil.copytree(FORMAT_1 / "run", tmp_path / "run")
    (path,) = run.glob("checkpoints/*/checkpoint.json")
    path.write_text(json.dumps({"format_version": 99}))
    with pytest.raises(cosda_jax.CosdaError, match="Upgrade"):
        cosda_jax.load(run)


def test_a_description_that_lost_a_field_is_damaged(tmp_path):
    (folder,) = shutil.copytree(FORMAT_1 / "run", tmp_path / "run").glob("checkpoints/*")
    description = json.loads((folder / "checkpoint.json").read_text())
    del description["input_size"]
    (folder / "checkpoint.json").write_text(json.dumps(description))
    with pytest.raises(cosda_jax.CosdaError, match=r"damaged.*input_size"):
        cosda_jax.load(folder)


def test_no_dependency_drags_torch_in():
    program = "import sys, cosda_jax.cli.commands; sys.exit('torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0
