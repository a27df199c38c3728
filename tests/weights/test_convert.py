"""`cosda convert`, `--init` and `cosda export`."""

import dataclasses
import json
import re
import shutil

import numpy as np
import pytest
import safetensors.numpy
import torch

import cosda_jax
from benchmarks.reference.networks import load_network
from cosda_jax.classes import CITYSCAPES, Classes
from cosda_jax.config import load_config, resolve, with_overrides
from cosda_jax.models.backbones.vgg import VGG16
from cosda_jax.models.spec import NetworkSpec
from cosda_jax.run.start import network_spec, starting_network
from cosda_jax.weights import store
from tests.helpers import assert_close_to_peak, noise, random_arrays, torch_named

DEEPLAB = NetworkSpec("resnet", "aspp", "caffe", blocks=(3, 4, 6, 3), width=2)
FCN = NetworkSpec("vgg16", "fcn", "caffe", width=2)
VGG_LAYERS = [
    "1_1",
    "1_2",
    "2_1",
    "2_2",
    *(f"{stage}_{i}" for stage in (3, 4, 5) for i in (1, 2, 3)),
]
VGG_INDICES = dict(zip(VGG_LAYERS, [0, 2, 5, 7, 10, 12, 14, 17, 19, 21, 24, 26, 28], strict=True))


def trained(spec):
    return torch_named(spec, random_arrays(spec))


def imagenet_resnet():
    backbone = {k: v for k, v in trained(DEEPLAB).items() if not k.startswith("layer5")}
    return backbone | {"fc.weight": np.ones((10, 64), "f4"), "fc.bias": np.ones(10, "f4")}


def imagenet_vgg(fc6, fc7, flat):
    tensors, renamed = trained(FCN), {}
    for kind in ("weight", "bias"):
        renamed |= {
            f"features.{i}.{kind}": tensors[f"conv{n}.{kind}"] for n, i in VGG_INDICES.items()
        }
        for new, old in ((fc6, "fc6"), (fc7, "fc7")):
            value = tensors[f"{old}.{kind}"]
            renamed[f"{new}.{kind}"] = (
                value.reshape(len(value), -1) if flat and value.ndim > 1 else value
            )
    return renamed


def prefixed(prefix, tensors):
    return {prefix + name: value for name, value in tensors.items()}


@pytest.fixture
def convert(cosda, tmp_path):
    def run(tensors, *flags, name="weights.pth"):
        torch.save({k: torch.tensor(v) for k, v in tensors.items()}, tmp_path / name)
        return cosda("convert", tmp_path / name, "--out", tmp_path / "out", *flags)

    return run


def assert_holds(folder, spec, *, head):
    checkpoint = store.read_network(folder)
    assert checkpoint.trained_head == head
    for name, array in random_arrays(spec).items():
        assert np.array_equal(checkpoint.network_arrays[name], array) == (
            head or "head." not in name
        )
    return checkpoint.spec


def with_statistics(scale):
    """A ResNet whose first batch norm has seen inputs with this deviation."""
    tensors = imagenet_resnet()
    energy = np.square(tensors["conv1.weight"]).sum((1, 2, 3))
    return tensors | {"bn1.running_var": 3 * scale**2 * energy}


def torchvision_vgg():
    return imagenet_vgg("classifier.0", "classifier.3", True)


ALL_RATES = "--aspp-rates=6,12,18,24"


@pytest.mark.parametrize(
    ("tensors", "spec", "style", "head"),
    [
        (imagenet_resnet, DEEPLAB, "torchvision", False),
        (lambda: prefixed("Scale.", imagenet_resnet()), DEEPLAB, "caffe", False),
        (lambda: prefixed("module.", trained(DEEPLAB)), DEEPLAB, "caffe", True),
        (torchvision_vgg, FCN, "torchvision", False),
        (
            lambda: imagenet_vgg("pre_logits.fc1", "pre_logits.fc2", False),
            FCN,
            "torchvision",
            False,
        ),
        (lambda: imagenet_vgg("classifier.1", "classifier.4", True), FCN, "caffe", False),
        (lambda: trained(FCN), FCN, "caffe", True),
    ],
)
def test_files_that_people_have(convert, tmp_path, tensors, spec, style, head):
    flags = [ALL_RATES] * (head and spec is DEEPLAB)
    assert f"Style: {style}, because" in convert(tensors(), *flags).succeeded().out
    if (spec, style) == (FCN, "torchvision"):
        spec = dataclasses.replace(spec, pool4_scale=0.25, pool3_scale=0.125)
    assert assert_holds(tmp_path / "out", spec, head=head) == dataclasses.replace(spec, style=style)


