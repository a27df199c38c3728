"""The pure functions behind `cosda review`."""

import numpy as np
import pytest
import scipy.special

from cosda_jax.classes import IGNORE
from cosda_jax.method import spots, spreading
from cosda_jax.method.estimates import Population, interval, mean_iou, posterior
from cosda_jax.method.strata import next_spots, stratify


def unit(rows):
    return rows / np.linalg.norm(rows, axis=-1, keepdims=True)


def plain_iou(truth, said, classes):
    said, truth = said[truth != IGNORE], truth[truth != IGNORE]
    return [
        100 * ((truth == c) & (said == c)).sum() / ((truth == c) | (said == c)).sum()
        for c in range(classes)
    ]


def world(classes, pixels=20_000, clusters=1, coverage=1.0):
    """Two models that err mostly where they doubt, the second more than the first."""
    rng = np.random.default_rng(0)
    shares = 1 / np.arange(1, classes + 1)
    truth, doubt = rng.choice(classes, pixels, p=shares / shares.sum()), rng.random(pixels)
    wrong = (truth + rng.integers(1, min(classes, 3), pixels)) % classes
    said = np.stack([np.where(rng.random(pixels) < p * doubt**4, wrong, truth) for p in (0.5, 1)])
    rivals, areas = np.where(said[0] == truth, wrong, truth), np.ones(pixels)
    strata = stratify(said, rivals, doubt, areas, classes, 0)
    return Population(strata, areas, rivals, np.arange(pixels) % clusters, coverage), said, truth


def drawn(population, count, seed):
    order = np.random.default_rng(seed).permutation(len(population.areas))
    strata = population.strata._replace(of_pixel=population.strata.of_pixel[order])
    return order[next_spots(strata, order[:0], order >= 0, count)]


def test_a_census_gives_the_plain_iou_and_shares_without_void():
    population, said, truth = world(3, 2000)
    truth[::7] = IGNORE
    draws = posterior(population, said, np.arange(2000), truth, 3)
    for own, found in zip(said, draws.iou, strict=True):
        np.testing.assert_allclose(np.median(found, 0), plain_iou(truth, own, 3), atol=1)
    shares = np.bincount(truth[truth != IGNORE]) / (truth != IGNORE).sum()
    np.testing.assert_allclose(np.median(draws.shares, 0), 100 * shares, atol=0.5)


@pytest.mark.parametrize("classes", [2, 8])
def test_intervals_hold_the_truth_and_are_not_vacuous(classes):
    population, said, truth = world(classes)
    true = [np.mean(plain_iou(truth, own, classes)[1:]) for own in said]
    found = []
    for seed in range(15):
        pixels = drawn(population, 200, seed)
        means = mean_iou(posterior(population, said, pixels, truth[pixels], classes).iou, 0)
        found.append([interval(means[0]), interval(means[0] - means[1])])
    low, _, high = np.moveaxis(found, 2, 0)
    wanted = [true[0], true[0] - true[1]]
    assert ((low <= wanted) & (wanted <= high)).mean() >= 0.8
    assert (high - low).mean() < 20


def test_a_useless_control_does_not_hide_what_the_model_misses():
    rng, ones = np.random.default_rng(0), np.ones(20_000)
    truth = (rng.random(20_000) < 0.25).astype(int)
    said = np.stack([truth * (rng.random(20_000) < 0.65), 0 * truth])
    strata = stratify(said, 1 - said[0], rng.random(20_000), ones, 2, 0)
    population, found = Population(strata, ones, 1 - said[0], 0 * truth, 1.0), []
    for pixels in (drawn(population, 200, seed) for seed in range(10)):
        found.append(np.median(posterior(population, said, pixels, truth[pixels], 2).iou[0, :, 1]))
    # Doubt says nothing here, which is the worst case: the prior then hides part of the misses.
    assert 60 < np.mean(found) < 78


