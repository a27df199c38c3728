import numpy as np
from PIL import Image

from cosda_jax.classes import Classes
from cosda_jax.report.auto_report import AutoReport, overlay
from cosda_jax.report.label_free import LabelFreeCheck
from cosda_jax.scoring.scores import Scores

CLASSES = Classes(("background", "<cell>"))


def test_an_overlay_tints_classes_and_marks_errors():
    image, ids = Image.new("RGB", (3, 1), (90, 90, 90)), np.array([[0, 1, 1]], np.uint8)
    plain, tinted, wrong = np.array(overlay(image, CLASSES, ids, np.array([[0, 0, 1]], bool)))[0]
    assert plain.tolist() == [90, 90, 90]
    np.testing.assert_allclose(tinted, 90 + (np.array(CLASSES.palette[1]) - 90) * 110 / 255, atol=1)
    assert wrong[0] > 200 and wrong[1] < 60 and wrong[2] > 200


def test_a_loss_is_said_plainly():
    confusions = {"control": [[2, 0, 0], [0, 2, 0]], "round 1": [[2, 0, 0], [1, 1, 0]]}
    scores = {name: Scores(CLASSES, np.array(counts), 1) for name, counts in confusions.items()}
    check = LabelFreeCheck(CLASSES, *np.full((4, 2), 0.5), [])
    comparison = AutoReport(CLASSES, "none", 0, scores, [], check)
    page = comparison.page("run", [], {})
    for text in (str(comparison), page):
        assert (
            "by -50.00" in text and "-41.67" in text and "The control is the better network" in text
        )
    assert "<cell>" not in page
