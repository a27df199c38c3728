"""Files of Hugging Face's and timm's own models, against those models."""

import dataclasses

import numpy as np
import pytest
import torch

from cosda_jax.encoded.encoder import Encoder
from cosda_jax.weights.convert import convert
from cosda_jax.weights.store import Checkpoint
from tests.helpers import assert_close_to_peak, backbone_maps, noise, random_arrays
from tests.models.test_reference_backbones import imagenet_normalized

# The grid is 6x6: the first is its own size, and the second shrinks one way and grows the other.
IMAGES = [noise(2, 84, 84, 3), noise(1, 56, 126, 3)]


@torch.no_grad()
def shaken(model):
    """Noise on every tensor, since a mix-up of constant ones would not show."""
    torch.manual_seed(0)
    for name, tensor in model.state_dict().items():
        if tensor.is_floating_point():
            tensor += torch.randn_like(tensor) * (0.5 if "pos" in name else 0.05)
    return model.eval().requires_grad_(False)


def assert_same_tokens(path, tokens_of):
    conversion = convert(path)
    assert all("classifier" in name for names in conversion.leftovers for name in names)
    for images in IMAGES:
        ours = backbone_maps(conversion.checkpoint, images)[14]
        theirs = tokens_of(imagenet_normalized(images))[:, -ours.shape[1] * ours.shape[2] :]
        assert_close_to_peak(ours, theirs.reshape(ours.shape).numpy())


@pytest.mark.parametrize("kind", ["Dinov2", "Dinov2WithRegisters"])
@pytest.mark.parametrize("saved", ["save_pretrained", "state_dict"])
def test_hugging_face_dinov2(tmp_path, kind, saved):
    import transformers

    sizes = {"hidden_size": 128, "num_hidden_layers": 2, "num_attention_heads": 2}
    config = getattr(transformers, f"{kind}Config")(**sizes, image_size=84, patch_size=14)
    model = shaken(getattr(transformers, f"{kind}ForImageClassification")(config))
    if saved == "state_dict":
        torch.save(model.base_model.state_dict(), tmp_path / "model.safetensors")
    else:
        model.save_pretrained(tmp_path)
    assert_same_tokens(tmp_path / "model.safetensors", lambda x: model.base_model(x)[0])


@pytest.mark.torchvision
@pytest.mark.parametrize("name", ["vit_small_patch14_dinov2", "vit_small_patch14_reg4_dinov2"])
def test_timm_dinov2(tmp_path, name):
    timm = pytest.importorskip("timm")
    sizes = {"embed_dim": 128, "depth": 2, "num_heads": 2, "img_size": 84}
    model = shaken(timm.create_model(name, dynamic_img_size=True, **sizes))
    torch.save(model.state_dict(), tmp_path / f"{name}.lvd142m.bin")
    assert_same_tokens(tmp_path / f"{name}.lvd142m.bin", model.forward_features)


@pytest.mark.parametrize(
    ("kind", "depths", "widths"),
    [
        ("basic", [2, 2, 2, 2], [4, 8, 16, 32]),
        ("basic", [3, 4, 6, 3], [4, 8, 16, 32]),
        ("bottleneck", [1, 1, 2, 1], [16, 32, 64, 128]),
    ],
    ids=["18", "34", "bottleneck"],
)
def test_hugging_face_resnets_at_every_stride(tmp_path, kind, depths, widths):
    import transformers

    config = transformers.ResNetConfig(
        embedding_size=4, hidden_sizes=widths, depths=depths, layer_type=kind
    )
    model = shaken(transformers.ResNetForImageClassification(config))
    model.save_pretrained(tmp_path)
    checkpoint = convert(tmp_path / "model.safetensors").checkpoint
    spec = dataclasses.replace(checkpoint.spec, head="fine")
    arrays = random_arrays(spec) | checkpoint.network_arrays
    maps = backbone_maps(Checkpoint.of_network(spec, arrays, trained_head=False), IMAGES[1])
    expected = model.resnet(imagenet_normalized(IMAGES[1]), output_hidden_states=True).hidden_states
    for stride, theirs in zip((4, 8, 16, 32), expected[1:], strict=True):
        assert_close_to_peak(np.moveaxis(maps[stride], 3, 1), theirs.numpy())


def test_dinov3_and_the_giant_are_named(cosda, tmp_path):
    import transformers

    sizes = {"hidden_size": 64, "num_hidden_layers": 1, "num_attention_heads": 1}
    for phrase, model in {
        "DINOv3": transformers.DINOv3ViTModel(transformers.DINOv3ViTConfig(**sizes)),
        "giant": transformers.Dinov2Model(transformers.Dinov2Config(**sizes, use_swiglu_ffn=True)),
    }.items():
        model.save_pretrained(tmp_path)
        (tmp_path / "config.json").unlink()
        cosda("convert", tmp_path / "model.safetensors", "--out", tmp_path / "out").failed_with(
            f"another architecture: {'DINOv2' * (phrase == 'giant')}", phrase
        )


def test_two_depths_are_hugging_faces_hidden_states(tmp_path):
    import transformers

    sizes = {"hidden_size": 64, "num_attention_heads": 1, "num_hidden_layers": 3, "image_size": 42}
    model = shaken(transformers.Dinov2Model(transformers.Dinov2Config(**sizes)))
    model.save_pretrained(tmp_path)
    checkpoint, images = convert(tmp_path / "model.safetensors").checkpoint, noise(1, 42, 42, 3)
    states = model(imagenet_normalized(images), output_hidden_states=True).hidden_states
    expected = torch.cat([model.layernorm(states[depth])[0, 1:] for depth in (2, 3)], -1)
    encoder = Encoder(checkpoint.spec, checkpoint.network_arrays, "float32")
    (tokens,) = encoder.encode_all(images[:1])
    np.testing.assert_allclose(tokens.reshape(9, 128), expected.numpy(), 2**-11, 1e-5)  # float16