def test_a_cautious_model_of_a_large_class_is_not_flattered():
    rng, ones = np.random.default_rng(0), np.ones(20_000)
    said, doubt = (rng.random((1, 20_000)) < 0.45).astype(int), rng.random(20_000)
    truth = said[0] ^ (rng.random(20_000) < np.where(said[0], 0.02, 0.02 + 0.4 * doubt**4))
    strata = stratify(said, 1 - said[0], doubt, ones, 2, 0)
    population, found = Population(strata, ones, 1 - said[0], 0 * truth, 1.0), []
    for pixels in (drawn(population, 200, seed) for seed in range(15)):
        found.append(np.median(posterior(population, said, pixels, truth[pixels], 2).iou[0, :, 1]))
    assert np.mean(found) < plain_iou(truth, said[0], 2)[1] + 1.5


def test_a_sample_of_the_images_widens_the_interval():
    def width(coverage):
        population, said, truth = world(2, 2000, clusters=10, coverage=coverage)
        truth = np.where(population.clusters < 3, 1 - truth, truth)  # three images go badly
        low, _, high = interval(posterior(population, said, np.arange(2000), truth, 2).iou[0, :, 1])
        return high - low

    assert width(0.01) > 3 * width(1)


def test_a_class_that_nothing_shows_is_left_out_until_an_answer_names_it():
    population, said, truth = world(2)
    pixels = drawn(population, 50, 0)
    iou = posterior(population, said, pixels, answers := truth[pixels], 3).iou
    assert np.isnan(iou[..., 2]).all() and (mean_iou(iou, 0) == iou[..., 1]).all()
    answers[0] = 2
    assert (posterior(population, said, pixels, answers, 3).iou[..., 2] == 0).all()


def test_spots_follow_the_shares_and_go_on_where_they_stopped():
    strata, free = world(3)[0].strata, np.ones(20_000, bool)
    whole = next_spots(strata, np.zeros(0, int), free, 300)
    counts = np.bincount(strata.of_pixel[whole], minlength=len(strata.shares))
    assert np.abs(counts - 300 * strata.shares).max() < 2
    free[whole[:100]] = False
    assert next_spots(strata, np.array(whole[:100]), free, 200) == whole[100:]


def test_covering_equals_a_plain_greedy_search():
    rng = np.random.default_rng(0)
    units, asked = unit(rng.normal(size=(40, 5))), unit(rng.normal(size=(2, 5)))

    def coverage(picks):
        return (np.maximum(units @ np.vstack([asked, units[picks]]).T, 0).max(1) ** 2).sum()

    picks = []
    for _ in range(6):
        picks.append(max(range(40), key=lambda pick: coverage([*picks, pick])))
    assert (
        spots.most_covering(*(np.maximum(units @ x.T, 0) ** 2 for x in (units, asked)), 6) == picks
    )


def test_doubt_is_one_minus_the_margin():
    scores = 2 * np.log([[0.5, 0.3, 0.2], [0.1, 0.45, 0.45]])
    np.testing.assert_allclose(spots.doubt(scores), [0.8, 1])


def spread_scores(units, pixels, answered, answers):
    one_hot = np.eye(pixels.log_probabilities.shape[-1])
    own = spreading.Pixels(*(array[answered] for array in pixels))
    spread = spreading.fit_spread(units[answered], own, one_hot[answers], np.ones(1))
    return spread.shifts(units) + spreading.pixel_scores(
        spread.factors, spread.pixel_weights, pixels
    )


def test_answers_can_swap_two_classes_and_none_change_nothing():
    said = np.arange(90) % 3
    pixels = spreading.Pixels(np.log(0.05 + 0.85 * np.eye(3)[said, None]), np.zeros((90, 3)))
    units, truth = unit(np.ones((90, 8))), np.array([0, 2, 1])[said]
    assert (spread_scores(units, pixels, np.arange(30), truth[:30]).argmax(1) == truth).all()
    assert (spread_scores(units, pixels, said[:0], said[:0]).argmax(1) == said).all()


