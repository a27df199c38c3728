"""Which model is advised, and what to do next."""

from pathlib import Path

import numpy as np
import pytest

from cosda_jax.classes import Classes
from cosda_jax.review.scorecard import Estimates, Scorecard


@pytest.mark.parametrize(
    ("control", "adapted", "checks", "teaching", "use", "do", "count"),
    [
        (0, 0, 100, 0, None, "teach", 50),
        (1, 3, 100, 200, None, "teach", 50),
        (40, 60, 30, 0, "adapted", "check", 70),
        (60, 40, 100, 0, "control", "teach", 50),
        (40, 60, 100, 200, "adapted", "use", None),
        # The gain is 2 ± 5.4, and 100 * (5.4 / 4) ** 2 = 182 checks bring its low end to -2.
        (58, 60, 100, 0, None, "check", 100),
        (60, 60, 100, 200, None, "use", None),
    ],
)
def test_the_advice_follows_the_estimates(control, adapted, checks, teaching, use, do, count):
    spread = np.linspace(-6, 6, 101) * (adapted > 5)
    means = {"control": np.full(101, float(control)), "adapted": adapted + spread}
    iou = {name: np.column_stack([own, own]) for name, own in means.items()}
    gains = {("adapted", "control"): means["adapted"] - means["control"]}
    result = Scorecard(
        Classes(("background", "crack")),
        paths={name: Path("my runs", name) for name in means},
        checks=[1] * checks,
        teaching=teaching,
        estimates=Estimates(iou, gains, np.full((101, 2), 50)),
        start=None,
        notes=[],
        unfinished=set(),
        can_teach=True,
        images="images",
    ).as_json()
    assert (result["use"], result["next"]["do"], result["next"]["count"]) == (use, do, count)
    command = f"cosda predict --checkpoint 'my runs/{use}' images --out predictions"
    assert result["command"] == (use and command)