def test_the_account_counts_tensors_and_names_them_only_if_asked(convert, tmp_path):
    result = convert(imagenet_resnet(), "--style", "caffe").succeeded()
    for line in ("caffe, because it was asked for", "Loaded: 265", "Dropped: 2 tensors of fc\n"):
        assert line in result.out
    assert "New: 8" in result.out and ".weight" not in result.out + result.err
    convert(imagenet_resnet()).failed_with("not an empty folder")
    shutil.rmtree(tmp_path / "out")
    listed = convert(imagenet_resnet(), "--list-tensors").succeeded().out.splitlines()
    assert {"loaded  conv1.weight", "dropped fc.bias", "new     head.conv2d_list.0.bias"} <= {
        *listed
    }


def folded_caffe_resnet():
    """As Detectron stores it, with the statistics folded into the norm's scale."""
    gain = with_statistics(60)["bn1.running_var"] ** -0.5
    return imagenet_resnet() | {"bn1.running_var": np.ones(2, "f4"), "bn1.weight": gain}


@pytest.mark.parametrize(
    ("tensors", "name", "style"),
    [
        (lambda: with_statistics(60), "resnet50.pth", "caffe"),
        (folded_caffe_resnet, "resnet50.pth", "caffe"),
        (lambda: with_statistics(1), "better_than_caffe.pth", "torchvision"),
    ],
)
def test_the_statistics_decide_the_style_and_not_the_path(convert, tmp_path, tensors, name, style):
    assert convert(tensors(), name=name).succeeded().err == ""
    assert store.read_network(tmp_path / "out").spec.style == style


def test_caffes_vgg_is_known_by_its_first_biases():
    published = [0.7343, 0.0934, 0.0678, 0.8863, 0.2599, 0.6643, -0.0158, 0.3249, 0.686, 0.0625]
    biases = np.resize(np.float16(published), 64)
    assert VGG16.style_by_values({"conv1_1.bias": biases}).name == "caffe"
    assert VGG16.style_by_values({"conv1_1.bias": biases[::-1]}) is None


@pytest.mark.parametrize(
    ("tensors", "name"),
    [
        (lambda: prefixed("Scale.", with_statistics(1)), "weights.pth"),
        (imagenet_resnet, "resnet50-caffe.pth"),
        (torchvision_vgg, "vgg16_from_Caffe.pth"),
    ],
)
def test_a_style_in_doubt_is_asked_for(convert, tmp_path, tensors, name):
    convert(tensors(), name=name).failed_with("--style caffe", "--style torchvision")
    convert(tensors(), "--style=caffe", name=name).succeeded()
    assert store.read_network(tmp_path / "out").spec.style == "caffe"


def test_another_programs_deeplab_head_must_be_given_its_rates(convert, tmp_path):
    tensors = trained(DEEPLAB)
    convert(tensors).failed_with("--aspp-rates 6,12 for", "--aspp-rates 6,12,18,24")
    with pytest.raises(cosda_jax.CosdaError, match=r"--config\.model\.aspp_rates"):
        start(tmp_path / "weights.pth")
    for unkept in ({"head": "fine"}, {"new_head": True}):
        start(tmp_path / "weights.pth", **unkept)
    # Branches of zeros add nothing, so both readings are the same.
    convert(trained(dataclasses.replace(DEEPLAB, aspp_rates=(6, 12)))).succeeded()