def test_answers_spread_to_their_look_alikes_and_no_further():
    rng = np.random.default_rng(0)
    groups = np.arange(300) % 3
    units = unit(np.eye(32)[groups] + 0.05 * rng.normal(size=(300, 32)))
    said = np.log(np.tile([0.9, 0.1], (300, 1, 1)))  # the model sees the first class everywhere
    pixels, answered = spreading.Pixels(said, np.zeros((300, 3))), np.flatnonzero(groups < 2)[:12]
    scores = spread_scores(units, pixels, answered, groups[answered])
    assert (scores.argmax(1) == (groups == 1)).all()


def test_clicks_on_mistakes_alone_mend_those_and_spare_the_rest():
    rng, said = np.random.default_rng(0), np.arange(600) % 2
    groups = np.where(np.arange(600) < 60, 2 + said, said)  # two small groups are mistaken
    units = unit(np.eye(32)[groups] + 0.1 * rng.normal(size=(600, 32)))
    pixels = spreading.Pixels(np.log(0.1 + 0.8 * np.eye(2)[said, None]), np.zeros((600, 3)))
    truth, clicks = np.where(groups < 2, said, 1 - said), np.arange(20)
    assert (spread_scores(units, pixels, clicks, truth[clicks]).argmax(1) == truth).mean() < 0.9
    picks = spreading.anchors(rng, said[clicks], np.eye(2)[truth[clicks]], said)
    scores = spread_scores(units, pixels, [*clicks, *picks], np.r_[truth[clicks], said[picks]])
    assert (scores.argmax(1) == truth).mean() > 0.98
    assert spreading.anchors(rng, said[::6], np.eye(2)[truth[::6]], said) == []


def test_a_long_stroke_does_not_outvote_a_few_answers():
    rng = np.random.default_rng(0)
    groups = np.repeat([0, 1, 0], [150, 150, 4])  # the stroke strays into what was asked about
    units = unit(np.eye(32)[groups] + 0.05 * rng.normal(size=(304, 32)))
    pixels = spreading.Pixels(np.zeros((304, 0, 1)), np.zeros((304, 3)))

    def said(weights):
        votes = np.vstack([np.outer(weights, [0, 1]), [[1, 0]] * 4])
        spread = spreading.fit_spread(units, pixels, votes, np.ones(0))
        return (spread.shifts(units) + pixels.features() @ spread.pixel_weights).argmax(1)

    assert (said(spreading.stroke_weights(units[:300])) == groups).mean() > 0.95
    assert said(np.ones(300)).mean() > 0.95


def test_painting_a_rare_class_as_much_as_the_rest_does_not_make_it_common():
    scores, votes = np.log(np.repeat([[0.9, 0.1], [0.3, 0.7]], [80, 20], 0)), np.eye(2)
    biases = spreading.share_biases(scores, votes, 2, 0)
    np.testing.assert_allclose(np.exp(biases), [0.8 / 0.5, 0.2 / 0.5])
    assert not spreading.share_biases(scores, votes, 0, 0).any()
    # With a model, a class that nobody has painted keeps about its share.
    biases = spreading.share_biases(scores, votes[1:], 1, 10)
    np.testing.assert_allclose(np.exp(biases), [0.8 / (8 / 11), 0.2 / (3 / 11)])


def test_clicks_on_false_pixels_of_a_rare_class_do_not_make_it_common():
    rng, said = np.random.default_rng(0), (np.arange(2000) < 80).astype(int)
    clicks = np.tile([1, 0], (20, 1))  # all name the background, where the model said the class
    picks = spreading.anchors(rng, np.ones(20, int), clicks, said)
    assert said[picks].sum() == 60 and 60 / (20 + len(picks)) < 0.25


def test_a_thin_class_keeps_the_pixels_that_raise_its_iou():
    chance = np.repeat([0.35, 0.001], [100, 900])
    scores = np.log(np.stack([1 - chance, chance], 1))
    kept = (scores + spreading.iou_offsets(scores)).argmax(1)
    assert not scores.argmax(1).any() and (kept == (chance > 0.3)).all()
    iou = spreading.expected_iou(scipy.special.softmax(scores, 1), kept)
    assert iou[1] == pytest.approx(35 / 100.9)
