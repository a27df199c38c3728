from collections import deque

import jax
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from cosda_jax import CosdaError, FeatureDictionary

ROWS, CLASSES = 12, 3
enqueue = jax.jit(FeatureDictionary.enqueue)
label_batches = st.lists(
    st.lists(st.sampled_from([0, 0, 0, 1, 2, 255]), min_size=ROWS, max_size=ROWS), max_size=6
)


def queue_of(dictionary, label):
    """Oldest first."""
    entries, valid, cursor = (np.asarray(part[label]) for part in jax.tree.leaves(dictionary))
    return np.roll(entries, -cursor, 0)[np.roll(valid, -cursor)]


@given(label_batches, st.sampled_from([1, 5, 20]))
@example([[0] * ROWS] * 3, 5)  # more features than slots, wraparound, two empty classes
@example([[255] * ROWS], 5)
def test_equals_plain_queues(batches, dict_size):
    rng = np.random.default_rng(0)
    dictionary = FeatureDictionary.create(CLASSES, dict_size, 4)
    queues = [deque(maxlen=dict_size) for _ in range(CLASSES)]
    for labels in batches:
        features = rng.standard_normal((ROWS, 4), np.float32)
        dictionary = enqueue(dictionary, features.reshape(3, 4, 4), np.uint8(labels).reshape(3, 4))
        for feature, label in zip(features, labels, strict=True):
            if label != 255:
                queues[label].append(feature / np.linalg.norm(feature))
        for label, queue in enumerate(queues):
            expected = np.reshape(queue, (-1, 4))
            np.testing.assert_allclose(queue_of(dictionary, label), expected, atol=1e-6)


def test_skips_non_finite_features_and_stray_labels():
    features = np.array([[np.nan, 1], [np.inf, 1], [3, 4], [1, 1], [1, 1]])
    dictionary = FeatureDictionary.create(2, 3, 2).enqueue(features, np.array([0, 0, 0, -1, 2]))
    np.testing.assert_allclose(queue_of(dictionary, 0), [[0.6, 0.8]], rtol=1e-6)
    assert dictionary.valid.sum() == 1


def test_is_updated_in_place():
    dictionary = FeatureDictionary.create(19, 500, 64)
    donated = jax.jit(FeatureDictionary.enqueue, donate_argnums=0)
    compiled = donated.lower(dictionary, np.ones((10, 64)), np.zeros(10, int)).compile()
    assert compiled.memory_analysis().alias_size_in_bytes >= dictionary.entries.nbytes
    assert compiled.memory_analysis().temp_size_in_bytes < dictionary.entries.nbytes / 10


def test_refuses_labels_of_another_shape():
    with pytest.raises(CosdaError, match="Resize the labels"):
        FeatureDictionary.create(2, 3, 4).enqueue(np.ones((2, 3, 4)), np.zeros((3, 2), int))
