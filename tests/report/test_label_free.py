from pathlib import Path

import numpy as np
import pytest

from cosda_jax.classes import Classes
from cosda_jax.report.auto_report import AutoReport
from cosda_jax.report.label_free import LabelFreeCheck, Sample
from cosda_jax.run_folder import RunFolder
from cosda_jax.scoring.scores import Scores

CLASSES = Classes(("background", "road"))
RUN = RunFolder(Path("/run"))


def check(share, kappa, samples=()):
    shares, source = np.array([1 - share, share]), np.array([0.9, 0.1])
    return LabelFreeCheck(CLASSES, source, source, shares, *np.full((2, 2), kappa), list(samples))


@pytest.mark.parametrize(
    ("share", "kappa", "warning"),
    [
        (0.12, 0.8, None),
        (0, 0, "all but absent"),
        (0.99, 0.9, "road covers 99%"),
        (0.45, 0.9, "road (45.0% against 10.0%)"),
        (0.1, 0.3, "changes under mirroring: road"),
    ],
)
def test_a_run_that_looks_wrong_ends_differently(share, kappa, warning):
    text = str(AutoReport("none", 0, {}, [], check(share, kappa), RUN, None))
    *lines, last = text.split("\n\n")[0].splitlines()
    assert "not scores" in lines[0] and "IoU" not in "".join(lines)
    said = " ".join(line for line in lines if "Warning" in line)
    assert warning in said if warning else not said
    assert last.startswith("This run may have gone wrong" if warning else "No sign of a collapse")


def test_a_rare_class_is_watched_too():
    rare, kappa = np.array([0.999, 0.001]), np.ones(2)
    for source, shares, words in [
        (rare, [0.6, 0.4], "40.0% against 0.1%"),
        (None, [1, 0], "Every"),
    ]:
        found = LabelFreeCheck(CLASSES, source, rare, np.array(shares), kappa, kappa, [])
        (sign,) = found.warnings()
        assert words in sign


@pytest.mark.parametrize(
    ("shares", "kappas", "warning"),  # of the poles, for the control and the adapted model
    [
        ((0.0001, 0), (0, 0), None),
        ((0.004, 0.003), (0.35, 0.3), None),
        ((0.02, 0), (0.8, 0), "all but absent"),
        ((0.02, 0.003), (0.8, 0.8), "pole (0.3% against 2.0%)"),
        ((0.02, 0.02), (0.8, 0.3), "mirroring: pole"),
    ],
)
def test_a_small_class_alarms_only_if_the_control_does_better(shares, kappas, warning):
    classes = Classes(("road", "building", "pole"))
    each = [np.array([0.5, 0.5 - share, share]) for share in (0.02, *shares)]
    found = LabelFreeCheck(classes, *each, *(np.array([1, 1, own]) for own in kappas), [])
    assert warning in found.warnings()[0] if warning else not found.warnings()


def test_the_only_foreground_class_alarms_however_thin():
    source, lost = np.array([0.98, 0.02]), np.array([0.9999, 0.0001])
    (sign,) = LabelFreeCheck(CLASSES, source, lost, lost, *np.ones((2, 2)), []).warnings()
    assert "all but absent" in sign


def test_classes_that_are_mistaken_for_each_other_are_named():
    classes, shares = Classes(("background", "crop", "weed")), np.array([0.8, 0.1, 0.1])
    stable = classes, shares, shares, shares, *np.ones((2, 3)), []
    assert not LabelFreeCheck(*stable).warnings()
    (sign,) = LabelFreeCheck(*stable, confused=[1, 2]).warnings()
    assert "for each other: crop, weed" in sign


def test_typical_and_least_stable_images():
    blank = np.zeros((2, 2))
    samples = [Sample(str(n), None, blank, blank, None, n / 10) for n in (3, 0, 4, 1, 2)]
    shown = check(0.1, 1, samples).pictures(1)
    assert [shown[f"{key} images"][0].name for key in ("Typical", "The least stable")] == ["2", "4"]


def test_the_headline_leaves_the_background_out():
    # The road's IoU is 10 of 40, and then 20 of 40.
    control, result = (
        Scores(CLASSES, np.array([[900, 10, 0], [30 - n, n, 0]]), 1) for n in (10, 20)
    )
    scores = {"control": control, "round 1": result}
    text = str(AutoReport("none", 0, scores, [], check(0.1, 1), RUN, None))
    assert "foreground mIoU by +25.00, from the control's 25.00 to 50.00.\n" in text
    assert "cosda predict --checkpoint /run IMAGES" in text
    assert result.as_json()["miou"] == pytest.approx((50 + 100 * 900 / 920) / 2)
