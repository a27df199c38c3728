import shlex

import numpy as np
from PIL import Image

from cosda_jax.classes import Classes
from cosda_jax.report.auto_report import AutoReport, overlay
from cosda_jax.report.label_free import LabelFreeCheck
from cosda_jax.report.next_steps import NextSteps
from cosda_jax.scoring.scores import Scores

CLASSES = Classes(("background", "<cell>"))


def test_an_overlay_tints_classes_and_marks_errors():
    image, ids = Image.new("RGB", (3, 1), (90, 90, 90)), np.array([[0, 1, 1]], np.uint8)
    plain, tinted, wrong = np.array(overlay(image, CLASSES, ids, np.array([[0, 0, 1]], bool)))[0]
    assert plain.tolist() == [90, 90, 90]
    np.testing.assert_allclose(tinted, 90 + (np.array(CLASSES.palette[1]) - 90) * 110 / 255, atol=1)
    assert wrong[0] > 200 and wrong[1] < 60 and wrong[2] > 200


def test_a_loss_is_said_plainly_and_the_commands_take_the_control(tmp_path):
    confusions = {"control": [[2, 0, 0], [0, 2, 0]], "round 1": [[2, 0, 0], [1, 1, 0]]}
    scores = {name: Scores(CLASSES, np.array(counts), 1) for name, counts in confusions.items()}
    check = LabelFreeCheck(CLASSES, *np.full((5, 2), 0.5), [])
    next_steps = NextSteps(tmp_path / "my run", tmp_path, True)
    comparison = AutoReport(CLASSES, "none", 0, scores, [], check, next_steps)
    page = comparison.page("run", [], {})
    for text in (str(comparison), page):
        assert (
            "by -50.00" in text and "-41.67" in text and "The control is the better model" in text
        )
    assert "<cell>" not in page
    predict = next(line for line in str(comparison).splitlines() if "cosda predict" in line)
    assert shlex.split(predict)[3] == str(tmp_path / "my run/control")
