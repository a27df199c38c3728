"""A new recipe is one file (toy.py), one row and one config."""

import signal

import numpy as np
import pytest

from cosda_jax.recipes.table import RECIPES, Recipe
from cosda_jax.run.logs import Progress
from cosda_jax.weights import store
from tests.helpers import assert_same_state, logged, saved_steps, train_arguments
from tests.recipes.toy import toy_run

CONFIG = """import cosda_jax
def get_config():
    config = cosda_jax.load_config("small")
    config.recipe = "toy"
    return config
"""


@pytest.fixture
def toy(cosda, streets, tmp_path, monkeypatch):
    monkeypatch.setitem(RECIPES, "toy", Recipe(toy_run))
    (config := tmp_path / "toy.py").write_text(CONFIG)

    def run(name, *more):
        more = "--config", config, *more
        return cosda(*train_arguments(streets, tmp_path / name, *more, command="adapt"))

    return run


def test_it_logs_saves_at_a_signal_and_resumes(toy, tmp_path, monkeypatch):
    toy("whole").succeeded()
    assert [row["step"] for row in logged(tmp_path / "whole")] == [2, 4, 6, 8, 10, 12]
    monkeypatch.setattr(Progress, "advance", lambda _, n: n == 5 and signal.raise_signal(2))
    assert toy("stopped").code == 130
    assert saved_steps(tmp_path / "stopped") == [3, 5]
    assert "from step 5" in toy("stopped").succeeded().err
    assert_same_state(tmp_path / "stopped", tmp_path / "whole")
    assert logged(tmp_path / "stopped") == logged(tmp_path / "whole")


def test_it_is_guarded(toy, finished_run, tmp_path):
    start = store.read_network(finished_run)
    start.arrays["model/head.conv2d_list.0.weight"] = np.full((3, 3, 64, 7), 3e38, "f4")
    store.save(tmp_path / "init", start)
    toy("run", "--init", tmp_path / "init").failed_with("not been finite since step 1.")
    np.testing.assert_equal(
        store.read_newest(tmp_path / "run").network_arrays, start.network_arrays
    )


def test_an_unknown_recipe_is_refused(cosda, tmp_path):
    cosda("adapt", "--workdir", tmp_path, "--config.recipe=toy").failed_with("one_stage", "'toy'")
