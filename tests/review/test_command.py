"""`cosda review` through files."""

import json
import shutil

import numpy as np
import pytest
import tifffile
from PIL import Image

import cosda_jax
from cosda_jax.answers.journal import Spot
from cosda_jax.demo import scenes
from cosda_jax.review import frame, target, teacher
from cosda_jax.review.reviewed_run import open_run
from cosda_jax.review.session import Session
from cosda_jax.review.spot_windows import SpotWindows
from cosda_jax.weights import store
from tests.helpers import ROOT, assert_same_state, noise, save_map, save_picture
from tests.review.conftest import Review, fill_in, retarget, rows_of, write_rows


def true_miou(cosda, checkpoint, labelled):
    path = checkpoint / "true.json"
    cosda("evaluate", "--checkpoint", checkpoint, "--data", labelled, "--json", path).succeeded()
    return json.loads(path.read_text())["miou"]


def stored(workdir):
    folders = workdir / "checkpoints", workdir / "control"
    return {p: p.read_bytes() for folder in folders for p in folder.rglob("*") if p.is_file()}


@pytest.mark.slow
def test_the_whole_loop(review, cosda, workdir, truth, labelled_target, monkeypatch):
    monkeypatch.setattr(teacher, "STEPS", 80)
    before = stored(workdir)
    checks = review.ask("check", 1500)
    assert list(rows_of(checks)[0]) == ["image", "x", "y", "class"]
    checked = review.results("--answers", fill_in(checks, truth))
    assert list(checked["foreground_iou"]) == ["control", "adapted"]
    assert not (workdir / "taught").exists()

    result = review.results("--answers", fill_in(review.ask("teach", 100), truth))
    assert result["answers"] == {"check": 1500, "cant_tell": 0, "teach": 100}
    assert stored(workdir) == before and result["gain"] == checked["gain"]
    folders = {"control": workdir / "control", "adapted": workdir, "taught": workdir / "taught"}
    true = {name: true_miou(cosda, folder, labelled_target) for name, folder in folders.items()}
    shares = np.bincount(np.ravel(list(truth.values()))) / (5 * 64 * 40 / 100)
    pairs = [(result["foreground_iou"][name], value) for name, value in true.items()]
    pairs += zip(result["area_share"].values(), shares, strict=True)
    for (low, middle, high), value in [*pairs, (result["gain"], true["adapted"] - true["control"])]:
        # One 90% interval in ten misses, so each gets twice its reach.
        assert abs(middle - value) < max(high - low, 1) < 15
    assert true["taught"] > true["adapted"] + 5 and result["use"] == "taught"


def test_checks_never_teach_and_other_rows_never_score(review, cosda, workdir, truth, tmp_path):
    other = Review(cosda, shutil.copytree(workdir, tmp_path / "other/run"))
    checks = fill_in(review.ask("check", 30), truth)
    checked = review.results("--answers", checks)
    own = write_rows(tmp_path / "own.csv", [("0000.png", 1, 1, "car"), ("0003", 63, 39, "sky")])
    assert "2 were not asked for" in review("--answers", own).succeeded().out
    result = review.results()
    assert result["iou"]["adapted"] == checked["iou"]["adapted"]
    assert other.results("--answers", own)["foreground_iou"] == {}
    assert_same_state(workdir / "taught", other.workdir / "taught")

    journal = (workdir / "review/answers.jsonl").read_bytes()
    assert review.results("--answers", checks) == review.results("--answers", own) == result
    assert (workdir / "review/answers.jsonl").read_bytes() == journal
    assert [folder.name for folder in store.step_folders(workdir / "taught")] == ["00000001"]


def test_empty_rows_are_cant_tell_and_erase_nothing(review, truth, tmp_path):
    blank = shutil.copy(checks := review.ask("check", 10), tmp_path / "blank.csv")
    result = review.results("--answers", blank)
    assert result["answers"]["cant_tell"] == 10 and "More answers are needed" in result["advice"]
    review("--answers", fill_in(checks, truth)).succeeded()
    assert review.results("--answers", blank)["answers"]["cant_tell"] == 0
    assert not any(row in rows_of(blank) for row in rows_of(review.ask("check", 10)))


def test_it_starts_from_the_control_if_the_answers_favour_it(review, workdir, streets):
    control = cosda_jax.load(workdir / "control")
    said = {path.name: control.predict(Image.open(path)) for path in streets.glob("target/*/*")}
    (folder,) = store.step_folders(workdir)[-1:]
    spoilt = store.read(folder)
    arrays = {n: np.roll(x, 1, -1) if ".coarse." in n else x for n, x in spoilt.arrays.items()}
    shutil.rmtree(folder)
    store.save(folder, store.Checkpoint(spoilt.spec, arrays, spoilt.step))
    result = review.results("--answers", fill_in(review.ask("check", 100), said))
    assert result["use"] == "control" and result["advice"].startswith("Adapting was a loss.")
    assert (
        review.results("--answers", fill_in(review.ask("teach", 40), said))["taught_from"]
        == "control"
    )


