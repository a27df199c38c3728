"""`cosda export` to ONNX, against `model.logits`."""

import dataclasses
import json
import os
import re
import shutil
import sys

import cv2
import numpy as np
import onnx
import onnxruntime
import pytest
from PIL import Image

import cosda_jax
from cosda_jax import sealing
from cosda_jax.classes import Classes
from cosda_jax.models import table
from cosda_jax.models.spec import NetworkSpec
from cosda_jax.weights import store
from cosda_jax.weights.onnx_export import operators
from tests.helpers import ROOT, assert_close_to_peak, launch, noise, outcome, random_arrays

CLASSES = Classes(("ground", "crop", "wéed"))
SMALL = NetworkSpec(
    "resnet", "aspp", "caffe", CLASSES, (45, 31), blocks=(1, 1, 1, 1), width=2, aspp_rates=(1,)
)
PAIRS = [(backbone, head) for backbone in table.BACKBONES for head in table.heads_for(backbone)]
AUTOS = "dinov2", "light"  # what most users export


def saved(folder, spec, arrays=None, trained_head=True):
    arrays = arrays or random_arrays(spec)
    store.save(folder, store.Checkpoint.of_network(spec, arrays, trained_head=trained_head))
    return folder


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    spec = dataclasses.replace(SMALL, contrast=(10.0, 4000.0), bands=(4, 3, 2))
    return saved(tmp_path_factory.mktemp("small"), spec)


@pytest.fixture
def export(cosda, tmp_path):
    return lambda checkpoint, *flags: cosda(
        "export", "--checkpoint", checkpoint, "--out", tmp_path / "model.onnx", *flags
    )


def assert_agrees(file, checkpoint, width, height):
    """In ONNX Runtime and OpenCV, on other images and batch sizes than the command's own check."""
    onnx.checker.check_model(file, full_check=True)
    session, images = onnxruntime.InferenceSession(file), noise(3, height, width, 3, seed=5)
    expected = np.asarray(cosda_jax.load(checkpoint).logits(images))
    assert np.ptp(expected, axis=0).max() > 0.02 * np.abs(expected).max()  # the images matter
    for count in (1, 3):
        (logits,) = session.run(["logits"], {"images": images[:count]})
        assert_close_to_peak(logits, expected[:count], 1e-4)
        opencv = cv2.dnn.readNetFromONNX(str(file))
        opencv.setInput(images[:count])
        assert_close_to_peak(opencv.forward(), expected[:count], 1e-4)
    # TensorRT takes a uint8 input only so.
    readers = {node.op_type for node in onnx.load(file).graph.node if "images" in node.input}
    assert readers == {"Cast"}


