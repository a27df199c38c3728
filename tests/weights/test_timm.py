"""Seeded models as timm itself saves them for the hub."""

import re

import numpy as np
import pytest

from cosda_jax.weights import hub
from cosda_jax.weights.convert import convert
from tests.helpers import ROOT, assert_close_to_peak, backbone_maps, noise
from tests.models.test_library_backbones import shaken
from tests.models.test_reference_backbones import as_torch

pytestmark = pytest.mark.torchvision
SMALL_VIT = {"embed_dim": 64, "depth": 1, "num_heads": 1, "img_size": 28}


@pytest.fixture
def timm():
    return pytest.importorskip("timm")


@pytest.fixture
def saved(timm, tmp_path):
    def save(name, **options):
        from timm.models._hub import save_for_hf  # what its push_to_hf_hub uploads

        model = shaken(timm.create_model(name, **options))
        save_for_hf(model, tmp_path / "model", model_args=options, safe_serialization=True)
        return model, tmp_path / "model"

    return save


@pytest.mark.parametrize("size", [(64, 96), (65, 47)])
def test_efficientnet_lite(saved, size):
    model, folder = saved("tf_efficientnet_lite0")
    conversion, images = convert(folder), noise(1, *size, 3)
    assert not conversion.leftovers.beside
    maps, x = backbone_maps(conversion.checkpoint, images), as_torch((images - 127.0) / 128)
    x = model.bn1(model.conv_stem(x))
    for stride, stage in zip((2, 4, 8, None, 16), model.blocks, strict=False):
        x = stage(x)
        if stride:
            assert_close_to_peak(np.moveaxis(maps[stride], 3, 1), x.numpy())


def test_default_starts_from_timms_efficientnet_lite(saved, cosda, streets, tmp_path):
    _, folder = saved("tf_efficientnet_lite0")
    result = cosda(
        *("train", "--workdir", tmp_path / "run", "--init", folder, "--config.steps=1"),
        *("--classes", streets / "classes.txt", "--config.augment.crop_size=33,33"),
        *("--source", streets / "source", "--target", streets / "target"),
        *("--config.teacher.mix_weight=0", "--config.model.backbone=lite0"),
    )
    assert "config.json says tf_efficientnet_lite0" in result.succeeded().err


def test_efficientnet_lite_without_its_config_is_in_doubt(saved, cosda, tmp_path):
    _, folder = saved("tf_efficientnet_lite0")
    (folder / "config.json").unlink()
    cosda("convert", folder, "--out", tmp_path / "a").failed_with("keep its config.json beside it")
    cosda(
        "convert", folder.rename(tmp_path / "tf_efficientnet_lite0"), "--out", tmp_path / "a"
    ).succeeded()


@pytest.mark.parametrize(
    ("name", "options", "phrase"),
    [
        ("resnetblur18", {}, "says resnetblur18"),
        ("resnetaa50", {"layers": [1, 1, 1, 1]}, "says resnetaa50"),
        ("resnet18", {"act_layer": "silu"}, "act_layer=silu"),
        ("resnet18", {"stem_type": "deep"}, "stem_type=deep"),
        ("efficientnet_lite0", {}, "says efficientnet_lite0"),
        ("vit_small_patch14_dinov2", SMALL_VIT | {"act_layer": "relu"}, "act_layer=relu"),
        ("deit3_huge_patch14_224", SMALL_VIT, "says deit3"),
    ],
)
def test_lookalikes_are_refused_by_their_config(saved, cosda, tmp_path, name, options, phrase):
    _, folder = saved(name, **options)
    cosda("convert", folder, "--out", tmp_path / "out").failed_with("another architecture", phrase)


@pytest.mark.parametrize(
    ("name", "options", "phrase"),
    [
        ("tf_efficientnet_lite1", {}, "blocks.1.2."),
        ("vit_small_patch14_dinov2", SMALL_VIT | {"qk_norm": True}, "k_norm"),
        ("vit_small_patch14_dinov2", SMALL_VIT | {"pre_norm": True}, "norm_pre"),
    ],
)
def test_lookalikes_are_refused_by_their_tensors(saved, cosda, tmp_path, name, options, phrase):
    _, folder = saved(name, **options)
    (folder / "config.json").unlink()
    cosda("convert", folder, "--out", tmp_path / "out").failed_with("another architecture", phrase)


@pytest.mark.parametrize(
    ("name", "options", "backbone", "style"),
    [
        ("resnet34", {}, "resnet34", "torchvision"),
        ("resnet26", {}, "resnet", "torchvision"),
        ("resnet101", {}, "resnet", "torchvision"),
        ("vgg16", {}, "vgg16", "torchvision"),
        ("vit_small_patch14_reg4_dinov2", SMALL_VIT, "dinov2", "timm"),
    ],
)
def test_the_others_convert_with_nothing_but_a_classifier_left(
    saved, name, options, backbone, style
):
    conversion = convert(saved(name, **options)[1])
    spec = conversion.checkpoint.spec
    assert (spec.backbone, spec.style) == (backbone, style)
    layers = {"vgg16": ["head.fc"], "dinov2": []}.get(backbone, ["fc"])
    assert not conversion.leftovers.beside
    classifier = {f"{layer}.{part}" for layer in layers for part in ("weight", "bias")}
    assert set(conversion.leftovers.others) == classifier


def test_the_names_that_we_suggest_are_in_timms_registry(timm):
    names = set(re.findall(r"`(timm/[\w.]+)`", (ROOT / "docs/weights.md").read_text()))
    assert {"timm/resnet101.tv_in1k", "timm/vgg16.tv_in1k"} <= names
    for name in names:
        assert timm.get_pretrained_cfg(name.removeprefix("timm/")).hf_hub_id == name
        assert hub.has_form_of_name(name)