@pytest.mark.parametrize("wrapper", ["_orig_mod", "module", "_checkpoint_wrapped_module._orig_mod"])
def test_parts_that_were_wrapped_one_by_one(convert, tmp_path, wrapper):
    tensors = {re.sub(r"^layer\d", rf"\g<0>.{wrapper}", n): t for n, t in imagenet_resnet().items()}
    convert(tensors).succeeded()
    assert_holds(tmp_path / "out", DEEPLAB, head=False)


def test_another_class_count_gets_a_new_head(convert, tmp_path):
    voc = dataclasses.replace(DEEPLAB, classes=Classes(tuple("abcdefghijklmnopqrstu")))
    assert "21 classes, not 19, so a new head" in convert(trained(voc)).succeeded().err
    assert assert_holds(tmp_path / "out", DEEPLAB, head=False).classes == CITYSCAPES


def test_all_faults_are_reported_together(convert, tmp_path):
    tensors = {k: v for k, v in imagenet_resnet().items() if not k.startswith("layer4.2.conv1")}
    tensors["layer2.0.conv2.weight"] = np.zeros((4, 2, 3, 3), "f4")
    tensors["bn1.bias"] = np.full(2, np.nan, "f4")
    convert(tensors).failed_with(
        "layer4.2.conv1.weight is missing",
        "has shape (4, 2, 3, 3), not (4, 4, 3, 3)",
        "bn1.bias holds NaN",
    )
    assert not (tmp_path / "out").exists()


def test_a_lost_last_block_is_not_a_shallower_network(convert):
    convert({k: v for k, v in imagenet_resnet().items() if "layer4.2" not in k}).failed_with(
        "layer4.2"
    )


@pytest.mark.parametrize(
    ("name", "phrase"),
    [
        ("backbone.stem.3.weight", "ResNet-V1c"),
        ("features.1.running_mean", "VGG with batch norm"),
        ("level1.conv.weight", "level1.conv.weight"),
    ],
)
def test_other_architectures(convert, name, phrase):
    convert({name: np.ones(3)}).failed_with("another architecture", phrase)


def test_learned_upsamplers_are_refused(convert):
    tensors = trained(FCN)
    tensors["upscore8.weight"][0, 1, 8, 8] = 0.001
    convert(tensors).failed_with("upscore8.weight", "not the fixed bilinear")


def start(init, classes=CITYSCAPES, **model):
    model = {"blocks": DEEPLAB.blocks, "width": 2} | model
    overrides = {f"model.{key}": value for key, value in model.items()} | {"init": init}
    settings = resolve(with_overrides(load_config("gta5_deeplab"), overrides))
    return starting_network(settings, network_spec(settings, classes, (64, 64)), init.parent)


def test_init_brings_its_style_and_rates_or_says_why_not(convert, tmp_path):
    convert(trained(DEEPLAB), "--aspp-rates", "6,12").succeeded()
    spec, arrays = start(tmp_path / "out")
    assert (spec.style, spec.aspp_rates) == ("caffe", (6, 12))
    np.testing.assert_equal(arrays, store.read_network(tmp_path / "out").network_arrays)
    np.testing.assert_equal(
        start(tmp_path / "weights.pth", aspp_rates="6,12,18,24")[1], random_arrays(DEEPLAB)
    )
    assert start(tmp_path / "out", Classes(("a", "b")))[1]["head.conv2d_list.0.bias"].shape == (2,)
    for key, value in {
        "style": "torchvision",
        "blocks": "3,4,23,3",
        "aspp_rates": "1",
        "backbone": "lite0",
    }.items():
        with pytest.raises(cosda_jax.CosdaError, match=f"--config.model.{key}="):
            start(tmp_path / "out", **{key: value})


