"""Dry runs, against real runs and against a clock that only the work moves."""

import re
import shutil
from types import SimpleNamespace
from unittest.mock import Mock

import pytest

from cosda_jax.cli.arguments import parse
from cosda_jax.cli.commands import given_settings
from cosda_jax.config import load_config
from cosda_jax.demo import scenes
from cosda_jax.encoded.cache import CACHE_FOLDER
from cosda_jax.encoded.pools import Encoded
from cosda_jax.errors import CosdaError
from cosda_jax.inference.segmenter import Segmenter
from cosda_jax.pace import FULL
from cosda_jax.recipes.choice import choose_settings
from cosda_jax.recipes.table import run_recipe
from cosda_jax.run import dry_run, workdir
from cosda_jax.run.trainer import Trainer
from cosda_jax.weights import store
from tests.helpers import auto_arguments, train_arguments


@pytest.fixture
def clock(monkeypatch):
    """Time passes only with each step, saved checkpoint, encoded tile and predicted image."""
    spent = []

    def costing(owner, name, seconds):
        def timed(*arguments, **options):
            spent.append(seconds)
            return work(*arguments, **options)

        work = getattr(owner, name)
        monkeypatch.setattr(owner, name, timed)

    costing(Trainer, "_next_batch", 8)
    costing(store, "save", 20)
    costing(Segmenter, "request", 3)
    costing(Encoded, "of", 2)
    fake = SimpleNamespace(monotonic=lambda: sum(spent))
    monkeypatch.setattr(dry_run, "time", fake)
    monkeypatch.setattr(dry_run, "_COMPILATION", "")
    return fake.monotonic


@pytest.fixture(scope="module")
def many_streets(streets, tmp_path_factory):
    root = shutil.copytree(streets, tmp_path_factory.mktemp("many") / "streets")
    for seed, part in enumerate(("source", "target", "val")):
        scenes.write_scenes(root / part, 40, (64, 40), dusk=bool(seed), seed=seed)
    return root


@pytest.mark.slow
@pytest.mark.parametrize("recipe", ["adapt", "auto"])
def test_the_estimate_is_what_a_real_run_takes(clock, many_streets, encoder_file, tmp_path, recipe):
    folder, more = tmp_path / "runs/run", ["--config.checkpoint_every=15"]
    if recipe == "auto":
        more += ["--config.steps=60", "--config.auto.pool_tokens=600"]
        args = parse(auto_arguments(many_streets, encoder_file, folder, *more))
    else:
        more += ["--config.steps=40", "--config.eval_every=10"]
        args = parse(train_arguments(many_streets, folder, *more, command=recipe))

    def run(folder, pace=FULL):
        given = load_config(args.config), given_settings(args)
        run_recipe(choose_settings(args.command, folder, *given), folder, pace)

    estimate, rehearsed = dry_run.dry_run(run, folder), clock()
    assert not list(tmp_path.iterdir())
    run(folder)
    real, size = clock() - rehearsed, workdir.size_of(folder)
    assert rehearsed < 0.8 * real and estimate.seconds == pytest.approx(real, rel=0.05)
    assert estimate.steps == {"adapt": 80, "auto": 120}[recipe]
    assert estimate.cache == pytest.approx(workdir.size_of(folder / CACHE_FOLDER), rel=0.1)
    assert 0.9 * estimate.disk < size < estimate.peak_disk
    assert estimate.peak_disk < size + 3.5 * estimate.checkpoint


def test_the_command_prints_its_estimate_and_keeps_nothing(cosda, clock, streets, tmp_path):
    more = "--dry-run", "--config.steps=900", "--config.eval_every=900"
    command = train_arguments(streets, tmp_path / "run", *more, "--config.checkpoint_every=900")
    result = cosda(*command).succeeded()
    assert "about 2 h 1 min for all stages, with 900 steps at 8 s each" in result.out
    assert re.search(r"Memory: [\d.]+ [kM]B planned", result.out) and "Disk: " in result.out
    assert "mIoU" not in result.out + result.err
    cosda(*command, "--init", tmp_path / "lost.pth").failed_with("lost.pth")
    assert not list(tmp_path.iterdir())
    (tmp_path / "run").write_text("mine")
    cosda(*command).failed_with("Choose another --workdir")


def test_a_run_is_refused_if_its_checkpoints_cannot_fit(
    cosda, finished_run, run, streets, tmp_path, monkeypatch
):
    monkeypatch.setattr(Trainer, "train", Mock(side_effect=CosdaError("first step")))
    each = sum(array.nbytes for array in store.read_newest(finished_run).arrays.values())
    # Two are kept beside the best, and a fourth is written before one goes.
    for name, room, phrase in (
        ("tight", 3.5 * each, "checkpoints need up to"),
        ("enough", 4 * each, "first step"),
    ):
        monkeypatch.setattr(shutil, "disk_usage", lambda _, room=room: SimpleNamespace(free=room))
        cosda(*train_arguments(streets, tmp_path / name)).failed_with(phrase)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=0))
    cosda("train", "--workdir", run).failed_with("first step")  # a finished run saves nothing


@pytest.mark.parametrize("recipe", ["two_stages", "auto"])
def test_a_recipe_with_two_trainers_needs_room_for_both(
    cosda, finished_run, auto_run, streets, encoder_file, tmp_path, monkeypatch, recipe
):
    monkeypatch.setattr(Trainer, "train", Mock(side_effect=CosdaError("first step")))
    done, command = finished_run, train_arguments(streets, tmp_path, command="adapt")
    if recipe == "auto":
        done, command = auto_run, auto_arguments(streets, encoder_file, tmp_path)
    # This is all that one of them ends with, and one more checkpoint on its way.
    newest = store.step_folders(done)[-1]
    room = workdir.size_of(newest.parent) + workdir.size_of(newest)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=room))
    cosda(*command).failed_with("checkpoints need up to")
