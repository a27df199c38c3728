"""The Python interface: the module, the scores under jit, and the commands as functions."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import safetensors.numpy
import torch
from flax import nnx
from PIL import Image

import cosda_jax
from benchmarks.reference.networks import load_network
from cosda_jax.classes import Classes
from cosda_jax.models.spec import NetworkSpec
from cosda_jax.weights import store
from tests.helpers import assert_close_to_peak, noise, random_arrays, torch_named
from tests.weights.published import write_model

NAMES = ("a", "b", "c")
SPEC = NetworkSpec("resnet", "aspp", "caffe", Classes(NAMES), (32, 24), (1, 1, 1, 1), 2)
IMAGES, LABELS = noise(2, 24, 32, 3), noise(2, 24, 32, high=3).astype(np.int32)


def saved(folder, spec=SPEC):
    store.save(folder, store.Checkpoint.of_network(spec, random_arrays(spec), trained_head=True))
    return cosda_jax.load(folder)


def entropy(module):
    logits, _ = module(IMAGES)
    return optax.softmax_cross_entropy_with_integer_labels(logits, LABELS).mean()


def in_torch(spec=SPEC):
    network = load_network(spec, torch_named(spec, random_arrays(spec))).eval()
    return network, torch.tensor(IMAGES).permute(0, 3, 1, 2).float()


@pytest.mark.parametrize(
    "spec", [SPEC, NetworkSpec("vgg16", "fcn", "caffe", width=1)], ids=["deeplab", "fcn"]
)
@torch.no_grad()
def test_the_module_gives_torchs_logits_and_features_under_jit(tmp_path, spec):
    module = saved(tmp_path / "model", spec).module
    logits, features = jax.jit(lambda module, images: module(images))(module, IMAGES)
    network, images = in_torch(spec)
    their_logits, _, their_features = network(images)
    assert_close_to_peak(logits, their_logits.permute(0, 2, 3, 1).numpy())
    assert module.feature_channels == {name: x.shape[1] for name, x in their_features.items()}
    for name, theirs in their_features.items():
        assert_close_to_peak(features[name], theirs.permute(0, 2, 3, 1).numpy())


def test_gradients_and_statistics_in_training_are_torchs(tmp_path):
    module, (network, images) = saved(tmp_path / "model").module, in_torch()
    module.train()
    gradients = nnx.jit(nnx.grad(entropy))(module)
    torch.nn.functional.cross_entropy(
        network.train()(images)[0], torch.tensor(LABELS).long()
    ).backward()
    theirs = network.conv1.weight.grad.permute(2, 3, 1, 0).numpy()
    assert_close_to_peak(gradients["network"]["backbone"]["conv1"]["weight"][...], theirs, 1e-3)
    variance = module.network.backbone.bn1.running_var[...]
    assert_close_to_peak(variance, network.bn1.running_var.numpy())


def test_a_converted_backbone_predicts_only_once_its_module_is_trained(tmp_path):
    weights, out = write_model(tmp_path / "weights"), tmp_path / "out"
    model = cosda_jax.convert(weights, out, classes=list(NAMES), input_size=(32, 24))
    assert model.class_names == cosda_jax.load(out).class_names == NAMES
    with pytest.raises(cosda_jax.CosdaError, match="untrained head"):
        model.predict(IMAGES[0])
    model.module.network.head.conv2d_list[0].bias[...] = jnp.array([0.0, 0, 1000])
    assert (model.predict(IMAGES[0]) == 2).all()
    cosda_jax.export(model, tmp_path / "mine.safetensors")
    assert (cosda_jax.load(tmp_path / "mine.safetensors").predict(IMAGES[0]) == 2).all()


@pytest.mark.parametrize("command", ["predict", "evaluate", "pseudo-label"])
def test_commands_refuse_an_untrained_head(cosda, streets, tmp_path, command):
    cosda_jax.convert(write_model(tmp_path / "weights"), tmp_path / "new")
    data = [streets / "val/images"] if command == "predict" else ["--data", streets / "val"]
    out = ["--out", tmp_path / "out"] * (command != "evaluate")
    cosda(command, "--checkpoint", tmp_path / "new", *data, *out).failed_with("untrained", "--init")
    assert not (tmp_path / "out").exists()


def test_convert_gives_a_backbone_the_head_that_is_asked_for(tmp_path):
    weights = write_model(tmp_path / "weights")
    module = cosda_jax.convert(weights, classes=NAMES, head="slim").module
    logits, features = jax.eval_shape(module, IMAGES)
    assert (logits.shape, features["backbone"].shape) == ((2, 24, 32, 3), (2, 2, 2, 32))
    with pytest.raises(cosda_jax.CosdaError, match="aspp, fine"):
        cosda_jax.convert(weights, head="fcn")


def test_channels_first_are_refused(tmp_path):
    with pytest.raises(cosda_jax.CosdaError, match="channels last"):
        saved(tmp_path / "model").module(IMAGES.transpose(0, 3, 1, 2))


def test_a_list_of_images_gives_a_list(finished_run, streets, tmp_path):
    model, path = cosda_jax.load(finished_run), next(streets.glob("val/images/*"))
    pages = [Image.fromarray(noise(20, 30, 3, seed=seed)) for seed in (1, 2)]
    pages[0].save(tmp_path / "stack.tif", save_all=True, append_images=pages[1:])
    images = [path, tmp_path / "stack.tif", noise(9, 70, 3), pages[0], path]
    predictions = model.predict(images)
    assert [x.shape for x in predictions] == [(40, 64), (2, 20, 30), (9, 70), (20, 30), (40, 64)]
    np.testing.assert_equal(predictions, [model.predict(image) for image in images])
    np.testing.assert_equal([x.argmax(-1) for x in model.probabilities(images)], predictions)
    assert model.predict([]) == []


def test_evaluate_gives_the_commands_scores_and_those_of_the_public_functions(
    cosda, finished_run, streets, tmp_path
):
    model, val = cosda_jax.load(finished_run), streets / "val"
    cosda("evaluate", "--checkpoint", finished_run, "--data", val, "--json", tmp_path / "s.json")
    scores = cosda_jax.evaluate(finished_run, val)
    assert scores == json.loads((tmp_path / "s.json").read_text()) == cosda_jax.evaluate(model, val)
    predictions = np.stack(model.predict(sorted(val.glob("images/*"))))
    labels = np.stack([Image.open(path) for path in sorted(val.glob("labels/*"))])
    matrix = cosda_jax.confusion_matrix(predictions, labels, len(model.class_names))
    assert cosda_jax.mean_iou(matrix) == pytest.approx(scores["miou"], rel=1e-6)


def test_renamed_classes_are_refused_if_a_shared_name_has_moved(finished_run, streets):
    first, second, *rest, _ = cosda_jax.load(finished_run).class_names
    with pytest.raises(cosda_jax.CosdaError, match=f"{second} is class 0 .* but class 1"):
        cosda_jax.evaluate(finished_run, streets / "val", classes=[second, first, *rest, "new"])
    scores = cosda_jax.evaluate(
        finished_run, streets / "val", classes=[first, second, *rest, "new"]
    )
    assert scores["miou"] == cosda_jax.evaluate(finished_run, streets / "val")["miou"]


@pytest.mark.parametrize("dtype", [np.uint8, np.int32])
def test_scores_under_jit_equal_a_plain_count(dtype):
    rng = np.random.default_rng(0)
    predictions, labels = rng.choice([0, 1, 3, 255, -1], (2, 5, 40)).astype(dtype)
    expected = np.array(
        [[((labels == t) & (predictions == p)).sum() for p in range(4)] for t in range(4)]
    )
    matrix = jax.jit(cosda_jax.confusion_matrix, static_argnums=2)(predictions, labels, 4)
    np.testing.assert_array_equal(matrix, expected)
    ious = [
        expected[c, c] / (expected[c].sum() + expected[:, c].sum() - expected[c, c])
        for c in (0, 1, 3)
    ]
    assert jax.jit(cosda_jax.mean_iou)(matrix) == pytest.approx(100 * np.mean(ious), rel=1e-6)


def test_mean_iou_does_not_overflow():
    assert jax.jit(cosda_jax.mean_iou)(jnp.full((2, 2), 2**30)) == pytest.approx(100 / 3)
    # One pixel in 2**40 is lost in float32.
    assert 100 - cosda_jax.mean_iou(np.array([[2**40 - 1, 1]])) == 100 / 2**40


def test_logits_given_as_predictions_are_refused():
    with pytest.raises(cosda_jax.CosdaError, match="argmax"):
        cosda_jax.confusion_matrix(np.zeros((4, 3)), np.zeros(4, int), 3)


@pytest.mark.parametrize("name", ["model.pth", "model.pt", "model.pth.tar", "pytorch_model.bin"])
def test_export_refuses_a_name_that_promises_another_format(cosda, finished_run, tmp_path, name):
    cosda("export", "--checkpoint", finished_run, "--out", tmp_path / name).failed_with(
        ".safetensors"
    )
    assert not list(tmp_path.iterdir())


def test_export_writes_the_weights_and_keeps_an_existing_file(tmp_path):
    saved(tmp_path / "model")
    cosda_jax.export(tmp_path / "model", file := tmp_path / "model.safetensors")
    np.testing.assert_equal(
        safetensors.numpy.load_file(file), torch_named(SPEC, random_arrays(SPEC))
    )
    with pytest.raises(cosda_jax.CosdaError, match="exists"):
        cosda_jax.export(tmp_path / "model", file)
