"""The same `predict` command goes on, and its files come out as from one run."""

import errno
import json
import os
from pathlib import Path

import nibabel
import numpy as np
import pytest
import tifffile
from PIL import Image

from cosda_jax import files
from cosda_jax.data.pictures.files import location
from cosda_jax.outputs import predict
from tests.helpers import noise, save_picture
from tests.outputs.test_overwriting import KEPT, contents, correct

TABLES = "--measure=out/sizes.csv", "--objects=out/objects.csv"


def image(path, seed=0):
    return save_picture(Path(path), 1 + noise(6, 8, high=3, seed=seed).repeat(3, 0).repeat(3, 1))


def visible(folder="out"):
    return {str(p.relative_to(folder)): own for p, own in contents(folder, "[!.]*").items()}


@pytest.fixture
def read(monkeypatch):
    """The names of the images that were read since it was last called."""
    seen, read_photo = [], predict.read_photo

    def spy(file, *more):
        seen.append(location(file))
        return read_photo(file, *more)

    monkeypatch.setattr(predict, "read_photo", spy)
    return lambda: sorted(seen.pop() for _ in range(len(seen)))


@pytest.mark.parametrize("inputs", ["in", "in/day1 in/day2", "in/day1/0001.png in/day2/0001.png"])
def test_subfolders_are_mirrored(predicting, measured, inputs):
    paths = [image(f"in/day{day}/0001.png", day) for day in (1, 2)]
    rows = measured(*inputs.split(), "--format=train-ids")
    assert [row["image"] for row in rows[::3]] == ["day1/0001.png", "day2/0001.png"]
    for path in paths:
        written = Image.open("out" / path.relative_to("in"))
        np.testing.assert_array_equal(written, np.asarray(Image.open(path)) - 1)


def test_a_sets_folder_of_images_is_not_mirrored(predicting):
    image("set/images/a.png"), image("set/images/day/a.png")
    predicting("set", "--out=out").succeeded()
    assert sorted(visible()) == ["a.png", "day/a.png"]


def test_cases_of_one_name_stay_apart(predicting):
    for day in (1, 2):
        Path(f"in/{day}").mkdir(parents=True)
        nibabel.Nifti1Image(noise(9, 9, 2), np.eye(4)).to_filename(f"in/{day}/case_0000.nii")
    predicting("in", "--out=out", "--format=values").succeeded()
    assert sorted(visible()) == ["1/case.nii", "2/case.nii"]


@pytest.mark.parametrize("form", ["overlay", "probabilities", "coco"])
def test_only_new_changed_and_missing_images_are_predicted(predicting, read, form):
    command = "in", "--out=out", f"--format={form}", *TABLES
    image("in/a.png"), image("in/b.png", 1), image("in/sub/c.png", 2)
    predicting(*command).succeeded(), read()
    predicting(*command).succeeded()
    assert read() == []
    times = os.stat("in/a.png")
    image("in/a.png", 3), image("in/aa.png", 4)
    os.utime("in/a.png", ns=(times.st_atime_ns, times.st_mtime_ns))
    os.utime("in/b.png", (1, 1))
    lost = ["in/sub/c.png" for path in Path("out").glob("sub/*") if not path.unlink()]
    predicting(*command).succeeded()
    assert read() == ["in/a.png", "in/aa.png", *lost]
    os.rename("out", "resumed")
    predicting(*command).succeeded()
    assert visible("resumed") == visible()


@pytest.mark.parametrize("writes", range(8))
def test_it_goes_on_after_a_full_disk(predicting, read, monkeypatch, writes):
    """The disk fills at each write in turn, and leaves half a line of the kept classes."""
    command = "in", "--out=out", "--format=train-ids", *TABLES
    image("in/a.png"), image("in/b.png", 1)
    stack = 1 + noise(2, 9, 9, high=3)
    tifffile.imwrite("in/v.tif", stack, imagej=True, metadata={"axes": "ZYX"})
    predicting(*command).succeeded()
    os.rename("out", "whole")
    left = iter(range(writes))

    def flush(path):
        if path.is_file() and next(left, None) is None:
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as full:
        full.setattr(files, "_flush", flush)
        predicting(*command).failed_with("No space left", "run the same command again")
    for kept in Path("out").glob(".*.cosda-classes"):
        kept.write_bytes(kept.read_bytes()[:-9])
    read(), predicting(*command).succeeded()
    assert len(read()) <= max(4 - writes, 0) + 1
    assert visible() == visible("whole")


