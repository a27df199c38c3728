"""Stored predictions are scored as they were meant, and never pass for labels."""

import json
import shutil
from pathlib import Path

import nibabel
import numpy as np
import pytest
from PIL import Image

from cosda_jax import stamps
from cosda_jax.classes import CITYSCAPES
from cosda_jax.outputs.containers import stamped
from tests.data.forms.writers import save
from tests.helpers import noise, save_map, save_picture, train_arguments
from tests.outputs.test_containers import coloured

LABEL = (
    noise(4, 6, high=2).repeat(5, 0).repeat(5, 1)
)  # as the values 1 and 2, which are indices too


@pytest.fixture
def evaluate(cosda, predicting):
    save(Path("classes.csv"), "value,name\n1,background\n2,crop\n3,weed\n")
    return lambda *more: cosda(
        "evaluate", "--predictions=out", "--data=set", "--classes=classes.csv",
        "--json=scores.json", "--overwrite", *more,
    )  # fmt: skip


def miou(result):
    result.succeeded()
    return json.loads(Path("scores.json").read_text())["miou"]


def test_the_last_release_marked_plain_indices_as_values_too(evaluate):
    save(Path("classes.csv"), "background\ncrop\n")
    save_picture(Path("set/images/a.png"), noise(20, 30, 3))
    save_picture(Path("set/labels/a.png"), LABEL)
    Path("out").mkdir()
    Image.fromarray(LABEL).save("out/a.png", pnginfo=stamped(LABEL, stamps.VALUES))
    assert miou(evaluate()) == 100


def save_as(kind, stem, pixels, is_image=False):
    Path(stem).parent.mkdir(parents=True, exist_ok=True)
    if kind.startswith(".nii"):
        voxels = np.dstack([pixels] * 2)
        volume = nibabel.Nifti1Image(coloured(voxels - 1) if is_image else voxels, np.eye(4))
        volume.to_filename(stem + kind)
    else:
        (save_map if kind == ".tif" else save_picture)(Path(stem + kind), pixels)


@pytest.mark.parametrize("kind", [".png", ".tif", ".nii", ".nii.gz"])
@pytest.mark.parametrize("form", ["values", "train-ids"])
def test_our_own_files_say_how_they_are_read(predicting, evaluate, kind, form):
    save_as(kind, "set/images/a", LABEL * 0 + 2, is_image=True)  # crop: the index 1, the value 2
    save_as(kind, "set/labels/a", LABEL + 1)
    predicting("set/images", f"--format={form}", "--out=out").succeeded()
    assert miou(evaluate()) == pytest.approx(50 * LABEL.mean())


def test_the_truth_never_decides_how_another_tools_files_are_read(evaluate):
    for name in "ab":
        save_picture(Path(f"set/images/{name}.png"), LABEL)
        save_picture(Path(f"set/labels/{name}.png"), LABEL + 1)
        save_picture(Path(f"out/{name}.png"), LABEL + 1)
    evaluate().failed_with("--predictions-hold indices", "--predictions-hold values")
    assert miou(evaluate("--predictions-hold=indices")) == 0
    assert miou(evaluate("--predictions-hold=values")) == 100
    for corner, reading in {0: "class indices", 3: "values"}.items():  # which only one can hold
        save_picture(
            Path("out/b.png"), np.pad(LABEL[1:] + 1, ((1, 0), (0, 0)), constant_values=corner)
        )
        assert f"Predictions are read as {reading}" in evaluate().succeeded().err
    save(Path("names.txt"), "background\ncrop\nweed")
    assert miou(evaluate("--classes=names.txt", "--val-classes=classes.csv")) > 60


def test_values_without_their_classes_file_and_mixed_formats_are_refused(predicting, evaluate):
    for name in "ab":
        save_picture(Path(f"set/images/{name}.png"), LABEL + 1)
        save_picture(Path(f"set/labels/{name}.png"), LABEL)
    names = save(Path("names.txt"), "background\ncrop\nweed")
    predicting("set/images", "--format=values", "--out=out").succeeded()
    evaluate("--classes", names).failed_with("hold the values of a classes file")
    predicting("set/images/a.png", "--format=train-ids", "--out=out", "--overwrite").succeeded()
    evaluate("--classes", names).failed_with("different --format")


