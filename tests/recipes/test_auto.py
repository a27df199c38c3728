"""`cosda adapt --config auto`, whole, on a small seeded encoder."""

import json
import shutil
import signal

import numpy as np
import pytest
from PIL import Image

import cosda_jax
from cosda_jax.config import resolve, with_overrides
from cosda_jax.demo import scenes
from cosda_jax.inference.segmenter import fastest_dtype
from cosda_jax.recipes.auto import decoder_trainer
from cosda_jax.recipes.auto.recipe import stages_of
from cosda_jax.run.trainer import Trainer
from cosda_jax.weights import store
from tests.helpers import (
    ROOT,
    assert_close_to_peak,
    assert_same_state,
    auto_arguments,
    launch,
    logged,
    noise,
    outcome,
    save_picture,
)


@pytest.fixture
def adapt(cosda, streets, encoder_file, tmp_path):
    def run(*more, data=streets, name="run", **options):
        return cosda(*auto_arguments(data, encoder_file, tmp_path / name, *more, **options))

    return run


def weights_differ(left, right):
    left, right = (store.read_network(path).network_arrays for path in (left, right))
    return not np.array_equal(left["head.coarse.weight"], right["head.coarse.weight"])


def test_both_sides_are_ordinary_checkpoints(cosda, streets, auto_run, tmp_path):
    stages = json.loads((auto_run / "stages.json").read_text())
    assert list(stages) == ["control", "looks", "round 1", "round 2"]
    for folder, stage in ((auto_run, "round 2"), (auto_run / "control", "control")):
        scores = tmp_path / f"{stage}.json"
        dtype = "--dtype", fastest_dtype(store.read_network(folder).spec)
        cosda(
            "evaluate", "--checkpoint", folder, "--data", streets / "val", "--json", scores, *dtype
        )
        assert json.loads(scores.read_text())["iou"] == pytest.approx(stages[stage]["iou"], abs=0.1)
        assert json.loads((folder / "evaluation.json").read_text()) == stages[stage]
        assert store.read_network(folder).step == 10
    assert weights_differ(auto_run, auto_run / "control")
    top = (auto_run / "report.html").read_text().split("<h2>")[0]
    assert all(f"{stage['miou']:.2f}" in top for stage in stages.values())

    given = "--checkpoint", auto_run
    cosda("predict", *given, streets / "target/images", "--out", tmp_path / "seen").succeeded()
    cosda("pseudo-label", *given, "--data", streets / "target", "--out", tmp_path / "p").succeeded()
    cosda("export", *given, "--out", tmp_path / "file").succeeded()
    cosda("convert", tmp_path / "file", "--out", tmp_path / "back").succeeded()
    image = noise(90, 150, 3)  # of several windows
    ours, back = (cosda_jax.load(path).predict(image) for path in (auto_run, tmp_path / "back"))
    assert ours.shape == (90, 150)
    np.testing.assert_array_equal(ours, back)


def test_the_control_sees_no_target_and_nothing_sees_val(adapt, own_streets, auto_run, tmp_path):
    for seed, path in enumerate(sorted(own_streets.glob("target/images/*"))):
        save_picture(path, noise(40, 64, 3, seed=seed))
    out = adapt(data=own_streets, parts=("source", "target")).succeeded().out
    assert_same_state(tmp_path / "run/control", auto_run / "control")
    assert weights_differ(tmp_path / "run", auto_run)
    page = (tmp_path / "run/report.html").read_text()
    assert "not proof of a gain" in out and "not proof of a gain" in page
    assert "source labels" in out and "mirror agreement" in out
    assert all(words in page for words in ("Typical images", "least stable", "changed most"))

    adapt(name="blind", parts=("source", "target")).succeeded()
    assert_same_state(tmp_path / "blind", auto_run)


def test_without_looks_and_rounds_the_two_sides_are_one(adapt, tmp_path):
    out = adapt("--config.auto.look=none", "--config.auto.rounds=0").succeeded().out
    assert_same_state(tmp_path / "run", tmp_path / "run/control")
    assert "changed mIoU by +0.00" in out


def test_a_control_that_shares_the_first_stage_equals_one_that_trains_it(adapt, auto_run, tmp_path):
    """So the control has the same network, augmentation and steps."""
    err = adapt("--config.auto.look=none").succeeded().err
    assert err.count("Training the control") == 2  # in the rounds alone
    assert_same_state(tmp_path / "run/control", auto_run / "control")
    assert logged(tmp_path / "run/control") == logged(auto_run / "control")


