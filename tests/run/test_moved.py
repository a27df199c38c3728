"""A run finds its data again after the project's folder is moved, and checks what it finds."""

import json
import shutil
from pathlib import Path

import pytest

from cosda_jax.demo import scenes
from cosda_jax.recipes.choice import choose_settings
from cosda_jax.run import workdir
from cosda_jax.run.inputs import open_inputs
from cosda_jax.weights import store
from tests.helpers import assert_same_state, train_arguments


@pytest.fixture
def project(tmp_path, streets, finished_run):
    """A project that was in /old/place, whose run stopped at step 9."""
    root = tmp_path / "moved"
    shutil.copytree(streets, root / "data")
    run = shutil.copytree(finished_run, root / "runs/mine")
    shutil.rmtree(store.step_folder(run, 12))
    began_in(root, streets, "/old/place/data")
    return root


def began_in(project, before, place):
    config = project / "runs/mine/config.json"
    config.write_text(config.read_text().replace(str(before), str(place)))


def test_the_same_command_resumes_and_stores_the_new_paths(
    cosda, project, finished_run, monkeypatch
):
    monkeypatch.chdir(project)
    result = cosda(*train_arguments(Path("data"), "runs/mine")).succeeded()
    assert "from step 9" in result.err and "Warning" not in result.err
    assert_same_state(project / "runs/mine", finished_run)
    stored = json.loads((project / "runs/mine/config.json").read_text())["data"]
    assert stored["val"] == f"folder:{project / 'data/val'}"


@pytest.mark.parametrize("how", ["moved", "copied", "set renamed"])
def test_the_data_is_found(project, streets, tmp_path, how):
    given = {}
    if how == "copied":  # the original is still there
        began_in(project, "/old/place", shutil.copytree(project, tmp_path / "original"))
        given = {f"data.{part}": project / "data" / part for part in ("source", "target", "val")}
    elif how == "set renamed":
        given = {"data.source": (project / "data/source").rename(tmp_path / "day")}
    settings = choose_settings("train", run := project / "runs/mine", None, given)
    assert str(project / "data/target") in settings.data.target
    workdir.check_resumable(run, settings, open_inputs(settings, run).plan)


def test_other_images_in_that_place_are_refused(cosda, project):
    scenes.write_scenes(project / "data/target", 5, (64, 40), dusk=True, seed=9, labels=False)
    run = project / "runs/mine"
    cosda("train", "--workdir", run).failed_with("images of the target are not those")
    asked = "--ask", "check", "--out", project / "q.csv"
    cosda("review", "--workdir", run, *asked).failed_with("holds other images")


def test_a_review_finds_the_images(cosda, project):
    asked = "--ask", "check", "--count", "3", "--out", project / "q.csv"
    cosda("review", "--workdir", project / "runs/mine", *asked).succeeded()
    assert len((project / "q.csv").read_text().splitlines()) == 4


def test_runs_from_before_and_after_the_move_are_compared(cosda, project):
    later = shutil.copytree(project / "runs/mine", project / "runs/later")
    config = later / "config.json"
    text = config.read_text().replace("/old/place", str(project))
    config.write_text(text.replace('"seed": 0', '"seed": 1'))
    assert "B:" not in cosda("compare", project / "runs/mine", later).succeeded().out
