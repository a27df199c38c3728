import csv
import json
import shutil

import numpy as np
import pytest
from PIL import Image

from cosda_jax.demo import scenes
from cosda_jax.review import teacher


@pytest.fixture(autouse=True)
def few_steps(monkeypatch):
    monkeypatch.setattr(teacher, "STEPS", 20)


@pytest.fixture(scope="session")
def labelled_target(tmp_path_factory):
    """The target of `streets`, with its labels."""
    folder = tmp_path_factory.mktemp("labelled_target")
    scenes.write_scenes(folder, 5, (64, 40), dusk=True, seed=1)
    return folder


@pytest.fixture(scope="session")
def truth(labelled_target):
    return {path.name: np.asarray(Image.open(path)) for path in labelled_target.glob("labels/*")}


@pytest.fixture
def workdir(auto_run, tmp_path):
    return shutil.copytree(auto_run, tmp_path / "run")


def blank_arguments(streets, encoder_file):
    """Starts from nothing, in the shapes of `auto_run`."""
    more = "--config.augment.crop_size=28,28", "--config.data.target_scale=1"
    data = "--classes", streets / "classes.txt", "--target", streets / "target"
    return *data, "--init", encoder_file, *more


@pytest.fixture
def blank(cosda, streets, encoder_file, tmp_path):
    """A review from nothing, without any answer."""
    arguments = blank_arguments(streets, encoder_file)
    cosda("review", "--workdir", tmp_path / "new", *arguments, "--learn").succeeded()
    return tmp_path / "new"


def retarget(workdir, folder):
    config = json.loads((workdir / "config.json").read_text())
    config["data"]["target"] = str(folder)
    (workdir / "config.json").write_text(json.dumps(config))


def rows_of(path):
    with open(path, encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def write_rows(path, rows):
    with open(path, "w", encoding="utf-8", newline="") as file:
        csv.writer(file).writerows([("image", "x", "y", "class"), *rows])
    return path


def fill_in(path, truth):
    spots = [(row["image"], int(row["x"]), int(row["y"])) for row in rows_of(path)]
    return write_rows(path, [(n, x, y, scenes.NAMES[truth[n][y, x]]) for n, x, y in spots])


class Review:
    """Runs `cosda review` on one run."""

    def __init__(self, cosda, workdir):
        self.cosda, self.workdir = cosda, workdir

    def __call__(self, *arguments):
        return self.cosda("review", "--workdir", self.workdir, *arguments)

    def ask(self, purpose, count):
        path = self.workdir.with_name(f"{purpose}.csv")
        path.unlink(missing_ok=True)  # one that was filled in is never replaced
        self("--ask", purpose, "--count", count, "--out", path).succeeded()
        return path

    def results(self, *arguments):
        path = self.workdir.with_name("result.json")
        self(*arguments, "--json", path, "--overwrite").succeeded()
        return json.loads(path.read_text())


@pytest.fixture
def review(cosda, workdir):
    return Review(cosda, workdir)