def test_masks_teach_and_their_images_are_not_scored(
    review, workdir, truth, labelled_target, streets, tmp_path
):
    masks = shutil.copytree(
        labelled_target, tmp_path / "masks", ignore=shutil.ignore_patterns("000[1-4]*")
    )
    review("--answers", checks := fill_in(review.ask("check", 40), truth)).succeeded()
    review("--labelled-target", masks).failed_with("also in --val")  # by its name
    config = workdir / "config.json"
    config.write_text(config.read_text().replace(str(streets / "val"), "/gone"))
    result = review.results("--labelled-target", masks)
    on_masks = sum(row["image"] == "0000.png" for row in rows_of(checks))
    assert result["answers"]["cant_tell"] == on_masks > 0 and "taught" in result["iou"]
    save_picture(masks / "labels/0000.png", truth["0000.png"][::-1])
    assert "by 1 masks" in review("--labelled-target", masks).succeeded().out


def test_any_run_can_be_checked_but_only_auto_taught(cosda, run, truth, tmp_path):
    review = Review(cosda, run)
    result = review.results("--answers", fill_in(review.ask("check", 30), truth))
    assert list(result["foreground_iou"]) == ["adapted"] and "gain" not in result
    review("--ask", "teach", "--out", tmp_path / "q.csv").failed_with("--config auto")
    assert not (tmp_path / "q.csv").exists()


@pytest.mark.parametrize(
    ("arguments", "phrase"),
    [
        ("--ask check", "--out"),
        ("--count 5", "go with --ask"),
        ("--ask check --out q.csv --count 0", "--count must"),
        ("--port 70000", "--port must"),
        ("--answers gone.csv", "no file gone.csv"),
        ("--ask check --out run/config.json", "exists"),
        ("--workdir . --json r.json", "holds no run"),
    ],
)
def test_mistakes_in_the_arguments(review, tmp_path, monkeypatch, arguments, phrase):
    monkeypatch.chdir(tmp_path)
    review(*arguments.split()).failed_with(phrase)


def test_a_target_that_is_gone_is_named(review, workdir, tmp_path):
    retarget(workdir, tmp_path / "gone")
    review("--learn").failed_with("data.target", "config.json")


def test_scenes_maps_stacks_and_turned_photos(review, workdir, tmp_path, monkeypatch):
    monkeypatch.setattr(target, "_LARGEST_WHOLE", 5000)
    monkeypatch.setattr(frame, "_MOST_REGIONS", 15)
    folder, scene = tmp_path / "odd", noise(90, 200, 3).clip(1)
    scene[:, :80] = 0
    save_map(folder / "=map.tif", scene, nodata=0)
    tifffile.imwrite(folder / "stack.tif", noise(2, 30, 50), photometric="minisblack")
    save_picture(folder / "tief ü.png", noise(40, 64).astype(np.uint16) * 200)
    (exif := Image.Exif())[0x0112] = 6
    save_picture(folder / "turned.jpg", noise(20, 100, 3), exif=exif)
    retarget(workdir, folder)
    sizes = {"'=map.tif": (200, 90), "tief ü.png": (64, 40), "turned.jpg": (20, 100)}
    sizes |= {f"stack_page000{page}": (50, 30) for page in (1, 2)}
    for purpose in ("check", "teach"):
        rows = [
            (row["image"], int(row["x"]), int(row["y"]))
            for row in rows_of(review.ask(purpose, 150))
        ]
        assert {name for name, _, _ in rows} == sizes.keys()
        assert all(x < sizes[name][0] and y < sizes[name][1] for name, x, y in rows)
        assert min(x for name, x, _ in rows if "map" in name) >= 80
        result = review.results(
            "--answers", write_rows(tmp_path / "a.csv", [(*own, "sky") for own in rows])
        )
    assert result["answers"] == {"check": 150, "cant_tell": 0, "teach": 150}

    session = Session(open_run(workdir))
    assert session.frame.population.coverage == pytest.approx(7 / 10)
    tiles = SpotWindows(session.run.target, session.run.base.encoder)
    for spot in (Spot("=map.tif", 199, 89), Spot("turned.jpg", 3, 77)):
        window, row, column = tiles.locate(spot)
        assert tiles.spot_at(window, row, column) == spot
        pixel = session.run.target.read(spot.image).image.getpixel(spot[1:])
        assert tuple(tiles[window].pixels[row, column]) == pixel


def stored_review(streets, folder, version):
    run = shutil.copytree(ROOT / "tests/fixtures/format3_auto/run", folder / "run")
    shutil.copytree(ROOT / f"tests/fixtures/review{version}", run / "review")
    retarget(run, streets / "target")
    return run


@pytest.mark.parametrize(("version", "teaching"), [(1, 5), (2, 6)])
def test_a_stored_review_of_a_stored_run_opens_whole(
    cosda, own_streets, tmp_path, version, teaching
):
    review = Review(cosda, run := stored_review(own_streets, tmp_path, version))
    result = review.results()
    assert result["answers"] == {"check": 30, "cant_tell": 1, "teach": teaching}
    assert list(result["foreground_iou"]) == ["control", "adapted", "taught"]
    assert cosda_jax.load(run / "taught").class_names == scenes.NAMES
    assert json.loads((run / "taught/taught.json").read_text())["strokes"] == version - 1
    assert len(rows_of(review.ask("check", 5))) == 5
    # That run was stopped, so its control has had fewer steps than its other model.
    assert "gain" not in result and "only 4 of its 10 steps" in result["notes"][-1]

    save_picture(own_streets / "target/images/0003.png", noise(40, 64, 3))
    assert review.results()["answers"] == {"check": 27, "cant_tell": 0, "teach": teaching - 2}
