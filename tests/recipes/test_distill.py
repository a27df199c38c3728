"""`cosda distill`: its losses, what the teacher is asked, and whole runs."""

import dataclasses
import json
import shutil
import signal

import jax.numpy as jnp
import numpy as np
import pytest
import tifffile
import torch
from PIL import Image

import cosda_jax
from cosda_jax.classes import IGNORE, Classes
from cosda_jax.config import load_config, resolve, with_overrides
from cosda_jax.data.bad_files import BadFiles
from cosda_jax.data.sets.opening import open_dataset
from cosda_jax.inference.segmenter import Segmenter
from cosda_jax.method.distillation import soft_cross_entropy, soft_dice_loss
from cosda_jax.models.spec import NetworkSpec
from cosda_jax.pace import FULL
from cosda_jax.recipes.distill import recipe
from cosda_jax.recipes.distill.crops import LessonCrops
from cosda_jax.recipes.distill.lessons import prepare_lessons
from cosda_jax.run.logs import Progress
from cosda_jax.weights import store
from tests.helpers import assert_same_state, noise, random_arrays, save_map, save_picture

TINY = {
    "init": "", "steps": 6, "batch_size": 2, "augment.crop_size": "32,32", "model.width": 2,
    "optimizer.warmup_steps": 1,
}  # fmt: skip
FLAGS = [f"--config.{key}={value}" for key, value in TINY.items()]
SPEC = NetworkSpec("resnet", "aspp", "caffe", Classes(("dark", "bright")), (32, 32), scale=1)


class Threshold(Segmenter):
    """A teacher that calls a pixel bright if its last channel is."""

    def _network(self, images):
        is_bright = images[..., -1] > 127
        return 0.1 + 0.8 * jnp.stack([~is_bright, is_bright], 1).astype(np.float32)


def lessons_in(folder, **changes):
    settings = resolve(with_overrides(load_config("distill"), TINY | changes))
    target, teacher = open_dataset(str(folder), SPEC.classes, labels="unread"), Threshold(SPEC, {})
    return settings, *prepare_lessons(settings, teacher, teacher, target, BadFiles(False))


def test_the_losses_equal_torchs_and_leave_out_void():
    rng = np.random.default_rng(0)
    student, teacher = rng.dirichlet([1] * 3, (2, 2, 4, 5)).astype("f4")
    teacher[0, :2] = 0
    own, theirs = (torch.tensor(x[teacher.any(-1)]) for x in (student, teacher))
    planes = [np.moveaxis(x, -1, 1) for x in (student, teacher)]
    expected = torch.nn.functional.cross_entropy(own.log(), theirs)
    assert soft_cross_entropy(*planes) == pytest.approx(float(expected), 1e-5)
    dice = (2 * (own * theirs).sum(0) + 1) / (own.sum(0) + theirs.sum(0) + 1)
    assert soft_dice_loss(*planes) == pytest.approx(1 - float(dice.mean()), 1e-5)


def test_a_bounded_sample_is_labelled_and_whole_images_are_held_out(tmp_path):
    for index in range(40):
        pixels = noise(64, 64, 3, seed=index)
        pixels[..., 0] = index
        save_picture(tmp_path / f"{index}.png", pixels)
    _, trained, held_out = lessons_in(tmp_path, steps=30)  # which see 60 crops
    assert (len(trained), len(held_out)) == (18, 2)
    assert len({own.pixels[0, 0, 0] for own in trained + held_out}) == 20
    assert all((x.probabilities.argmax(2) == (x.pixels[..., 2] > 127)).all() for x in trained)


def test_varied_crops_of_few_lessons_keep_their_answers_in_place(tmp_path):
    for index in range(3):
        patches = Image.fromarray(noise(5, 4, 3, seed=index))
        save_picture(tmp_path / f"{index}.png", patches.resize((40, 50), Image.Resampling.BILINEAR))
    settings, trained, _ = lessons_in(tmp_path, steps=400)
    images, probabilities, *_ = LessonCrops(settings, trained, (32, 32)).batch(range(40))
    assert (probabilities.argmax(1) == (images[..., 2] > 127)).mean((1, 2)).min() > 0.9
    plain = {own.tobytes() for x in trained for own in x.pixels.reshape(-1, 3)}
    assert np.mean([own.tobytes() in plain for own in images.reshape(-1, 3)]) < 0.8  # they zoom


def test_one_scene_is_cut_into_parts_without_its_no_data(tmp_path):
    mask = np.full((128, 160), 255, np.uint8)
    mask[:40] = 0
    save_map(tmp_path / "scene.tif", noise(128, 160, 3), mask=mask)
    _, trained, held_out = lessons_in(tmp_path, steps=100)
    assert (len(trained), len(held_out)) == (13, 2)  # the top row of five parts is all void
    void = np.array([own.classes == IGNORE for own in trained + held_out])
    assert void.sum() == 8 * 160
    assert all(own.probabilities.any(2).all() for own in trained)  # a border is learnt too


