import json

import numpy as np
import pytest
import torch
from cityscapesscripts.helpers.labels import labels as official_labels
from PIL import Image

import cosda_jax
from benchmarks.reference.networks import load_network
from cosda_jax.classes import CITYSCAPES, CITYSCAPES_VOID_COLORS, LABEL_IDS, Classes
from cosda_jax.inference.segmenter import Segmenter
from cosda_jax.models.spec import NetworkSpec
from cosda_jax.scoring.scores import Scores, count_pixels
from cosda_jax.weights import store
from tests.helpers import noise, random_arrays, save_picture, torch_named


def test_class_table_is_the_official_one():
    scored = [label for label in official_labels if not label.ignoreInEval]
    table = zip(CITYSCAPES.names, CITYSCAPES.colors, LABEL_IDS, strict=True)
    assert list(table) == [(label.name, label.color, label.id) for label in scored]
    known = {*CITYSCAPES.colors, *CITYSCAPES_VOID_COLORS, (0, 0, 0)}
    assert {label.color for label in official_labels} <= known


def test_iou_equals_cityscapesscripts(shared, cosda, tmp_path, monkeypatch):
    from cityscapesscripts.evaluation import evalPixelLevelSemanticLabeling as official

    root = shared / "data/native/cityscapes"
    truths, predictions = sorted(root.glob("gtFine/val/*/*_labelIds.png")), []
    to_train_ids = np.zeros(256, np.uint8)
    to_train_ids[list(LABEL_IDS)] = range(19)
    for truth in truths:
        guess = np.roll(to_train_ids[np.array(Image.open(truth))], (9, 31), (0, 1))
        guess[500:600, :300] = 14
        name = truth.name.replace("gtFine_labelIds", "leftImg8bit")
        save_picture(tmp_path / "train-ids" / name, guess)
        predictions.append(str(save_picture(tmp_path / name, np.uint8(LABEL_IDS)[guess])))
    for option, value in {
        "evalInstLevelScore": False,
        "quiet": True,
        "exportFile": str(tmp_path / "o.json"),
    }.items():
        monkeypatch.setattr(official.args, option, value)
    # It still calls a function that NumPy has since renamed.
    monkeypatch.setattr(np, "in1d", lambda *a, **k: np.isin(*a, **k).ravel(), raising=False)
    expected = official.evaluateImgLists(predictions, list(map(str, truths)), official.args)

    arguments = "--predictions", tmp_path / "train-ids", "--json", tmp_path / "scores.json"
    printed = cosda("evaluate", "--data", f"cityscapes/val:{root}", *arguments).succeeded().out
    scores = json.loads((tmp_path / "scores.json").read_text())
    for name, iou in scores["iou"].items():
        theirs = 100 * expected["classScores"][name]
        assert iou == (None if np.isnan(theirs) else pytest.approx(theirs, abs=1e-9))
    assert scores["miou"] == pytest.approx(100 * expected["averageScoreClasses"])
    assert scores["images"] == 3
    scored = sum(not np.isnan(iou) for iou in expected["classScores"].values())
    assert all(row in printed for row in (f"mIoU ({scored} classes)", "mIoU16 (", "mIoU13 ("))


def test_hand_worked_scores():
    labels, predictions = np.uint8([0, 0, 0, 1, 1, 255]), np.uint8([0, 0, 1, 1, 255, 2])
    scores = Scores(Classes(("a", "b", "c")), count_pixels(labels, predictions, 3), images=1)
    assert scores.iou == [pytest.approx(200 / 3), pytest.approx(100 / 3), None]
    assert (scores.miou, scores.pixel_accuracy) == pytest.approx((50, 60))
    assert "miou16" not in scores.as_json()


def test_counts_stay_exact_past_float32_and_int32():
    zeros = np.zeros(2**24 + 1, np.uint8)
    confusion = count_pixels(zeros, zeros, 2)
    assert (confusion * 1000).tolist() == [[(2**24 + 1) * 1000, 0, 0], [0, 0, 0]]


@pytest.mark.parametrize(
    ("key", "omitted"), [("miou16", [9, 14, 16]), ("miou13", [3, 4, 5, 9, 14, 16])]
)
def test_synthia_subsets(key, omitted):
    hits = np.arange(19) ** 2
    confusion = np.column_stack([np.diag(hits), 400 - hits])
    expected = np.delete(hits / 4, omitted).mean()
    assert Scores(CITYSCAPES, confusion, 1).as_json()[key] == pytest.approx(expected)


@torch.no_grad()
def test_prediction_at_any_size_is_torchs():
    spec = NetworkSpec("resnet", "aspp", "caffe", input_size=(64, 48), blocks=(1, 1, 1, 1), width=2)
    arrays, image = random_arrays(spec), noise(300, 700, 3)
    resized = np.array(Image.fromarray(image).resize((64, 48), Image.Resampling.BICUBIC))
    network = load_network(spec, torch_named(spec, arrays)).eval()
    scores = network(torch.tensor(resized).permute(2, 0, 1)[None].float())[1]
    logits = torch.nn.functional.interpolate(
        scores, (300, 700), mode="bilinear", align_corners=True
    )
    expected = logits[0].argmax(0).numpy()
    assert len(np.unique(expected)) > 3
    assert (
        Segmenter(spec, arrays).predict(Image.fromarray(image)) != expected
    ).sum() <= 3  # ties in rounding


def test_float_images_are_refused(finished_run):
    with pytest.raises(cosda_jax.CosdaError, match="uint8 RGB"):
        cosda_jax.load(finished_run).logits(np.zeros((1, 32, 32, 3), np.float32))


def test_predicted_label_ids_are_the_official_ones(cosda, tmp_path):
    spec = NetworkSpec("resnet", "aspp", "caffe", input_size=(64, 48), blocks=(1, 1, 1, 1), width=2)
    store.save(
        tmp_path / "model",
        store.Checkpoint.of_network(spec, random_arrays(spec), trained_head=True),
    )
    image = save_picture(tmp_path / "a.png", noise(30, 50, 3))
    command = "predict", "--checkpoint", tmp_path / "model", image, "--out", tmp_path / "out"
    cosda(*command, "--format", "label-ids").succeeded()
    train_ids = np.array([label.trainId for label in official_labels])[
        Image.open(tmp_path / "out/a.png")
    ]
    np.testing.assert_array_equal(
        train_ids, cosda_jax.load(tmp_path / "model").predict(Image.open(image))
    )


def test_a_classes_file_is_held_against_the_checkpoint(cosda, finished_run, streets, tmp_path):
    command = "evaluate", "--checkpoint", finished_run, "--data", f"folder:{streets / 'val'}"
    (tmp_path / "two").write_text("a\nb")
    (tmp_path / "seven").write_text("\n".join("abcdefg"))
    cosda(*command, "--classes", tmp_path / "two").failed_with("names 2 classes", "predicts 7")
    assert "matched by position" in cosda(*command, "--classes", tmp_path / "seven").succeeded().err


def test_overlays_given_as_predictions_name_the_format(cosda, finished_run, streets, tmp_path):
    cosda("predict", "--checkpoint", finished_run, streets / "val/images", "--out", tmp_path)
    data = "--data", f"folder:{streets / 'val'}", "--classes", streets / "classes.txt"
    cosda("evaluate", "--predictions", tmp_path, *data).failed_with("--format train-ids")