def test_a_table_can_be_added_without_touching_the_pictures(predicting):
    command = image("in/a.png"), "--out=out"
    predicting(*command).succeeded()
    before = os.stat("out/a.png").st_ino
    assert "Wrote 0 " in predicting(*command, *TABLES).succeeded().out
    assert os.stat("out/a.png").st_ino == before and visible()["sizes.csv"].count(b"a.png") == 3


def test_the_work_of_other_commands_needs_overwrite(predicting):
    image("day1/a.png"), image("day1/b.png", 1), image("day2/a.png", 2)
    predicting("day1", "--out=out", *TABLES).succeeded()
    before = contents("out")
    for other in (
        ("day2", "--out=out"),
        ("day2", "--out=elsewhere", *TABLES),
        ("day1/a.png", "--out=out", *TABLES),  # whose table would lose the rows of b.png
        ("day1", "--out=out", "--format=color"),
        ("day1", "--out=out", "--pixel-size=1mm"),
        ("day1", "--out=out", *TABLES, "--split-touching"),
    ):
        predicting(*other).failed_with("pass --overwrite")
    assert contents("out") == before
    predicting("day1/a.png", "--out=out", *TABLES, "--overwrite").succeeded()
    predicting("day1/a.png", "--out=out", *TABLES).succeeded()
    assert b"b.png" not in visible()["sizes.csv"]


@pytest.mark.parametrize("form", ["overlay", "coco"])
def test_each_table_answers_for_its_own_rows(predicting, form):
    image("day1/a.png"), image("day2/b.png", 1)
    objects = f"--format={form}", "--objects=objects.csv"
    other = f"--format={form}", "--out=two", "--measure=sizes.csv"
    predicting("day1", "--out=one", *objects).succeeded()
    before = Path("objects.csv").read_bytes()
    predicting("day2", *other).succeeded()
    predicting("day2", *other, *objects).failed_with("objects.csv", "pass --overwrite")
    assert Path("objects.csv").read_bytes() == before
    predicting("day1", "day2", *other, *objects).succeeded()
    assert (after := Path("objects.csv").read_bytes()).startswith(before) and b"b.png" in after


def test_the_rows_of_a_copy_are_not_lost(predicting):
    image("in/a.png"), image("in/copy.png")
    predicting("in", "--out=out", *TABLES).succeeded()
    predicting("in/a.png", "--out=out", *TABLES).failed_with("sizes.csv", "pass --overwrite")
    image("in/new.png", 1)
    predicting("in/a.png", "in/new.png", "--out=out", *TABLES).failed_with("sizes.csv")


def test_other_weights_are_another_model(cosda, finished_run, streets, tmp_path):
    first, last = sorted((finished_run / "checkpoints").iterdir())[-2:]
    command = "predict", streets / "val/images/0000.png", "--out", tmp_path, "--checkpoint"
    cosda(*command, last).succeeded()
    assert "Wrote 0 " in cosda(*command, finished_run).succeeded().out
    cosda(*command, first).failed_with("another model")


@pytest.mark.parametrize("out", ["in", "in/predicted"])
def test_corrections_stay_and_outputs_are_no_inputs(predicting, out):
    for name in "ab":
        image(f"in/{name}.bmp")
    command = "in", f"--out={out}", "--format=train-ids"
    predicting(*command).succeeded()
    correct(Path(out, "a.png"))
    image("in/a.bmp", 5), image("in/c.bmp", 6)
    edited = Path(out, "a.png").read_bytes()
    result = predicting(*command).succeeded()
    assert "Wrote 1 " in result.out and "a.png. Any measurements" in result.err
    predicting(*command, "--overwrite").failed_with(KEPT)
    assert Path(out, "a.png").read_bytes() == edited
    assert sorted(Path("in").rglob("*.png")) == [Path(out, f"{name}.png") for name in "abc"]


def test_it_goes_on_when_every_file_was_corrected(predicting):
    command = image("five/a.png").parent, "--out=five", "--format=labelme"
    predicting(*command).succeeded()
    content = json.loads(Path("five/a.json").read_text()) | {"shapes": []}
    Path("five/a.json").write_text(json.dumps(content, indent=2))
    image("five/b.png")
    assert "Wrote 1 " in predicting(*command).succeeded().out
    assert json.loads(Path("five/a.json").read_text()) == content
