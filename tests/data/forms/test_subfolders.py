"""Images of one stem in different subfolders are different images."""

import itertools
import json
import shutil

import numpy as np
import pytest

from cosda_jax.classes import Classes
from cosda_jax.data.sets.dataset import read_example
from cosda_jax.data.sets.opening import with_predictions
from cosda_jax.errors import CosdaError
from cosda_jax.review.target import _shown_name
from tests.data.forms import writers
from tests.data.forms.writers import PHOTO, labels_of, opened, painted, rectangle, save
from tests.helpers import save_picture

BOXES = {"day1": (1, 4, 3, 12, 9), "day2": (1, 20, 10, 30, 20)}
EXPECTED = {f"{day}/a": painted(box) for day, box in BOXES.items()}
TWO = Classes(("background", "crop"))


def write(root, image, label):
    for day, box in BOXES.items():
        save_picture(root / image.format(day), PHOTO)
        save_picture(root / label.format(day), painted(box))


@pytest.mark.parametrize(
    ("kind", "image", "label"),
    [
        ("", "images/{}/a.jpg", "labels/{}/a.png"),
        ("", "images/{}/a.jpg", "masks/{}/a_mask.png"),
        ("", "images/{}/a.jpg", "masks/crop/{}/a.png"),
        ("", "{}/a.jpg", "{}/a_mask.png"),
        ("", "{}/a.jpg", "masks/{}/a.png"),
        ("folder/train:", "train/{}/images/a.jpg", "train/{}/masks/a.png"),
    ],
)
def test_labels_mirror_the_subfolders(tmp_path, kind, image, label):
    write(root := tmp_path / "day2", image, label)  # the folder above must not decide
    np.testing.assert_equal(labels_of(f"{kind}{root}", TWO), EXPECTED)
    target = opened(f"{kind}{root}", labels="unread")
    assert ([sample.name for sample in target.samples], target.problems) == (list(EXPECTED), [])


def test_yolo_labels_are_those_beside_the_images_and_no_other_copy(tmp_path):
    writers.yolo(tmp_path, [rectangle(*BOXES["day1"])])
    save(tmp_path / "backup/labels/a.txt", "")
    assert opened(tmp_path).samples[0].label == str(tmp_path / "labels/a.txt")


@pytest.mark.parametrize("form", ["labelme", "yolo"])
def test_shapes_mirror_the_subfolders(tmp_path, form):
    expected = {}
    for day, box in BOXES.items():
        file = writers.WRITERS[form](own := tmp_path / day, [rectangle(*box)])
        expected[f"{day}/a"] = writers.label_of(own)
        save_picture(tmp_path / f"set/images/{day}/a.png", PHOTO)
        save(tmp_path / "set/labels" / day / file.name, file.read_text())
    save(tmp_path / "set/data.yaml", "names: [wéed, crop]")
    np.testing.assert_equal(labels_of(tmp_path / "set"), expected)

    shutil.rmtree(tmp_path / "set/labels/day2")
    (tmp_path / "set/labels/day1").rename(tmp_path / "set/labels/monday")
    with pytest.raises(CosdaError, match="same subfolders as the images"):
        opened(tmp_path / "set")


def test_a_label_is_never_taken_from_another_subfolder(tmp_path):
    write(tmp_path, "images/{}/a.jpg", "labels/{}/a.png")
    save_picture(tmp_path / "images/day1/b.jpg", PHOTO)
    (tmp_path / "labels/day2/a.png").rename(tmp_path / "labels/day2/b.png")
    dataset = opened(tmp_path)
    assert [sample.name for sample in dataset.samples] == ["day1/a"]
    assert "day1/b.jpg has no label" in dataset.problems[0]
    assert "day2/a.jpg has no label" in dataset.problems[1]


def test_a_list_names_the_subfolder(tmp_path):
    write(tmp_path, "images/{}/a.jpg", "labels/{}/a.png")
    save(tmp_path / "val.txt", "images/day2/a.jpg")
    np.testing.assert_equal(labels_of(f"folder/val:{tmp_path}"), {"a": EXPECTED["day2/a"]})
    save(tmp_path / "val.txt", "day1/a\na")
    assert "'a', which is no image, or several" in opened(f"folder/val:{tmp_path}").problems[0]


def test_predictions_mirror_the_subfolders(tmp_path):
    write(tmp_path, "set/images/{}/a.jpg", "out/{}/a.png")
    save_picture(tmp_path / "set/images/a.jpg", PHOTO)
    save_picture(tmp_path / "out/a.png", painted())
    paired = with_predictions(opened(tmp_path / "set", labels="unread"), tmp_path / "out")
    found = {name: label for name, _, label, _ in (read_example(paired, i) for i in range(3))}
    np.testing.assert_equal(found, EXPECTED | {"a": painted()})


def test_subfolders_of_any_names_hold_images_unless_one_may_hold_labels(tmp_path):
    for folder in ("monday", "tuesday"):
        for path in (f"photos/{folder}/a.png", f"jpeg/{folder}/a.jpg", f"other/{folder}/a.png"):
            save_picture(tmp_path / path, PHOTO)
    assert [len(opened(tmp_path / name, labels="unread")) for name in ("photos", "jpeg")] == [2, 2]
    with pytest.raises(CosdaError, match="keeps its images in"):
        opened(tmp_path / "other", labels="unread")
    save_picture(tmp_path / "other/a.png", PHOTO)
    with pytest.raises(CosdaError, match="keeps its images in"):
        opened(tmp_path / "other", labels="unread")


def test_the_commands_keep_the_subfolders(cosda, finished_run, streets, tmp_path):
    for part, (number, day) in itertools.product(("images", "labels"), enumerate(BOXES)):
        (tmp_path / "set" / part / day).mkdir(parents=True)
        shutil.copy(
            streets / f"val/{part}/000{number}.png", tmp_path / "set" / part / day / "a.png"
        )
    run, data = ("--checkpoint", finished_run), ("--data", tmp_path / "set")
    cosda("pseudo-label", *run, *data, "--out", tmp_path / "pseudo").succeeded()
    assert all((tmp_path / "pseudo" / day / "a.png").is_file() for day in BOXES)
    cosda(
        "predict", *run, tmp_path / "set/images", "--format=values", "--out", tmp_path / "out"
    ).succeeded()
    stored = "--predictions", tmp_path / "out", "--classes", streets / "classes.txt"
    for name, flags in (("network", run), ("stored", stored)):
        cosda("evaluate", *flags, *data, "--json", tmp_path / name).succeeded()
    network, stored = (json.loads((tmp_path / name).read_text()) for name in ("network", "stored"))
    assert network["iou"] == stored["iou"]
    samples = opened(tmp_path / "set", labels="unread").samples
    assert list(map(_shown_name, samples)) == ["day1/a.png", "day2/a.png"]
