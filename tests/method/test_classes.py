"""The paper's processes A and B, on a map of four features that is worked by hand."""

import numpy as np

from cosda_jax.method.segmentation import source_classes, target_classes
from cosda_jax.models.spec import Output

SCORES = np.eye(3, dtype=np.float32)[None, [[0, 1], [2, 2]]]
OUTPUT = Output(SCORES, SCORES, {"map": np.zeros((1, 2, 2, 5))})
LABELS = np.uint8([[[0, 2], [255, 2]]]).repeat(3, 1).repeat(3, 2)


def test_source_features_need_a_correct_prediction():
    assert source_classes(OUTPUT, "map", LABELS).tolist() == [[[0, 255], [255, 2]]]


def test_target_features_follow_the_pseudo_label_where_there_is_one():
    assert target_classes(OUTPUT, "map", LABELS).tolist() == [[[0, 2], [2, 2]]]
    assert target_classes(OUTPUT, "map", None).tolist() == [[[0, 1], [2, 2]]]