def test_a_stop_at_any_save_resumes_exactly(adapt, auto_run, tmp_path, monkeypatch):
    prune, stops = Trainer.prune, set()

    def prune_and_stop(self):  # the last thing that a save does
        prune(self)
        stops.add((self.folder.name, self.step))
        raise KeyboardInterrupt

    monkeypatch.setattr(Trainer, "prune", prune_and_stop)
    while (result := adapt()).code == 130:
        pass
    result.succeeded()
    assert stops >= {(side, step) for side in ("run", "control") for step in (2, 4, 6, 7, 8, 10)}
    for part in ("", "control"):
        assert_same_state(tmp_path / "run" / part, auto_run / part)
        assert logged(tmp_path / "run" / part) == logged(auto_run / part)
    adapt("--config.steps=12").failed_with("steps: was 10, now 12")


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGTERM])
def test_a_signal_in_a_round_loses_nothing(
    adapt, streets, encoder_file, auto_run, tmp_path, number
):
    prelude = f"""
import os
from cosda_jax.run.logs import Progress
def advance(self, step):
    if step == 5 and self._is_shown:  # not the control's
        os.kill(os.getpid(), {int(number)})
Progress.advance = advance
"""
    result = outcome(launch(auto_arguments(streets, encoder_file, tmp_path / "run"), prelude))
    assert result.code == (-number if number == signal.SIGKILL else 128 + number)
    assert f"from step {4 if number == signal.SIGKILL else 5}" in adapt().succeeded().err
    assert_same_state(tmp_path / "run", auto_run)


def test_a_finished_run_needs_its_encoder_file_no_more(cosda, streets, encoder_file, tmp_path):
    folder = shutil.copytree(encoder_file.parent, tmp_path / "as the hub gives it")
    arguments = auto_arguments(streets, folder, tmp_path / "run", "--config.auto.look=nearest")
    first = cosda(*arguments).succeeded()
    assert "by a linear probe: none" in first.err
    shutil.rmtree(folder)
    again = cosda(*arguments).succeeded()
    assert again.out == first.out and "linear probe" not in again.err  # the look is recorded


def test_labelled_target_images_join_both_sides(adapt, streets, auto_run, tmp_path):
    few = tmp_path / "few"
    scenes.write_scenes(few, 5, (64, 40), dusk=True, seed=7)
    adapt("--labelled-target", few).failed_with("also in --val", "by name")
    for path in list(few.glob("*/*")):
        path.rename(path.with_stem(f"own{path.stem}"))
    adapt("--labelled-target", few).succeeded()
    for part in ("", "control"):
        assert weights_differ(tmp_path / "run" / part, auto_run / part)

    path = min(few.glob("images/*"))
    Image.open(min(streets.glob("val/images/*"))).save(path.with_suffix(".tif"))
    path.unlink()
    adapt("--labelled-target", few, name="other").failed_with("by content", path.stem)


def test_corrected_predictions_come_back_as_labels(cosda, adapt, own_streets, auto_run, tmp_path):
    five = tmp_path / "five"
    for path in own_streets.glob("target/images/*"):
        save_picture(five / f"own{path.stem}.png", Image.open(path))
    cosda("predict", "--checkpoint", auto_run, five, "--out", five, "--format=coco").succeeded()
    (file,) = five.glob("*.json")
    coco = json.loads(file.read_text())
    corrected = {"id": 10**6, "image_id": coco["images"][0]["id"], "iscrowd": 0}
    corrected |= {
        "category_id": coco["categories"][-1]["id"],
        "segmentation": [[2, 2, 30, 2, 9, 30]],
    }
    file.write_text(json.dumps(coco | {"annotations": [*coco["annotations"], corrected]}))
    assert "COCO" in adapt("--labelled-target", five).succeeded().err
    assert weights_differ(tmp_path / "run/control", auto_run / "control")


@pytest.mark.slow
@pytest.mark.parametrize("more", [(), ("--config.cosine.use_dictionary=false",)])
def test_the_cosine_loss_acts_in_the_rounds_alone(adapt, auto_run, tmp_path, more):
    adapt("--config.cosine.weight=1", "--config.cosine.threshold=-1", *more).succeeded()
    rows = logged(tmp_path / "run")
    losses = {row["step"]: row["cosine_loss"] for row in rows if "cosine_loss" in row}
    assert list(losses) == [6, 7, 8, 10]
    # Without a dictionary, a step's few source features may share no class with the target's.
    assert (any if more else all)(losses.values())
    assert weights_differ(tmp_path / "run", auto_run)
    assert not weights_differ(tmp_path / "run/control", auto_run / "control")
    valid = store.read_newest(tmp_path / "run").arrays.get("dictionaries/decoder/valid")
    assert valid is None if more else valid.any()


def one_target_image(root):
    for path in sorted(root.glob("target/images/*"))[1:]:
        path.unlink()


def a_blank_target(root):
    for path in root.glob("target/images/*"):
        save_picture(path, np.zeros((40, 64, 3), np.uint8))


def the_source_as_target(root):
    shutil.rmtree(root / "target")
    shutil.copytree(root / "source", root / "target")


def grey_and_deep(root):
    for path in list(root.glob("*/images/*")):
        grey = np.asarray(Image.open(path).convert("L"))
        path.unlink()
        save_picture(
            path.with_suffix(".png"), grey if "source" in path.parts else grey * np.uint16(9)
        )


