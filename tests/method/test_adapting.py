import re

import numpy as np
import pytest

from cosda_jax.method import label_refinement, looks
from tests.helpers import ROOT, noise


def test_looks_take_the_targets_values_in_the_sources_order():
    source, target = (
        np.array(x, np.uint8).reshape(2, 2, 1).repeat(3, 2)
        for x in ([1, 9, 5, 3], [40, 10, 30, 20])
    )
    assert looks.match_histograms(source, target)[..., 0].ravel().tolist() == [10, 40, 30, 20]
    assert looks.match_inverted(source, target)[..., 0].ravel().tolist() == [40, 10, 20, 30]
    np.testing.assert_array_equal(
        looks.match_histograms(noise(9, 9, 3), noise(9, 9, 3)), noise(9, 9, 3)
    )


def test_every_look_is_documented():
    rows = re.findall(r"^\| `(\w+)` \| .*histogram", (ROOT / "docs/auto.md").read_text(), re.M)
    assert rows == list(looks.LOOKS)


def test_nearness_is_from_the_targets_side():
    one, two = np.array([[2.0, 0]]), np.array([[1.0, 0], [3, 4]])
    assert (looks.nearness(one, two), looks.nearness(two, one)) == pytest.approx((0.8, 1))


def test_a_bias_gives_each_class_its_share():
    logits, shares = np.random.default_rng(0).normal(0, 3, (20_000, 3)), np.array([0.8, 0.19, 0.01])
    winners = (logits + label_refinement.bias_for_shares(logits, shares)).argmax(1)
    np.testing.assert_allclose(np.bincount(winners) / len(logits), shares, 0.03)


@pytest.mark.parametrize(("sureness", "expected"), [(1, 0.2 / (0.2 + 0.54**0.5)), (1000, 0.1)])
def test_the_sources_shares_move_only_unsure_pixels(sureness, expected):
    margins = sureness * (np.linspace(0, 1, 10_000) - 0.9)
    logits = np.stack([0 * margins, margins], 1)
    held = label_refinement.fixed_shares(logits, np.array([0.6, 0.4]))
    assert held[1] == pytest.approx(expected, abs=0.01)


def test_a_class_that_is_surely_absent_stays_absent():
    logits = np.random.default_rng(0).normal([0, 0, -20], 1, (1000, 3))
    assert label_refinement.fixed_shares(logits, np.ones(3) / 3)[2] == 0


def test_look_alikes_outvote_a_stray():
    rng, kinds = np.random.default_rng(0), np.arange(640) % 2
    tokens = np.eye(8)[kinds] * 10 + rng.normal(0, 0.1, (640, 8)) + 3 * kinds[:, None]
    opinions = np.eye(2)[kinds] * 0.9 + 0.05
    opinions[0] = 0.3, 0.7
    shifts = label_refinement.TokenClusters(tokens, opinions).shifts(tokens)
    np.testing.assert_array_equal((np.log(opinions) + shifts).argmax(1), kinds)
