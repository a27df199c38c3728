import re

import numpy as np
import pytest

from cosda_jax.method import consistency, label_refinement, looks
from cosda_jax.method.linear_probe import LinearProbe
from cosda_jax.method.widths import class_widths
from tests.helpers import ROOT, noise


def test_looks_take_the_targets_values_in_the_sources_order():
    source, target = (
        np.array(x, np.uint8).reshape(2, 2, 1).repeat(3, 2)
        for x in ([1, 9, 5, 3], [40, 10, 30, 20])
    )
    ours, theirs, flat = (
        looks.histogram(source),
        looks.histogram(target),
        np.full((3, 256), 1 / 256),
    )

    def restyled(name, *histograms):
        table = looks.LOOKS[name](looks.Histograms(*histograms))
        return looks.apply_table(table, source)[..., 0].ravel().tolist()

    assert restyled("matched", ours, theirs, flat, flat) == [10, 40, 30, 20]
    assert restyled("inverted", ours, theirs, flat, flat) == [40, 10, 20, 30]
    assert restyled("set_matched", flat, flat, ours, theirs) == [10, 40, 30, 20]
    assert restyled("set_inverted", flat, flat, ours, theirs) == [40, 10, 20, 30]
    assert restyled("set_matched", ours, theirs, flat, flat) == [1, 9, 5, 3]


def test_every_look_is_documented():
    rows = re.findall(r"^\| `(\w+)` \| .*histogram", (ROOT / "docs/auto.md").read_text(), re.M)
    assert rows == list(looks.LOOKS)


def test_agreement_is_cohens_kappa():
    # They agree on 70%, and would on 50% by chance.
    first, second = np.repeat([[0, 0, 1, 1], [0, 1, 0, 1]], [20, 5, 10, 15], axis=1)
    counts = consistency.agreement_counts(first, second, 3)
    assert consistency.class_agreement(counts) == pytest.approx([0.4, 0.4, 0])
    assert consistency.class_agreement(np.diag([0, 9])).tolist() == [0, 0]  # a flood is no success


def test_confused_classes_are_those_that_trade_pixels_with_each_other():
    counts = np.diag([9000, 50, 400, 20, 300])
    counts[1, 2] = counts[2, 1] = 60  # 1 is unstable, and is taken for 2
    counts[0, 3] = counts[3, 0] = 60  # 3 is unstable too, but is taken for the background
    counts[2, 4] = 5
    assert consistency.confused_classes(counts, background=0) == [1, 2]
    assert consistency.confused_classes(counts, background=None) == []
    counts[2, 2] = 40_000
    assert consistency.confused_classes(counts, background=0) == []


def test_mirroring_and_shifting_is_undone():
    moved = consistency.mirror_and_shift(pixels := noise(9, 12, 3), 2)
    np.testing.assert_array_equal(moved[2, 2], pixels[0, -1])
    np.testing.assert_array_equal(consistency.undo_mirror_and_shift(moved, 2), pixels)


def test_a_probe_learns_the_quarters_of_a_patch():
    quarters = noise(9, 8, 10, high=3)
    tokens = np.eye(3)[quarters].reshape(9, 4, 2, 5, 2, 3).swapaxes(2, 3).reshape(9, 4, 5, 12)
    labels = quarters.repeat(7, 1).repeat(7, 2)
    probe = LinearProbe.fit(5 * tokens[1:] + 3, labels[1:], 3)
    np.testing.assert_array_equal(probe.predict(5 * tokens[0] + 3, 14), labels[0])


def test_widths_of_bands():
    label = np.zeros((50, 60), np.uint8)
    label[:, 5:8], label[:, 20:40] = 1, 2
    np.testing.assert_array_equal(class_widths([label, label.T], 4)[1:], [3, 20, np.nan])


def test_a_bias_gives_each_class_its_share():
    logits, shares = np.random.default_rng(0).normal(0, 3, (20_000, 3)), np.array([0.8, 0.19, 0.01])
    winners = (logits + label_refinement.bias_for_shares(logits, shares)).argmax(1)
    np.testing.assert_allclose(np.bincount(winners) / len(logits), shares, 0.03)


@pytest.mark.parametrize(
    ("source", "agreement", "kept"),
    [(0.04, 0.2, 0.6), (0.04, 0.85, 0.9), (0.04, 0.95, 1), (0.001, 0.2, 0.5), (0.4, 0.2, 1)],
    ids=["unstable", "fairly stable", "stable", "at most half", "never up"],
)
def test_a_share_shrinks_toward_the_sources(source, agreement, kept):
    predicted = label_refinement.predicted_shares(np.eye(3)[np.repeat([0, 1], [90, 10])])
    sources = np.array([0.5, source, 0.1])  # the last class is never predicted, and stays so
    shares = label_refinement.plausible_shares(predicted, sources, np.full(3, agreement), 0)
    assert shares == pytest.approx([1 - 0.1 * kept, 0.1 * kept, 0])
    assert (shares < predicted).any() == (kept < 1)


@pytest.mark.parametrize(
    ("sources", "expected"),
    [([0.5, 0.49, 0.01], [0.5, 0.3, 0.2]), ([0.19, 0.8, 0.01], [0.285, 0.615, 0.1])],
    ids=["a street", "a background by another name"],
)
def test_shares_shrink_only_for_a_background(sources, expected):
    predicted, unstable = np.array([0.5, 0.3, 0.2]), np.zeros(3)
    shares = label_refinement.plausible_shares(predicted, np.array(sources), unstable, None)
    assert shares == pytest.approx(expected)


def test_look_alikes_outvote_a_stray():
    rng, kinds = np.random.default_rng(0), np.arange(640) % 2
    tokens = np.eye(8)[kinds] * 10 + rng.normal(0, 0.1, (640, 8)) + 3 * kinds[:, None]
    opinions = np.eye(2)[kinds] * 0.9 + 0.05
    opinions[0] = 0.3, 0.7
    clusters = label_refinement.TokenClusters(tokens)
    shifts = clusters.shifts(opinions)[clusters.nearest(tokens)]
    np.testing.assert_array_equal((np.log(opinions) + shifts).argmax(1), kinds)