def mixed_sizes(root):
    for path, size in zip(sorted(root.glob("target/images/*")), [(2, 2), (300, 20)], strict=False):
        Image.open(path).resize(size).save(path)


def many_classes(root):
    (root / "classes.txt").write_text("".join(f"class{index}\n" for index in range(150)))
    for seed, path in enumerate(root.glob("*/labels/*")):
        save_picture(path, noise(10, 16, high=150, seed=seed).repeat(4, 0).repeat(4, 1))


@pytest.mark.slow
@pytest.mark.parametrize(
    "change",
    [
        one_target_image,
        a_blank_target,
        the_source_as_target,
        grey_and_deep,
        mixed_sizes,
        many_classes,
    ],
)
def test_unusual_sets_run(adapt, own_streets, tmp_path, change):
    change(own_streets)
    assert "Adapting changed mIoU" in adapt("--config.auto.look=nearest", data=own_streets).out
    assert all(row["loss"] > 0 for row in logged(tmp_path / "run"))


@pytest.mark.parametrize(
    ("flag", "phrase"),
    [
        ("--config.model.head=fine", "model.head=fine"),
        ("--config.auto.look=inverse", "Did you mean inverted?"),
        ("--config.augment.crop_size=30,30", "multiples of 14"),
        ("--config.steps=2", "for 2 rounds"),
        ("--config.data.target=", "--target"),
    ],
)
def test_what_it_cannot_follow_is_refused(adapt, tmp_path, flag, phrase):
    adapt(flag).failed_with(phrase)
    assert not (tmp_path / "run").exists()


def test_a_setting_that_it_ignores_changes_nothing(adapt, auto_run, tmp_path):
    result = adapt("--config.target_statistics=true", "--baseline=nowhere").succeeded()
    assert "baseline, target_statistics have no effect" in result.err
    assert_same_state(tmp_path / "run", auto_run)


def test_non_finite_steps_change_nothing_and_stop_the_run(adapt, tmp_path, monkeypatch):
    draw = decoder_trainer.draw_batch

    def spoiled(settings, first, second, step):
        tokens, *rest = draw(settings, first, second, step)
        return tokens * np.float16("nan" if step >= 2 else 1), *rest

    monkeypatch.setattr(decoder_trainer, "draw_batch", spoiled)
    adapt("--config.max_bad_steps=3").failed_with("not been finite since step 3")
    before, after = map(store.read, store.step_folders(tmp_path / "run"))
    assert (before.step, after.step, after.arrays["skipped_steps"]) == (2, 4, 2)
    np.testing.assert_equal(after.network_arrays, before.network_arrays)


def test_a_released_run_that_stopped_in_a_round_loads_and_resumes(cosda, streets, tmp_path):
    fixture = ROOT / "tests/fixtures/format3_auto"
    run = shutil.copytree(fixture / "run", tmp_path / "run")
    logits = cosda_jax.load(run).logits(noise(1, 28, 42, 3))
    assert_close_to_peak(logits[:, ::4, ::4], np.load(fixture / "logits.npy"))
    first_stage = store.read_newest(run).group("stages/0/")
    config = run / "config.json"
    config.write_text(config.read_text().replace("/streets", str(streets)))
    result = cosda("adapt", "--config", config, "--workdir", run).succeeded()
    assert "from step 5" in result.err and "Warning" not in result.err
    for folder in (run, run / "control"):
        assert [row["step"] for row in logged(folder)] == [2, 4, 6, 7, 8, 10]
    np.testing.assert_equal(store.read_newest(run).group("stages/0/"), first_stage)


def test_a_released_run_resumes_by_its_command_although_the_config_has_changed(
    adapt, streets, encoder_file, tmp_path
):
    run = shutil.copytree(ROOT / "tests/fixtures/format3_auto/run", tmp_path / "run")
    config = json.loads((run / "config.json").read_text().replace("/streets", str(streets)))
    (run / "config.json").write_text(json.dumps(config | {"init": str(encoder_file)}))
    look = "--config.auto.look=nearest"
    adapt(look, "--config.dice_weight=1").failed_with("dice_weight: was 2.0, now 1.0")
    for _ in range(2):  # stopped, and then finished
        assert "dice_weight=2.0" in adapt(look).succeeded().err
    assert store.read_network(run).step == 10


@pytest.mark.parametrize(("steps", "ends"), [(5, [2, 3, 4, 5]), (100, [55, 70, 85, 100])])
def test_every_round_gets_a_step(steps, ends):
    settings = resolve(with_overrides(cosda_jax.load_config("auto"), {"steps": steps}))
    assert [stage.end for stage in stages_of(settings)] == ends


def test_from_python(auto_run, tmp_path):
    run = shutil.copytree(auto_run, tmp_path / "run")
    scores = cosda_jax.adapt(cosda_jax.load_config(run / "config.json"), run)
    assert scores == json.loads((auto_run / "evaluation.json").read_text())
