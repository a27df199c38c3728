"""The auto recipe on images with more than three bands."""

import json

import numpy as np
import pytest

import cosda_jax
from cosda_jax.method.band_choice import best_three
from cosda_jax.method.looks import apply_table, histogram, match_histograms
from cosda_jax.weights import store
from tests.helpers import auto_arguments, save_map, save_picture

MARKED = 1, 2, 4, 6  # each is bright in one class


def classes_with(means, noise=10):
    rng = np.random.default_rng(0)
    return [rng.normal(mean, noise, (400, len(mean))) for mean in means]


def test_one_easy_class_does_not_take_all_three_bands():
    means = np.zeros((4, 32))
    means[1, [3, 4, 5]], means[2, 17], means[3, 30] = (200, 190, 180), 40, 40
    assert best_three(classes_with(means)) == (3, 17, 30)


def test_a_band_that_shows_only_the_light_helps_to_part_classes():
    means = np.zeros((2, 6))
    means[1] = 0, 30, 12, 9, 0, 0
    classes = classes_with(means, noise=5)
    for pixels in classes:
        pixels[:, [1, 5]] += np.linspace(-100, 100, len(pixels))[:, None]
        pixels[:, 0] = 7  # a dead band
    assert best_three(classes) == (1, 2, 5)


def test_a_look_gives_each_float_band_the_histogram_of_another():
    ours, theirs = np.float32(classes_with([[50, 90, 130, 170, 210], [200, 40, 70, 100, 60]]))
    restyled = apply_table(match_histograms(histogram(ours), histogram(theirs)), ours)
    assert restyled.dtype == np.float32
    np.testing.assert_allclose(restyled.mean(0), theirs.mean(0), atol=0.5)


@pytest.fixture
def seven_bands(tmp_path):
    rng = np.random.default_rng(0)
    for part in ("source", "target", "val"):
        for index in range(6):
            label = rng.integers(0, 5, (7, 7), np.uint8).repeat(8, 0).repeat(8, 1)
            pixels = rng.integers(1000, 1300, (56, 56, 7), np.uint16)
            for own, band in enumerate(MARKED, 1):
                pixels[label == own, band] += 500 if band == 2 else 2000
            save_map(tmp_path / part / f"images/{part}{index}.tif", pixels, crs=None)
            if part != "target":
                save_picture(tmp_path / part / f"labels/{part}{index}.png", label)
    (tmp_path / "classes.txt").write_text("background\na\nb\nc\nd\n")
    return tmp_path


@pytest.mark.slow
def test_the_decoder_learns_a_class_from_a_band_that_the_encoder_lacks(
    cosda, seven_bands, encoder_file, tmp_path
):
    run, val = tmp_path / "run", seven_bands / "val"
    more = [f"--config.{key}=400" for key in ("steps", "checkpoint_every", "log_every")]
    more += ["--config.auto.look=set_matched", "--config.auto.pool_tokens=400"]
    result = cosda(*auto_arguments(seven_bands, encoder_file, run, *more)).succeeded()
    assert "The encoder sees the bands 7, 5, 2 as red" in result.err
    scores = json.loads((run / "evaluation.json").read_text())["iou"]
    assert min(scores.values()) > 80
    assert cosda_jax.evaluate(run, val)["iou"] == pytest.approx(scores, abs=0.1)
    for name in ("model.onnx", "model.safetensors"):  # the first checks its own logits
        cosda("export", "--checkpoint", run, "--out", tmp_path / name).succeeded()
    ours, back = (store.read_network(path) for path in (run, tmp_path / "model.safetensors"))
    assert back.spec == ours.spec
    np.testing.assert_equal(back.network_arrays, ours.network_arrays)

    more = "--config.steps=3", f"--init={run}"
    going_on = auto_arguments(seven_bands, encoder_file, tmp_path / "on", *more, parts=["target"])
    assert "The encoder sees" not in cosda(*going_on).succeeded().err
    assert store.read_network(tmp_path / "on").spec.encoder_bands == (6, 4, 1)
