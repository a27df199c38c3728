import jax
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from PIL import Image

import cosda_jax
from cosda_jax.method import pseudo_labels


@given(st.lists(st.lists(st.floats(0.0625, 1, width=32), max_size=30), min_size=1, max_size=4))
@example([[], [0.5], [0.95, 0.99, 1.0], [0.2, 0.8]])
def test_thresholds_agree_with_a_full_sort(confidences):
    classes = np.repeat(range(len(confidences)), list(map(len, confidences)))
    flat = np.float32([value for values in confidences for value in values])
    halves = (np.s_[::2], np.s_[1::2])
    histogram = sum(
        pseudo_labels.confidence_histogram(classes[h], flat[h], len(confidences)) for h in halves
    )
    thresholds = pseudo_labels.median_thresholds(histogram)
    expected = [min(np.median(values), 0.9) if values else 0.9 for values in confidences]
    np.testing.assert_allclose(thresholds, expected, rtol=0, atol=1e-4)
    kept = pseudo_labels.keep_confident(classes, flat, thresholds)
    for label, values in enumerate(confidences):
        if len(values) == 1:  # a lone pixel is its own median, and is not above it
            assert (label in kept) == (values[0] > 0.9)


def test_command_writes_bdls_folder(cosda, finished_run, streets, tmp_path):
    arguments = "--checkpoint", finished_run, "--data", f"folder:{streets / 'target'}"
    result = cosda("pseudo-label", *arguments, "--out", tmp_path / "labels").succeeded()
    paths = sorted((streets / "target/images").iterdir())
    written = [Image.open(tmp_path / "labels" / path.name) for path in paths]
    assert len(list((tmp_path / "labels").iterdir())) == len(paths)
    assert {(picture.mode, picture.size) for picture in written} == {("L", (56, 36))}

    images = np.stack(
        [Image.open(path).resize((56, 36), Image.Resampling.BICUBIC) for path in paths]
    )
    probabilities = np.asarray(jax.nn.softmax(cosda_jax.load(finished_run).logits(images)))
    classes, confidence = probabilities.argmax(-1), probabilities.max(-1)
    for label in np.unique(classes):
        threshold = min(np.median(confidence[classes == label]), 0.9)
        clear = (classes == label) & (np.abs(confidence - threshold) > 1e-4)
        expected = np.where(confidence > threshold, label, 255)
        np.testing.assert_array_equal(np.stack(written)[clear], expected[clear])
    coverage = float(result.out.split("Coverage: ")[1].split("%")[0])
    assert coverage == pytest.approx(100 * (np.stack(written) != 255).mean(), abs=0.01)
    cosda("pseudo-label", *arguments, "--out", tmp_path / "labels").failed_with(
        "not an empty folder"
    )