def test_a_teacher_that_resizes_is_shown_whole_images(tmp_path):
    for index in range(2):
        save_picture(tmp_path / f"{index}.png", noise(64, 96, 3, seed=index))
    settings = resolve(with_overrides(load_config("distill"), TINY))
    target = open_dataset(str(tmp_path), SPEC.classes, labels="unread")
    teacher, asked = Threshold(dataclasses.replace(SPEC, scale=0), {}), []

    def predict_all(requests):
        for tag, request in requests:
            asked.append(request.shape)
            request.probabilities[:] = 0.5
            yield tag, (np.zeros(request.shape, np.uint8), None)

    teacher.predict_all = predict_all
    prepare_lessons(settings, teacher, Threshold(SPEC, {}), target, BadFiles(False))
    assert asked == [(64, 96)] * 2


def test_the_window_holds_the_usual_image_at_the_teachers_pixel_size(tmp_path):
    save_map(tmp_path / "a.tif", noise(128, 256, 3), step=0.25)
    settings = resolve(with_overrides(load_config("distill"), {"data.target": tmp_path}))
    inputs = recipe._open_inputs(settings, dataclasses.replace(SPEC, pixel_size=1.0), FULL)
    assert inputs.target_view.size == (64, 32)
    # A record without these is taken for that of an early release, which read bands 1 to 3.
    assert (inputs.plan.bands, inputs.plan.contrasts) == ((), ((), ()))


def test_it_takes_the_runs_target_resumes_and_reports(cosda, run, streets, tmp_path, monkeypatch):
    def distill(name, checkpoint=run):
        return cosda("distill", "--checkpoint", checkpoint, "--out", tmp_path / name, *FLAGS)

    said = distill("whole").succeeded()
    assert "Warning" not in said.err and "on 1 held-out" in said.out
    agreement = json.loads((tmp_path / "whole/agreement.json").read_text())
    assert all(name in said.out for name in agreement["iou"])
    teacher, student = cosda_jax.load(run), cosda_jax.load(tmp_path / "whole")
    held_out = sorted(streets.glob("target/images/*"))[np.random.default_rng(0).permutation(5)[0]]
    image = Image.open(held_out).resize((56, 36), Image.Resampling.BICUBIC)
    same = teacher.predict(image) == student.predict(image)
    assert agreement["pixel_accuracy"] == pytest.approx(100 * same.mean())

    monkeypatch.setattr(Progress, "advance", lambda _, n: n == 2 and signal.raise_signal(2))
    assert distill("stopped").code == 130
    assert cosda_jax.distill(run, tmp_path / "stopped") == agreement
    assert_same_state(tmp_path / "stopped", tmp_path / "whole")

    shutil.rmtree(store.step_folders(run)[-1])
    distill("whole").failed_with("learnt from other weights")
    distill("run").failed_with("belongs to `cosda train`")


def test_bad_input_gets_one_error(cosda, finished_run, streets, tmp_path):
    def distill(checkpoint, *more):
        return cosda("distill", "--checkpoint", checkpoint, "--out", tmp_path / "x", *FLAGS, *more)

    distill(tmp_path / "absent").failed_with("holds no checkpoint")
    cosda_jax.export(finished_run, alone := tmp_path / "model.safetensors")
    distill(alone).failed_with("Pass --target")
    save_picture(tmp_path / "one/a.png", noise(40, 64, 3))
    distill(alone, "--target", tmp_path / "one").failed_with("too few images")


@pytest.mark.slow
def test_it_learns_from_the_last_of_five_bands(tmp_path, monkeypatch):
    reading = {"bands": (1, 2, 3, 4, 5), "contrast": (0.0, 2560.0) * 5, "channels": 5}
    spec = dataclasses.replace(SPEC, blocks=(1,) * 4, width=2, scale=2, **reading)
    checkpoint = store.Checkpoint.of_network(spec, random_arrays(spec), trained_head=True)
    store.save(tmp_path / "teacher", checkpoint)
    (tmp_path / "target").mkdir()
    for index in range(12):
        bands = 10 * np.kron(noise(5, 4, 4, seed=index), np.ones((8, 8), np.uint16))
        layout = {"photometric": "minisblack", "planarconfig": "separate"}
        tifffile.imwrite(tmp_path / f"target/{index}.tif", bands, **layout)
    monkeypatch.setattr(
        "cosda_jax.recipes.distill.recipe.Segmenter",
        lambda own, *rest, **more: (Threshold if own == spec else Segmenter)(own, *rest, **more),
    )
    more = {"steps": 200, "model.width": 8, "optimizer.learning_rate": 0.01, "augment.color": 0}
    folders = tmp_path / "teacher", tmp_path / "student"
    agreement = cosda_jax.distill(*folders, target=tmp_path / "target", **TINY | more)
    assert min(agreement["iou"].values()) > 65  # a guess scores 33
    student = store.read_network(tmp_path / "student").spec
    assert {key: getattr(student, key) for key in reading} == reading
    assert (student.scale, student.input_size) == (1, (32, 32))