def assert_predicts(file, checkpoint, sizes):
    """The file for any size, against `predict`."""
    onnx.checker.check_model(file, full_check=True)
    session, model = onnxruntime.InferenceSession(file), cosda_jax.load(checkpoint)
    for height, width in sizes:
        patches = Image.fromarray(noise(height // 4 + 1, width // 4 + 1, 3))
        image = np.asarray(patches.resize((width, height), Image.Resampling.BILINEAR))
        classes, probabilities = session.run(None, {"image": image})
        expected = model.probabilities(image, dtype="float32")
        assert classes.dtype == np.uint8 and (classes == expected.argmax(2)).mean() >= 0.99
        assert np.abs(probabilities - expected).mean() < 0.002
    assert expected.std((0, 1)).max() > 0.02  # so a misplaced window would show


def test_the_bare_network_has_the_promised_input_output_and_metadata(export, small, tmp_path):
    assert "[N, 31, 45, 3]" in export(small, "--input-size=45,31").succeeded().err
    session = onnxruntime.InferenceSession(tmp_path / "model.onnx")
    assert [(x.name, x.type, x.shape) for x in session.get_inputs() + session.get_outputs()] == [
        ("images", "tensor(uint8)", ["N", 31, 45, 3]),
        ("logits", "tensor(float)", ["N", 31, 45, 3]),
    ]
    metadata = session.get_modelmeta().custom_metadata_map
    assert {key: json.loads(text) for key, text in metadata.items()} == {
        "class_names": ["ground", "crop", "wéed"],
        "scale": 0,
        "pixel_size": 0,
        "contrast": [10, 4000],
        "bands": [4, 3, 2],
    }
    assert os.listdir(tmp_path) == ["model.onnx"]
    assert_agrees(tmp_path / "model.onnx", small, 45, 31)


@pytest.mark.parametrize(
    ("backbone", "head"),
    [pytest.param(*pair, marks=[] if pair == AUTOS else pytest.mark.slow) for pair in PAIRS],
)
def test_every_backbone_and_head_agrees(export, tmp_path, backbone, head):
    has_tokens = table.BACKBONES[backbone].has_tokens
    sizes = {"width": 128, "blocks": (2,), "registers": 2 * (head == "vfm"), "position_grid": 5}
    spec = dataclasses.replace(
        SMALL,
        backbone=backbone,
        head=head,
        style=table.BACKBONES[backbone].styles[-1],
        aspp_rates=(1, 2),
        **sizes if has_tokens else {"width": 4},
    )
    export(saved(tmp_path / "network", spec), "--input-size=61,37").succeeded()
    assert_agrees(tmp_path / "model.onnx", tmp_path / "network", 61, 37)


@pytest.mark.slow
def test_an_auto_run_takes_any_size(export, auto_run, tmp_path):
    export(auto_run).succeeded()
    assert_predicts(tmp_path / "model.onnx", auto_run, [(40, 64), (150, 61)])
    metadata = {p.key: p.value for p in onnx.load(tmp_path / "model.onnx").metadata_props}
    assert json.loads(metadata["scale"]) == 1


@pytest.mark.parametrize("scale", [0, 0.7, pytest.param(1.5, marks=pytest.mark.slow)])
def test_images_of_any_size_get_what_predict_gives(export, tmp_path, scale):
    spec = dataclasses.replace(SMALL, style="torchvision", scale=scale)
    if scale:  # wide enough for this head's smaller overlap to count
        spec = dataclasses.replace(spec, backbone="resnet18", head="slim", input_size=(176, 32))
    arrays = {
        n: x * (1 if x.ndim < 4 or "head" not in n else 3) for n, x in random_arrays(spec).items()
    }
    export(saved(tmp_path / "network", spec, arrays)).succeeded()
    sizes = (1, 1), (9, 40), (47, 252), (77, 630)
    assert_predicts(tmp_path / "model.onnx", tmp_path / "network", sizes)


def test_the_documented_lines_give_the_models_classes(export, small, tmp_path, monkeypatch):
    export(small).succeeded()
    monkeypatch.chdir(tmp_path)
    Image.fromarray(pixels := noise(31, 45, 3)).save("photo.png")
    lines = re.search(r"```python\n(.*?)```", (ROOT / "docs/onnx.md").read_text(), re.DOTALL)[1]
    exec(lines, variables := {})
    assert (variables["classes"] == cosda_jax.load(small).predict(pixels)).mean() > 0.995


@pytest.mark.slow
def test_it_needs_neither_torch_nor_tensorflow(small, tmp_path):
    # SciPy takes a None in sys.modules for the library, so the finder is made to miss them.
    absent = """
from importlib.machinery import PathFinder
find = PathFinder.find_spec
PathFinder.find_spec = lambda name, *rest: (
    None if name in ("torch", "tensorflow") else find(name, *rest)
)
"""
    command = "export", "--checkpoint", small, "--out", tmp_path / "model.ONNX"
    command += ("--input-size=45,31",)
    (said,) = outcome(launch(command, absent)).succeeded().err.splitlines()
    assert said.startswith("The file takes uint8 [N, 31, 45, 3].")
    assert_agrees(tmp_path / "model.ONNX", small, 45, 31)


@pytest.mark.parametrize(
    ("rule", "phrase"),
    [
        (lambda graph, _, x: x, "differ from the network's"),
        (lambda graph, _, x: graph.add("Log", graph.add("Neg", x)), "differ from the network's"),
        (lambda graph, _, x: graph.add("Unknown", x), "Unknown"),
        (None, "JAX's rev"),
    ],
    ids=["wrong", "not finite", "invalid", "missing"],
)
def test_a_file_that_fails_its_check_is_not_kept(
    export, small, tmp_path, monkeypatch, rule, phrase
):
    monkeypatch.delitem(operators.RULES, "rev")  # which turns RGB into BGR
    if rule:
        monkeypatch.setitem(operators.RULES, "rev", rule)
    (tmp_path / "model.onnx").write_text("older")
    sealing.seal_beside(tmp_path / "model.onnx")
    export(small, "--overwrite").failed_with("model.onnx was not written", phrase)
    assert [path.read_text() for path in tmp_path.glob("*model.onnx")] == ["older"]
    assert not list(tmp_path.glob("*partial"))


def test_bad_input_gets_one_error(cosda, export, small, tmp_path):
    for size in ("64", "8,8", "a,b", "64,64,3", ""):
        export(small, f"--input-size={size}").failed_with("--input-size needs a width and a height")
    other = "--out", tmp_path / "model.safetensors", "--input-size=64,64"
    cosda("export", "--checkpoint", small, *other).failed_with("--input-size is for ONNX")
    export(tmp_path / "absent").failed_with("holds no checkpoint")
    arrays = random_arrays(SMALL)
    arrays["backbone.conv1.weight"][0] = np.nan
    export(saved(tmp_path / "nan", SMALL, arrays)).failed_with("not finite")
    shutil.rmtree(tmp_path / "nan")
    assert not os.listdir(tmp_path)
    (tmp_path / "model.onnx").write_text("mine")
    export(small).failed_with("--overwrite")


def test_an_untrained_head_is_refused(export, tmp_path):
    new = saved(tmp_path / "new", SMALL, random_arrays(SMALL), trained_head=False)
    export(new).failed_with("untrained head")


def test_a_missing_extra_is_named_and_telemetry_is_off(export, small, monkeypatch):
    monkeypatch.delitem(sys.modules, "cosda_jax.weights.onnx_export.writing", raising=False)
    monkeypatch.setitem(sys.modules, "onnxruntime", None)
    monkeypatch.delenv("ORT_DISABLE_TELEMETRY")
    export(small).failed_with("pip install 'cosda-jax[onnx]'")
    assert os.environ["ORT_DISABLE_TELEMETRY"] == "1"


@pytest.mark.slow
def test_many_bands_stretched_as_documented_get_what_predict_gives(export, tmp_path):
    reading = {"bands": (1, 2, 3, 4, 5), "contrast": (100.0, 2400.0) * 5, "channels": 5}
    spec = dataclasses.replace(SMALL, style="torchvision", scale=1.3, **reading)
    export(saved(tmp_path / "network", spec)).succeeded()
    values = 10 * np.kron(noise(9, 20, 5), np.ones((4, 4, 1), np.uint16))
    image = np.clip((values - 100.0) * 256 / 2300, 0, 255).astype(np.float32)
    _, actual = onnxruntime.InferenceSession(tmp_path / "model.onnx").run(None, {"image": image})
    assert_close_to_peak(actual, cosda_jax.load(tmp_path / "network").probabilities(values), 1e-3)
