"""A review whose answers, images or folders change behind its back."""

import io
import json
import shutil

import numpy as np
import pytest
from PIL import Image

import cosda_jax
from cosda_jax.answers.contents import content_of, find_content
from cosda_jax.answers.journal import Journal, Spot
from cosda_jax.demo import scenes
from cosda_jax.errors import CosdaError
from cosda_jax.review import target
from cosda_jax.review.reviewed_run import open_run
from cosda_jax.review.session import Session
from cosda_jax.weights import store
from tests.helpers import auto_arguments, noise, save_picture
from tests.review.conftest import Review, fill_in, retarget, rows_of, write_rows

OWN = [("0000.png", 1, 1, "car"), ("0003.png", 9, 9, "sky")]


@pytest.mark.parametrize("format_1", [False, True])
def test_a_stale_taught_model_is_refused_until_it_has_learnt(
    review, cosda, workdir, truth, streets, tmp_path, format_1
):
    review("--answers", write_rows(tmp_path / "own.csv", OWN)).succeeded()
    if format_1:
        note = json.loads((path := workdir / "taught/taught.json").read_text())
        path.write_text(json.dumps({key: own for key, own in note.items() if key != "lessons"}))
    review("--answers", fill_in(review.ask("check", 5), truth)).succeeded()
    assert store.read_network(workdir / "taught").step == 1  # checks leave it up to date

    Journal(workdir / "review/answers.jsonl", scenes.NAMES).undo(Spot("0000.png", 1, 1))
    predict = "predict", streets / "target/images", "--out", tmp_path / "out", "--checkpoint"
    for path in (workdir / "taught", *store.step_folders(workdir / "taught")):
        cosda(*predict, path).failed_with("latest answers", f"--workdir {workdir} --learn")
    with pytest.raises(CosdaError, match="latest answers"):
        cosda_jax.load(workdir / "taught")
    assert "taught by 1 answers" in review("--learn").succeeded().out
    cosda(*predict, workdir / "taught").succeeded()


@pytest.mark.parametrize(
    "change",
    ["replace", *(pytest.param(own, marks=pytest.mark.slow) for own in ("delete", "damage"))],
)
def test_answers_leave_with_their_image_and_come_back_with_it(
    review, workdir, own_streets, truth, tmp_path, change
):
    retarget(workdir, own_streets / "target")
    review("--answers", checks := fill_in(review.ask("check", 30), truth)).succeeded()
    whole = review.results("--answers", own := write_rows(tmp_path / "own.csv", OWN))
    taught = shutil.copytree(workdir / "taught", tmp_path / "taught")
    lost = sum(row["image"] == "0000.png" for row in rows_of(checks))
    away = (path := own_streets / "target/images/0000.png").rename(tmp_path / "away.png")
    if change == "replace":
        Image.open(away).transpose(Image.Transpose.FLIP_LEFT_RIGHT).save(path)
    if change == "damage":
        path.write_bytes(away.read_bytes()[:200])

    for given in (own, checks):  # a file that is given again must not teach the new image
        result = review.results("--answers", given, "--skip-bad-files")
        assert result["answers"] == {"check": 30 - lost, "cant_tell": 0, "teach": 1}
    assert result["notes"][0].startswith(f"{lost + 1} answers are set aside") and lost
    assert "0000.png" not in {row["image"] for row in rows_of(review.ask("check", 50))}
    if change == "replace":
        new = write_rows(tmp_path / "new.csv", [("0000.png", 5, 5, "road")])
        assert review.results("--answers", new)["answers"]["teach"] == 2

    away.replace(path)
    back = review.results()
    assert (back["answers"], back["iou"]) == (whole["answers"], whole["iou"])
    weights = (store.read_network(own).arrays for own in (workdir / "taught", taught))
    np.testing.assert_equal(*weights)


