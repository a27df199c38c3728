import jax
import jax.numpy as jnp
import numpy as np
import pytest
import torch
from hypothesis import example, given
from hypothesis import strategies as st

from cosda_jax import FeatureDictionary, cosine_loss
from cosda_jax.method import cosine, cosine_tiles

CLASSES, ROWS, SOURCE_ROWS, FEATURES = 4, 130, 30, 6
loss_and_gradient = jax.jit(jax.value_and_grad(cosine_loss), static_argnames="reduction")


def plain_loop(features, labels, source, source_labels, classes, threshold, reduction):
    """The paper's equations in float64, differentiated by torch."""
    features = torch.tensor(features, dtype=torch.float64, requires_grad=True)
    source, total = torch.tensor(source, dtype=torch.float64), 0 * features.sum()
    for label in range(classes):
        target, entries = features[labels == label], source[source_labels == label]
        cosines = torch.cosine_similarity(target[:, None], entries[None], dim=-1)
        distances = 1 - cosines[cosines > threshold]
        if len(distances):
            total = total + getattr(distances, reduction)() / classes
    total.backward()
    return total.item(), features.grad.numpy()


def problem(seed, target_classes):
    rng = np.random.default_rng(seed)
    return (
        rng.standard_normal((ROWS, FEATURES), np.float32),
        rng.choice(target_classes, ROWS),
        rng.standard_normal((SOURCE_ROWS, FEATURES), np.float32),
        rng.choice([0, 1, 3, 255], SOURCE_ROWS),  # class 2 stays empty
    )


def assert_same(actual, expected):
    np.testing.assert_allclose(actual[0], expected[0], rtol=1e-4)
    np.testing.assert_allclose(actual[1], expected[1], rtol=1e-3, atol=1e-6)


@given(
    st.integers(0, 1000),
    st.lists(st.sampled_from([0, 1, 2, 3, 255]), min_size=1, max_size=8),
    st.sampled_from([-1.0, -0.3, 0.0, 0.4, 0.99]),
    st.sampled_from(["mean", "sum"]),
)
@example(0, [3], 0.0, "mean")
@example(0, [255], 0.0, "mean")
def test_equals_a_plain_loop(seed, target_classes, threshold, reduction):
    features, labels, *source = problem(seed, target_classes)
    dictionary = FeatureDictionary.create(CLASSES, SOURCE_ROWS, FEATURES).enqueue(*source)
    assert_same(
        loss_and_gradient(features, labels, dictionary, threshold, reduction=reduction),
        plain_loop(features, labels, *source, CLASSES, threshold, reduction),
    )


@pytest.mark.parametrize("reduction", ["mean", "sum"])
@pytest.mark.parametrize("split", [True, False], ids=["without dictionary", "without split"])
def test_ablations_equal_a_plain_loop(split, reduction):
    features, labels, source, source_labels = problem(0, [0, 1, 2, 3])
    if not split:
        labels, source_labels = 0 * labels, 0 * source_labels
    rest = labels, source, source_labels, CLASSES if split else 1, 0.3, reduction
    actual = jax.value_and_grad(lambda x: cosine.batch_term(x, *rest).loss)(features)
    assert_same(actual, plain_loop(features, *rest))


def test_hand_worked_value():
    entries = np.array([[2.0, 0], [3, 4], [0, 1]])
    dictionary = FeatureDictionary.create(2, 5, 2).enqueue(entries, np.zeros(3, int))
    # Cosines 1, 0.6 and 0; the last is not strictly above the threshold.
    term = cosine.dictionary_term(np.array([[7.0, 0]]), np.array([0]), dictionary, 0.0, "mean")
    assert term == pytest.approx(((0 + 0.4) / 2 / 2, 2 / 3))


@pytest.mark.parametrize("filled", [False, True])
def test_is_finite_for_zero_vectors_and_an_empty_dictionary(filled):
    features, labels = jnp.array([[0.0, 0], [1, 2]]), jnp.array([0, 0])
    dictionary = FeatureDictionary.create(2, 3, 2)
    dictionary = dictionary.enqueue(features, labels) if filled else dictionary
    loss, gradient = loss_and_gradient(features, labels, dictionary, -0.5)
    assert loss == pytest.approx(3 / 4 / 2 if filled else 0, abs=1e-6)
    assert np.abs(gradient).max() < 1e-6


def test_no_gradient_reaches_the_dictionary():
    features, labels, source, source_labels = problem(0, [0, 1])

    def loss(source):
        dictionary = FeatureDictionary.create(CLASSES, 8, FEATURES).enqueue(source, source_labels)
        return cosine_loss(features, labels, dictionary, 0.0)

    value, gradient = jax.value_and_grad(loss)(source)
    assert value > 0
    assert not gradient.any()


def test_bfloat16_entries_give_nearly_the_same_loss():
    features, labels, *source = problem(0, [0, 1])
    dictionary = FeatureDictionary.create(CLASSES, SOURCE_ROWS, FEATURES, "bfloat16").enqueue(
        *source
    )
    expected, _ = plain_loop(features, labels, *source, CLASSES, 0.0, "mean")
    assert dictionary.entries.dtype == jnp.bfloat16
    assert cosine_loss(features, labels, dictionary, 0.0) == pytest.approx(expected, rel=0.02)


@given(st.lists(st.integers(0, 3000), min_size=1, max_size=30).filter(sum))
def test_the_static_tile_count_always_suffices_and_wastes_little(sizes):
    tile, count = cosine_tiles.tiling(sum(sizes), len(sizes))
    assert sum(-(-size // tile) for size in sizes) <= count
    assert tile == 1 or tile * count <= 1.4 * sum(sizes)
