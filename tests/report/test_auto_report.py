import re
import shlex

import numpy as np
from PIL import Image

from cosda_jax.classes import Classes
from cosda_jax.data.sets.opening import open_dataset
from cosda_jax.report import examples
from cosda_jax.report.auto_report import AutoReport
from cosda_jax.report.label_free import LabelFreeCheck
from cosda_jax.run_folder import RunFolder
from cosda_jax.scoring.scores import Scores

CLASSES = Classes(("background", "<cell>"))


def test_an_overlay_tints_classes_and_marks_errors(monkeypatch):
    monkeypatch.setattr(examples, "_embedded", np.array)
    image, ids, truth = (
        Image.new("RGB", (3, 1), (90, 90, 90)),
        *np.uint8([[[0, 1, 1]], [[0, 1, 0]]]),
    )
    plain, tinted, wrong = examples.pictures(image, CLASSES, {"a": ids}, truth)["a"][0, 64::128]
    assert plain.tolist() == [90, 90, 90]
    np.testing.assert_allclose(tinted, 90 + (np.array(CLASSES.palette[1]) - 90) * 110 / 255, atol=1)
    assert wrong[0] > 200 and wrong[1] < 60 and wrong[2] > 200


def test_a_loss_is_said_plainly_and_the_commands_take_the_control(streets, tmp_path):
    confusions = {"control": [[2, 0, 0], [0, 2, 0]], "round 1": [[2, 0, 0], [1, 1, 0]]}
    scores = {name: Scores(CLASSES, np.array(counts), 1) for name, counts in confusions.items()}
    check = LabelFreeCheck(CLASSES, *np.full((5, 2), 0.5), [])
    target = open_dataset(str(streets / "target"), CLASSES, labels="unread")
    comparison = AutoReport("none", 0, scores, [], check, RunFolder(tmp_path / "my run"), target)
    page = comparison.page([], {})
    for text in (str(comparison), page):
        assert (
            "by -50.00" in text and "-41.67" in text and "The control is the better model" in text
        )
    assert "<cell>" not in page
    predict, _, distill = map(shlex.split, re.findall("  cosda .*", str(comparison)))
    assert predict[3] == distill[3] == str(tmp_path / "my run/control")
    assert predict[4] == distill[-1] == str(streets / "target/images")