def test_a_whole_new_target_keeps_the_taught_model(review, workdir, own_streets, truth, tmp_path):
    retarget(workdir, own_streets / "target")
    review("--answers", fill_in(review.ask("check", 10), truth)).succeeded()
    review("--answers", write_rows(tmp_path / "own.csv", OWN)).succeeded()
    for seed, path in enumerate(own_streets.glob("target/images/*")):
        save_picture(path, noise(30, 50, 3, seed=seed))
    assert review.results()["foreground_iou"] == {} and store.read_network(workdir / "taught")
    review("--ask", "check", "--out", tmp_path / "q.csv").failed_with("start the checks again")


def test_an_image_that_changes_during_a_sitting_is_refused(workdir, own_streets, monkeypatch):
    monkeypatch.setattr(target, "_HELD_PIXELS", 1)
    retarget(workdir, own_streets / "target")
    images = Session(open_run(workdir)).run.target
    images.read("0000.png"), images.read("0001.png")
    save_picture(own_streets / "target/images/0000.png", noise(40, 64, 3))
    with pytest.raises(CosdaError, match="has changed"):
        images.read("0000.png")


def test_saving_again_keeps_an_images_content_and_editing_does_not(tmp_path):
    scenes.write_scenes(tmp_path, 8, (256, 160), dusk=True, seed=0, labels=False)
    images = list(map(Image.open, sorted(tmp_path.glob("images/*"))))
    known = list(map(content_of, images))
    for index, image in enumerate(images):
        image.save(file := io.BytesIO(), "JPEG", quality=85)
        assert find_content(content_of(Image.open(file)), known) == index
    images[0].paste("white", (0, 0, 8, 8))
    for edited in (images[0], images[1].resize((128, 80))):
        assert find_content(content_of(edited), known) is None


def test_deleting_the_frame_starts_the_checks_again(review, workdir, truth):
    result = review.results("--answers", fill_in(review.ask("check", 30), truth))
    means = {name: own[1] for name, own in result["foreground_iou"].items()}
    assert result["gain"][1] == pytest.approx(means["adapted"] - means["control"])
    (workdir / "review/frame.npz").unlink()
    result = review.results()
    assert result["answers"]["check"] == 0 and "30 checks came from" in result["notes"][0]


def test_images_with_masks_stay_out_of_the_estimates_after_their_folder_has_moved(
    cosda, streets, encoder_file, labelled_target, truth, tmp_path
):
    for part in ("images", "labels"):  # under another name than in the target
        save_picture(
            tmp_path / f"few/{part}/mine.png", Image.open(labelled_target / part / "0002.png")
        )
    review = Review(cosda, run := tmp_path / "run")
    more = "--labelled-target", tmp_path / "few", "--config.auto.rounds=0", "--config.steps=2"
    cosda(*auto_arguments(streets, encoder_file, run, *more)).succeeded()
    (tmp_path / "few").rename(tmp_path / "moved")
    result = review.results("--answers", checks := fill_in(review.ask("check", 30), truth))
    on_masks = sum(row["image"] == "0002.png" for row in rows_of(checks))
    assert result["answers"]["cant_tell"] == on_masks > 0

    record = json.loads((run / "run.json").read_text())
    del record["labelled target"]  # as in a stored run that has no such record
    (run / "run.json").write_text(json.dumps(record))
    review("--learn").failed_with("put the folder back")
    (tmp_path / "moved").rename(tmp_path / "few")
    assert review.results()["answers"] == result["answers"]


def test_masks_move_with_their_project(cosda, auto_run, streets, labelled_target, tmp_path):
    old, new = tmp_path / "old", tmp_path / "new"
    retarget(
        shutil.copytree(auto_run, old / "run"), shutil.copytree(streets / "target", old / "target")
    )
    for part in ("images", "labels"):
        save_picture(old / f"few/{part}/mine.png", Image.open(labelled_target / part / "0002.png"))
    Review(cosda, old / "run")("--labelled-target", old / "few").succeeded()
    review = Review(cosda, old.rename(new) / "run")
    out = review("--answers", write_rows(new / "own.csv", OWN)).succeeded().out
    assert "taught by 2 answers and 1 masks" in out
