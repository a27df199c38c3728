"""A trained head meets another list of classes."""

import dataclasses

import jax
import numpy as np
import pytest

import cosda_jax
from cosda_jax.classes import Classes
from cosda_jax.models import networks
from cosda_jax.models.spec import Mode, NetworkSpec
from cosda_jax.models.table import HEADS, heads_for
from cosda_jax.weights import store
from cosda_jax.weights.heads import in_class_order
from tests.helpers import assert_close_to_peak, noise, random_arrays
from tests.weights.test_convert import start

# Four classes, so that a head's four pixels for each cell could be mistaken for them.
TRAINED, MOVED = Classes(tuple("abcd")), Classes(tuple("Cadb"))
ORDER = [2, 0, 3, 1]
SMALL = {
    "resnet": NetworkSpec("resnet", "aspp", "caffe", TRAINED, blocks=(1, 1, 1, 1), width=2),
    "vgg16": NetworkSpec("vgg16", "fcn", "caffe", TRAINED, width=1),
    "dinov2": NetworkSpec("dinov2", "vfm", "meta", TRAINED, blocks=(1,), width=8, position_grid=2),
}
SPEC = SMALL["resnet"]


@pytest.mark.parametrize("head", HEADS)
def test_every_head_permutes_its_logits(head):
    backbone = next(name for name in SMALL if head in heads_for(name))
    spec, images = dataclasses.replace(SMALL[backbone], head=head), noise(1, 28, 28, 3)
    logits = jax.jit(lambda arrays: networks.forward(spec, arrays, images, Mode())[0].logits)
    arrays = random_arrays(spec)
    expected = np.asarray(logits(arrays))[..., ORDER]
    assert_close_to_peak(logits(in_class_order(spec, arrays, MOVED)), expected)


@pytest.fixture(params=["folder", "export.safetensors"])
def trained(request, tmp_path):
    checkpoint = store.Checkpoint.of_network(SPEC, random_arrays(SPEC), trained_head=True)
    store.save(tmp_path / "folder", checkpoint)
    cosda_jax.export(tmp_path / "folder", tmp_path / "export.safetensors")
    return tmp_path / request.param


def biases(arrays):
    return np.asarray(arrays["head.conv2d_list.0.bias"])


def test_init_permutes_the_head_by_name(trained):
    spec, arrays = start(trained, MOVED, blocks=SPEC.blocks)
    assert spec.classes == MOVED
    np.testing.assert_array_equal(biases(arrays), biases(random_arrays(SPEC))[ORDER])


@pytest.mark.parametrize("names", ["abcx", "wxyz"])
def test_init_refuses_other_names_unless_a_new_head_is_asked_for(trained, names):
    classes = Classes(tuple(names))
    with pytest.raises(cosda_jax.CosdaError, match=r"a, b, c, d.*--config\.model\.new_head=true"):
        start(trained, classes, blocks=SPEC.blocks)
    _, arrays = start(trained, classes, blocks=SPEC.blocks, new_head=True)
    assert not biases(arrays).any()
    np.testing.assert_equal(*map(networks.backbone_part, (arrays, random_arrays(SPEC))))


@pytest.mark.parametrize("trained", ["export.safetensors"], indirect=True)
def test_convert_reorders_or_renames_but_never_swaps_names(trained):
    for names, order in ((MOVED.names, ORDER), (list("abcx"), [0, 1, 2, 3])):
        arrays = cosda_jax.convert(trained, classes=names).module.arrays()
        np.testing.assert_array_equal(biases(arrays), biases(random_arrays(SPEC))[order])
    with pytest.raises(cosda_jax.CosdaError, match="b is class 0 in --classes, but class 1"):
        cosda_jax.convert(trained, classes=list("bacx"))