def test_low_label_ids_are_not_taken_for_indices(predicting, evaluate):
    save(Path("classes.csv"), "name\n" + "\n".join(CITYSCAPES.names))
    save_picture(Path("set/images/a.png"), LABEL + 1)  # road and sidewalk, whose ids are 7 and 8
    save_picture(Path("set/labels/a.png"), LABEL)
    predicting("set/images", "--format=label-ids", "--out=out").succeeded()
    assert miou(evaluate()) == 100


@pytest.mark.parametrize(
    ("form", "kind"),
    [
        ("values", ".png"),
        ("values", ".tif"),
        ("values", ".nii.gz"),
        ("labelme", ".png"),
        ("coco", ".png"),
    ],
)
def test_labels_that_are_all_unchanged_predictions_are_refused(predicting, evaluate, form, kind):
    for name in "ab":
        save_as(kind, f"set/images/{name}", LABEL + 1, is_image=True)
    predicting("set/images", f"--format={form}", "--out=set/labels").succeeded()
    predicting("set/images", "--format=values", "--out=out").succeeded()
    evaluate().failed_with("unchanged predictions")
    if form == "values":
        save_as(kind, "set/labels/b", 2 - LABEL)
        assert "are predictions, unchanged" in evaluate().succeeded().err


def test_a_class_that_no_label_has_is_named_and_counted_only_if_predicted(evaluate):
    save_picture(Path("set/images/a.png"), LABEL)
    save_picture(Path("set/labels/a.png"), LABEL + 1)
    save_picture(Path("out/a.png"), stray := LABEL.copy())
    assert "mIoU (2 classes)" in (out := evaluate().succeeded().out) and "absent" not in out
    stray[0, 0] = 2
    save_picture(Path("out/a.png"), stray)
    assert "mIoU (3 classes)" in (out := evaluate().succeeded().out) and "weed (1)" in out


@pytest.mark.parametrize(
    ("case", "folder", "phrases"),
    [
        ("misreads/class-absent-from-val", "clean", ["mIoU (2 classes) 99.14", "mIoU 98.43"]),
        ("misreads/class-absent-from-val", "stray", ["rust (1)", "mIoU 49.21"]),
        (
            "misreads/only-empty-masks",
            "predictions",
            ["accuracy 99.39", "crack 0.00", "false alarms"],
        ),
    ],
)
def test_reported_misreads(cosda, shared, monkeypatch, case, folder, phrases):
    monkeypatch.chdir(shared / case)
    result = cosda("evaluate", "--predictions", folder, "--data=data", "--classes=classes.txt")
    printed = " ".join((result.succeeded().out + result.err).split())
    assert [phrase for phrase in phrases if phrase not in printed] == []


def test_only_our_own_predictions_may_have_other_proportions(evaluate):
    save_picture(Path("set/images/a.png"), LABEL)
    save_picture(Path("set/labels/a.png"), LABEL + 1)
    save_picture(Path("out/a.png"), LABEL[::5, ::5])
    assert miou(evaluate()) == 100
    for other in (LABEL.T, wide := LABEL.repeat(2, 1)):
        save_picture(Path("out/a.png"), other)
        evaluate().failed_with("out/a.png", "proportions")
    save_picture(Path("out/a.png"), wide, pnginfo=stamped(wide, stamps.INDICES))
    assert miou(evaluate()) == 100


def test_reported_padded_predictions_are_refused(cosda, shared, monkeypatch):
    monkeypatch.chdir(shared / "misreads/padded-or-cropped-masks")
    command = "evaluate", "--predictions=predictions", "--data=data", "--classes=classes.txt"
    cosda(*command).failed_with("128x128", "proportions")


def test_a_run_is_not_validated_on_predictions(cosda, finished_run, own_streets, tmp_path):
    shutil.rmtree(labels := own_streets / "val/labels")
    images, run = own_streets / "val/images", ("--checkpoint", finished_run)
    cosda("predict", *run, images, "--format=train-ids", "--out", labels).succeeded()
    cosda("evaluate", *run, "--data", own_streets / "val").failed_with("unchanged predictions")
    cosda(*train_arguments(own_streets, tmp_path / "run")).failed_with("unchanged predictions")
    assert not list(tmp_path.glob("run/checkpoints/*"))