@pytest.mark.parametrize(
    "spec",
    [
        dataclasses.replace(DEEPLAB, blocks=(1, 1, 1, 1), aspp_rates=(6, 12)),
        dataclasses.replace(FCN, style="torchvision", pool3_scale=0.5, input_size=(99, 55)),
        NetworkSpec("lite0", "aspp", "tensorflow", Classes(("a", "b"), ((0, 0, 1), (0, 1, 0)))),
    ],
    ids=lambda spec: spec.backbone,
)
def test_export_converts_back_exactly_and_runs_in_torch(cosda, tmp_path, spec):
    store.save(
        tmp_path / "ours", store.Checkpoint.of_network(spec, random_arrays(spec), trained_head=True)
    )
    command = "export", "--checkpoint", tmp_path / "ours", "--out", tmp_path / "w.safetensors"
    cosda(*command).succeeded()
    cosda(*command).failed_with("--overwrite")
    cosda("convert", tmp_path / "w.safetensors", "--out", tmp_path / "back").succeeded()
    assert assert_holds(tmp_path / "back", spec, head=True) == spec
    direct = store.read_network(tmp_path / "w.safetensors")
    assert direct.spec == spec and direct.trained_head
    np.testing.assert_equal(direct.network_arrays, random_arrays(spec))
    if spec.backbone != "lite0":
        usual = dataclasses.replace(spec, aspp_rates=(6, 12, 18, 24))
        network = load_network(
            usual, safetensors.numpy.load_file(tmp_path / "w.safetensors")
        ).eval()
        images = noise(1, 40, 120, 3)
        expected = network(torch.tensor(images).permute(0, 3, 1, 2).float())[0].permute(0, 2, 3, 1)
        assert_close_to_peak(
            cosda_jax.load(tmp_path / "ours").logits(images), expected.detach().numpy()
        )


@pytest.mark.parametrize("head", ["vfm", "light"])
def test_an_export_is_a_checkpoint(cosda, tmp_path, head):
    sizes = {"blocks": (1,), "width": 8, "position_grid": 3, "scale": 0.5, "contrast": (1.0, 9.0)}
    spec, file = NetworkSpec("dinov2", head, "timm", **sizes), tmp_path / "w.safetensors"
    new = store.Checkpoint.of_network(spec, random_arrays(spec), trained_head=False)
    store.save(tmp_path / "ours", new)
    result = cosda("export", "--checkpoint", tmp_path / "ours", "--out", file).succeeded()
    assert "interpolate_offset=0.0 and interpolate_antialias=True" in result.out + result.err
    assert not store.read_network(file).trained_head

    # Earlier releases wrote the description alone.
    tensors = safetensors.numpy.load_file(file)
    metadata = {"format": "pt", "cosda_jax": json.dumps(store.describe_spec(spec))}
    safetensors.numpy.save_file(tensors, file, metadata)
    earlier = store.read_network(file)
    assert earlier.spec == spec and earlier.trained_head
    np.testing.assert_equal(earlier.network_arrays, random_arrays(spec))

    again = "export", "--checkpoint", file, "--out", tmp_path / "again.safetensors"
    file.write_bytes(file.read_bytes()[:-9])
    cosda(*again).failed_with("w.safetensors is cut off")
    file.write_bytes(file.read_bytes()[:40])
    cosda(*again).failed_with("w.safetensors is cut off or damaged")
    lost, _ = tensors.popitem()
    while "token_masking" in lost:  # which only the reference reads
        lost, _ = tensors.popitem()
    safetensors.numpy.save_file(tensors, file, metadata)
    cosda(*again).failed_with(f"{lost} is missing")
    safetensors.numpy.save_file(tensors, file)
    cosda(*again).failed_with("cosda convert")


@pytest.mark.parametrize("names", [("a", "b"), ("background", "a", "b")])
def test_a_coco_file_names_a_head_with_or_without_a_background(cosda, tmp_path, names):
    spec = dataclasses.replace(DEEPLAB, classes=Classes(names))
    safetensors.numpy.save_file(trained(spec), tmp_path / "file")
    categories = '[{"id": 1, "name": "a"}, {"id": 2, "name": "b"}]'
    (coco := tmp_path / "coco.json").write_text(f'{{"images": [], "categories": {categories}}}')
    flags = "--out", tmp_path / "out", "--classes", coco, ALL_RATES
    cosda("convert", tmp_path / "file", *flags).succeeded()
    checkpoint = store.read_network(tmp_path / "out")
    assert (checkpoint.spec.classes.names, checkpoint.trained_head) == (names, True)
