"""Real weights from the hub, on a real photo, against the library that they were published for."""

import dataclasses
import re

import numpy as np
import pytest
import safetensors.torch
import torch
import torch.nn.functional as F
from huggingface_hub import constants
from PIL import Image

from cosda_jax.errors import CosdaError
from cosda_jax.weights import hub, store
from tests.helpers import ROOT, assert_close_to_peak, backbone_maps, random_arrays
from tests.models.test_reference_backbones import imagenet_normalized


def skip_if_unreachable(message):
    if "download the model elsewhere" in message or "neither a path" in message:
        pytest.skip(message)


@pytest.fixture
def online(monkeypatch):
    monkeypatch.setattr(constants, "HF_HUB_OFFLINE", False)


@pytest.fixture
def converted(online, cosda, tmp_path):
    def convert(name):
        try:
            folder = hub.locate(name).path
        except CosdaError as error:
            skip_if_unreachable(str(error))
            raise
        assert cosda("convert", name, "--out", tmp_path / "out").succeeded().err == ""
        return store.read_network(tmp_path / "out"), folder

    return convert


@pytest.fixture
def photo():
    from matplotlib.cbook import get_sample_data  # so that this needs no shared data

    with Image.open(get_sample_data("grace_hopper.jpg", asfileobj=False)) as image:
        return np.asarray(image.resize((252, 294)))[None]


def undilated_maps(checkpoint, images):
    """By stride, with torch's axes."""
    spec = dataclasses.replace(checkpoint.spec, head="fine")
    arrays = random_arrays(spec) | checkpoint.network_arrays
    maps = backbone_maps(store.Checkpoint.of_network(spec, arrays, trained_head=False), images)
    return {stride: np.moveaxis(x, 3, 1) for stride, x in maps.items()}


def assert_same(ours, theirs):
    print("error over peak:", np.abs(ours - theirs.numpy()).max() / theirs.abs().max().item())
    assert_close_to_peak(ours, theirs.numpy())


@pytest.mark.torchvision
@pytest.mark.parametrize("name", ["timm/resnet18.a1_in1k", "timm/resnet50.a1_in1k"])
@torch.no_grad()
def test_timms_resnets(converted, photo, name):
    timm = pytest.importorskip("timm")
    checkpoint, folder = converted(name)
    model = timm.create_model(f"local-dir:{folder}", pretrained=True).eval()
    stages = model.forward_intermediates(imagenet_normalized(photo), intermediates_only=True)
    maps = undilated_maps(checkpoint, photo)
    for stride, theirs in zip((2, 4, 8, 16, 32), stages, strict=True):
        assert_same(maps[stride], theirs)


@pytest.mark.slow
@torch.no_grad()
def test_microsofts_resnet(converted, photo):
    import transformers

    checkpoint, folder = converted("microsoft/resnet-50")
    model = transformers.AutoModel.from_pretrained(folder)
    stages = model(imagenet_normalized(photo), output_hidden_states=True).hidden_states[1:]
    maps = undilated_maps(checkpoint, photo)
    for stride, theirs in zip((4, 8, 16, 32), stages, strict=True):
        assert_same(maps[stride], theirs)


@pytest.mark.slow
@torch.no_grad()
def test_timms_vgg16_and_its_pool_factors(converted, photo):
    checkpoint, folder = converted("timm/vgg16.tv_in1k")
    tensors = safetensors.torch.load_file(folder / "model.safetensors")

    def layer(x, name, padding):
        return F.conv2d(
            x, tensors[f"{name}.weight"], tensors[f"{name}.bias"], padding=padding
        ).relu()

    x, pools = imagenet_normalized(photo), []
    for stage in ((0, 2), (5, 7), (10, 12, 14), (17, 19, 21), (24, 26, 28)):
        for index in stage:
            x = layer(x, f"features.{index}", 1 if index else 100)
        pools.append(x := F.max_pool2d(x, 2, ceil_mode=True))
    fc7 = layer(layer(x, "pre_logits.fc1", 0), "pre_logits.fc2", 0)
    maps, spec = backbone_maps(checkpoint, photo), checkpoint.spec
    for stride, theirs in ((8, pools[2]), (16, pools[3]), (32, fc7)):
        assert_same(np.moveaxis(maps[stride], 3, 1), theirs)
    for scaled in (spec.pool3_scale * pools[2], spec.pool4_scale * pools[3]):
        assert 0.5 < (scaled.square().mean() / fc7.square().mean()).sqrt() < 2


@pytest.mark.slow
@torch.no_grad()
def test_facebooks_dinov2(converted, photo):
    import transformers

    checkpoint, folder = converted("facebook/dinov2-small")
    tokens = transformers.AutoModel.from_pretrained(folder)(imagenet_normalized(photo))[0][:, 1:]
    assert_same(np.reshape(backbone_maps(checkpoint, photo)[14], tokens.shape), tokens)


@pytest.mark.slow
def test_the_own_loop_example_is_worse_without_the_loss(converted):
    converted("timm/resnet18.a1_in1k")  # skips without the hub
    *_, example = re.findall(r"```python\n(.*?)```", (ROOT / "docs/python.md").read_text(), re.S)
    exec(example, variables := {})
    assert variables["with_loss"] > max(variables["without"] + 2, 70)


@pytest.mark.slow
def test_a_real_vit_of_another_family_is_refused(online, cosda, tmp_path):
    result = cosda("convert", "google/vit-base-patch16-224", "--out", tmp_path / "out")
    skip_if_unreachable(result.err)
    result.failed_with("another architecture", "says vit")
