"""Outputs of the published PyTorch networks, reached through `cosda convert` and `load`."""

import json
import runpy

import jax
import numpy as np
import pytest
import safetensors.numpy

import cosda_jax
from cosda_jax.method.segmentation import cross_entropy
from cosda_jax.settings import Settings
from cosda_jax.step.student import Student, Term
from cosda_jax.weights import naming, store
from cosda_jax.weights.convert import convert
from tests.helpers import assert_close_to_peak, backbone_maps


@pytest.fixture
def converted(shared, cosda, tmp_path):
    def convert(name, *flags):
        oracle = shared / "oracle" / f"{name}.npz"
        tensors = runpy.run_path(shared / "oracle" / "weights.py")["state_dict"](oracle)
        safetensors.numpy.save_file(tensors, tmp_path / "weights")
        cosda("convert", tmp_path / "weights", "--out", tmp_path / "out", *flags).succeeded()
        return tmp_path / "out", np.load(oracle)

    return convert


@pytest.mark.parametrize(
    "arguments",
    [
        ["deeplab_bdl", "--aspp-rates=6,12,18,24"],
        pytest.param(["deeplab_adaptsegnet", "--aspp-rates=6,12"], marks=pytest.mark.slow),
        pytest.param(["fcn8s_bdl"], marks=pytest.mark.slow),
        ["vfm_uda"],
    ],
    ids=str,
)
def test_logits(converted, arguments):
    path, oracle = converted(*arguments)
    logits = cosda_jax.load(path).logits(oracle["image"][None])[0, ::3, ::3]
    print(
        "error over peak:", np.abs(logits - oracle["logits"]).max() / np.abs(oracle["logits"]).max()
    )
    assert_close_to_peak(logits, oracle["logits"])


def test_dinov2_features_on_real_weights(shared):
    oracle = np.load(shared / "oracle/dinov2.npz")
    # The file has timm's names, but the oracle ran Meta's code on it.
    checkpoint = convert(shared / "data/weights/vit_small_14.safetensors", style="meta").checkpoint
    tokens = backbone_maps(checkpoint, oracle["image"][None])[14][0]
    print("error over peak:", np.abs(tokens - oracle["features"]).max() / np.abs(tokens).max())
    assert_close_to_peak(tokens, oracle["features"])


@pytest.mark.slow
def test_training_pass(converted):
    path, oracle = converted("deeplab_bdl", "--aspp-rates=6,12,18,24")
    checkpoint = store.read_network(path)

    @jax.jit
    def one_pass(arrays, image, label):
        student = Student(Settings(), checkpoint.spec, arrays, jax.random.key(0))
        student.learn(image, lambda output: {"loss": Term(cross_entropy(output.logits, label))})
        return student.terms["loss"].value, student.gradients, student.arrays

    loss, gradients, arrays = one_pass(
        checkpoint.network_arrays, oracle["image"][None], oracle["label"][None]
    )
    assert loss == pytest.approx(oracle["train_loss"], rel=1e-4)
    for statistic in ("running_mean", "running_var"):
        assert_close_to_peak(arrays[f"backbone.layer4.2.bn3.{statistic}"], oracle[statistic])
    norms = {
        naming.reference_name(checkpoint.spec, n): np.linalg.norm(g) for n, g in gradients.items()
    }
    expected = json.loads(str(oracle["grad_norms"]))
    print("worst gradient norm:", max(abs(norms[name] / expected[name] - 1) for name in expected))
    assert norms == pytest.approx(expected, rel=0.01)
