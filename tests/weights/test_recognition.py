"""Weights are what they claim: folders, shards, config.json and tensors left over."""

import dataclasses
import json
import re
import shutil

import numpy as np
import pytest
import torch

import cosda_jax
from cosda_jax.classes import CITYSCAPES
from cosda_jax.config import load_config, resolve, with_overrides
from cosda_jax.models.networks import backbone_part
from cosda_jax.models.spec import NetworkSpec
from cosda_jax.run.start import network_spec, starting_backbone, starting_network
from cosda_jax.weights import store
from cosda_jax.weights.convert import convert
from tests.helpers import assert_close_to_peak, backbone_maps, noise, random_arrays, torch_named
from tests.models.test_library_backbones import shaken
from tests.models.test_reference_backbones import as_torch
from tests.weights.published import RESNET, TIMM_CONFIG, backbone_tensors, write_model

VIT = NetworkSpec("dinov2", "vfm", "meta", blocks=(2,), width=16, position_grid=3)
VGG = NetworkSpec("vgg16", "fcn", "caffe", width=2)
LITE = NetworkSpec("lite0", "aspp", "tensorflow")
ONE = np.ones(1, "f4")
ALL_RATES = "--aspp-rates=6,12,18,24"


@pytest.fixture
def command(cosda, tmp_path):
    def run(path, *flags):
        shutil.rmtree(tmp_path / "out", ignore_errors=True)
        return cosda("convert", path, "--out", tmp_path / "out", *flags)

    return run


def vit_tensors():
    named = torch_named(VIT, random_arrays(VIT)).items()
    return {n.removeprefix("network.encoder."): t for n, t in named if ".encoder." in n}


def hugging_face(kind, **options):
    import transformers

    if kind == "ResNet":
        sizes = {"embedding_size": 2, "hidden_sizes": [8, 16, 32, 64], "depths": [1, 1, 1, 1]}
    else:
        sizes = {"hidden_size": 64, "num_hidden_layers": 1, "num_attention_heads": 1}
        sizes |= {"image_size": 28, "patch_size": 14}
    config = getattr(transformers, f"{kind}Config")(**sizes | options)
    return getattr(transformers, f"{kind}Model")(config)


def test_shards_as_transformers_writes_them(tmp_path):
    model = hugging_face("ResNet")
    model.save_pretrained(tmp_path / "whole")
    model.save_pretrained(tmp_path / "shards", max_shard_size="10kB")
    shards = sorted(tmp_path.glob("shards/*.safetensors"))
    assert len(shards) > 2
    expected = convert(tmp_path / "whole").checkpoint.arrays
    for path in (tmp_path / "shards", tmp_path / "shards/model.safetensors.index.json", shards[1]):
        np.testing.assert_equal(convert(path).checkpoint.arrays, expected)


def test_shards_that_do_not_make_a_whole(command, tmp_path):
    folder = write_model(tmp_path / "model", shards=2)
    first, second = sorted(folder.glob("*.safetensors"))
    shutil.copyfile(first, second)
    command(folder).failed_with(folder, "another architecture")
    second.unlink()
    command(folder).failed_with(second.name, "with any shards")
    for places in ({"a": "../model.safetensors"}, {"a": 1}, [], None):
        (folder / "model.safetensors.index.json").write_text(json.dumps({"weight_map": places}))
        command(folder).failed_with("does not list shards")


def test_a_folder_must_hold_one_model(command, tmp_path):
    file = write_model(tmp_path / "model") / "model.safetensors"
    file = file.rename(file.with_name("a.safetensors"))
    assert "config.json says resnet50" in command(file.parent).succeeded().out
    other = shutil.copyfile(file, file.with_name("b.pth"))
    command(file.parent).failed_with("a.safetensors, b.pth", "Name one")
    assert "config.json" not in command(file).succeeded().out
    file.unlink(), other.unlink()
    command(file.parent).failed_with("holds no model.safetensors")


def test_the_config_decides_and_not_the_path(tmp_path):
    sizes = {"depth": 2, "embed_dim": 16, "num_heads": 1}
    config = {"architecture": "vit_small_patch14_dinov2", "num_features": 16, "model_args": sizes}
    assert (
        convert(write_model(tmp_path / "a", vit_tensors(), config)).checkpoint.spec.style == "timm"
    )
    file = write_model(tmp_path / "b") / "model.safetensors"
    file = file.rename(file.with_name("not_caffe.safetensors"))
    assert convert(file).checkpoint.spec.style == "torchvision"


def test_the_config_decides_the_depth(command, tmp_path):
    hugging_face("ResNet", depths=[3, 4, 5, 3]).save_pretrained(tmp_path / "a")
    assert "blocks 3/4/5/3" in command(tmp_path / "a").succeeded().out
    deeper = TIMM_CONFIG | {"model_args": {"layers": [1, 1, 2, 1]}}
    command(write_model(tmp_path / "b", config=deeper)).failed_with("layer3.1.", "is missing")
    tensors = backbone_tensors(dataclasses.replace(RESNET, blocks=(1, 1, 2, 1)))
    command(write_model(tmp_path / "c", tensors)).failed_with("another architecture", "layer3.1.")


@pytest.mark.parametrize(
    ("kind", "options", "phrase"),
    [
        ("ResNet", {"hidden_act": "silu"}, "hidden_act=silu"),
        ("ResNet", {"downsample_in_bottleneck": True}, "downsample_in_bottleneck=True"),
        ("ResNet", {"downsample_in_first_stage": True}, "downsample_in_first_stage=True"),
        ("ResNet", {"layer_type": "basic", "hidden_sizes": [2, 4, 8, 16]}, "basic blocks"),
        ("Dinov2", {"hidden_act": "quick_gelu"}, "hidden_act=quick_gelu"),
        ("Dinov2", {"layer_norm_eps": 1e-5}, "layer_norm_eps"),
        ("Dinov2", {"num_attention_heads": 2}, "2 attention heads"),
        ("ViT", {}, "says vit"),
    ],
)
def test_the_same_tensors_with_other_arithmetic(command, tmp_path, kind, options, phrase):
    hugging_face(kind, **options).save_pretrained(tmp_path / "model")
    for path in (tmp_path / "model", tmp_path / "model/model.safetensors"):
        command(path).failed_with("another architecture", phrase)


@pytest.mark.parametrize(
    ("changes", "phrase"),
    [
        ({"architecture": "vgg16"}, "its tensors are those of ResNet"),
        ({"model_args": {"layers": [1, 1]}}, "another architecture"),
        ({"model_args": {"layers": [1, 1, 1, 10**9]}}, "depth of 1000000000"),
        ({"model_args": "none"}, "damaged"),
    ],
)
def test_a_config_that_does_not_fit(command, tmp_path, changes, phrase):
    command(write_model(tmp_path / "model", config=TIMM_CONFIG | changes)).failed_with(phrase)


def test_a_damaged_config_stops_and_another_programs_does_not(command, tmp_path):
    config = write_model(tmp_path / "model") / "config.json"
    for text in ("", config.read_text()[:40]):
        config.write_text(text)
        command(config.parent).failed_with("Cannot read", config)
    for text in ("// notes\n{}", '{"model_type": "mine"}', '{"architecture": "unet"}'):
        config.write_text(text)
        assert "its tensors show no other" in command(config.parent).succeeded().out


def test_a_detectors_config_names_its_backbone(command, tmp_path):
    tensors = {f"model.backbone.{name}": tensor for name, tensor in backbone_tensors().items()}
    inner = {"model_type": "resnet", "depths": [1, 1, 1, 1]}
    outer = {"model_type": "detr", "architectures": ["DetrModel"]}
    folder = write_model(
        tmp_path / "a", tensors | {"box.bias": ONE}, outer | {"backbone_config": inner}
    )
    assert "Dropped: 1 tensors of box\n" in command(folder).succeeded().out
    folder = write_model(tmp_path / "b", tensors, outer | {"backbone": "resnetblur50"})
    command(folder).failed_with("another architecture", "resnetblur50")


@pytest.mark.parametrize(
    ("kind", "inputs", "mean", "deviation"),
    [
        ("ResNet", {"image_mean": [0.2, 0.5, 0.7], "image_std": 0.4}, [0.2, 0.5, 0.7], 0.4),
        ("Dinov2", {"do_normalize": False, "image_mean": [0.5] * 3}, 0, 1),
    ],
)
@torch.no_grad()
def test_a_configs_own_normalisation_is_used(command, tmp_path, kind, inputs, mean, deviation):
    model, images = shaken(hugging_face(kind)), noise(1, 28, 28, 3)
    model.save_pretrained(tmp_path / "model")
    (tmp_path / "model/preprocessor_config.json").write_text(json.dumps(inputs))
    command(tmp_path / "model").succeeded()
    checkpoint = store.read_network(tmp_path / "out")
    theirs = model(as_torch((images / 255 - mean) / deviation), output_hidden_states=True)
    if kind == "ResNet":
        ours, expected = backbone_maps(checkpoint, images)[4], theirs.hidden_states[1].movedim(1, 3)
    else:
        ours, expected = backbone_maps(checkpoint, images)[14].reshape(1, 4, -1), theirs[0][:, 1:]
    assert_close_to_peak(ours, expected.numpy())


def test_a_run_keeps_the_normalisation_of_its_weights(tmp_path):
    config = TIMM_CONFIG | {"pretrained_cfg": {"mean": [0.5] * 3, "std": [0.25] * 3}}
    init = {"init": write_model(tmp_path / "a", config=config), "model.blocks": "1,1,1,1"}
    spec, _ = start("gta5_deeplab", tmp_path, init | {"model.width": 2})
    assert spec.normalization == ((0.5,) * 3, (0.25,) * 3)


@pytest.mark.parametrize("inputs", [{"std": [0, 0, 0]}, {"mean": [0.5, 0.5]}, {"mean": "abc"}])
def test_a_normalisation_that_cannot_be_followed_is_refused(command, tmp_path, inputs):
    folder = write_model(tmp_path / "a", config=TIMM_CONFIG | {"pretrained_cfg": inputs})
    command(folder).failed_with("config.json", "the input")


def test_a_dinov2s_names_decide_its_style_and_not_its_path(tmp_path):
    metas = vit_tensors()
    timms = {name: tensor for name, tensor in metas.items() if name != "mask_token"}
    for folder, tensors, style in (("timm", metas, "meta"), ("meta", timms, "timm")):
        assert convert(write_model(tmp_path / folder, tensors, None)).checkpoint.spec.style == style


@pytest.mark.parametrize(
    "folder", ["resnetaa50.a1h_in1k", "models--timm--resnetblur50.bt_in1k/snapshots/0"]
)
def test_without_a_config_a_lookalike_is_known_by_its_name(command, tmp_path, folder):
    command(write_model(tmp_path / folder, config=None)).failed_with("anti-aliased")


@pytest.mark.parametrize(
    ("spec", "name"),
    [
        (RESNET, "layer2.0.eca.conv.weight"),
        (RESNET, "layer3.0.conv2.conv_offset.weight"),
        (RESNET, "layer1.0.attention.fc.0.weight"),
        (RESNET, "conv1.bias"),
        (RESNET, "maxpool.1.filt"),
        (VIT, "blocks.1.attn.q_norm.weight"),
        (VIT, "norm_pre.weight"),
        (VIT, "dist_token"),
        (VGG, "conv3_4.weight"),
        (LITE, "_blocks.3.attention.weight"),
    ],
)
@pytest.mark.parametrize("prefix", ["", "module.backbone."])
def test_a_tensor_left_inside_the_backbone_is_refused(command, tmp_path, spec, name, prefix):
    tensors = (vit_tensors() if spec is VIT else backbone_tensors(spec)) | {name: ONE}
    folder = write_model(tmp_path / "model", {prefix + n: t for n, t in tensors.items()}, None)
    command(folder).failed_with("another architecture", prefix + name)
    assert not (tmp_path / "out").exists()


def test_a_tensor_left_inside_a_kept_head_is_refused(command, tmp_path):
    tensors = torch_named(VIT, random_arrays(VIT)) | {"network.out.bias": ONE}
    command(write_model(tmp_path / "model", tensors, None)).failed_with("network.out.bias")


def test_what_is_missing_and_what_is_left_over_are_named_together(command, tmp_path):
    spec = dataclasses.replace(RESNET, aspp_rates=(6,))
    tensors = torch_named(spec, random_arrays(spec)) | {"layer1.0.gate": ONE}
    del tensors["layer5.conv2d_list.0.bias"]
    result = command(write_model(tmp_path / "model", tensors, None), "--aspp-rates=6")
    result.failed_with("layer5.conv2d_list.0.bias is missing", "left over: layer1.0.gate")


def test_a_classifier_takes_one_line_and_counters_none(command, tmp_path):
    counters = {"bn1.num_batches_tracked": np.ones((), "i8"), "layer1.0.total_ops": ONE}
    tensors = backbone_tensors() | counters | {"fc.weight": ONE, "fc.bias": ONE}
    result = command(write_model(tmp_path / "model", tensors)).succeeded()
    assert "\nDropped: 2 tensors of fc\n" in result.out
    assert "tracked" not in result.out and result.err == ""


@pytest.mark.parametrize("name", ["cbam.weight", "conv2.weight", "bn4.bias"])
def test_unknown_layers_are_taken_for_a_head_only_if_there_is_no_other(command, tmp_path, name):
    layer, trained = name.partition(".")[0], torch_named(RESNET, random_arrays(RESNET))
    folder = write_model(tmp_path / "a", backbone_tensors() | {name: ONE})
    assert f"also holds {layer}. " in command(folder).succeeded().err
    folder = write_model(tmp_path / "b", trained | {name: ONE})
    command(folder, ALL_RATES).failed_with(f"holds {layer} beside", "save it without them")


@pytest.mark.parametrize("spec", [RESNET, dataclasses.replace(RESNET, head="fine"), VGG, VIT])
@pytest.mark.parametrize("is_replaced", [False, True])
def test_a_known_head_is_no_unknown_layer(command, streets, tmp_path, spec, is_replaced):
    folder = write_model(tmp_path / "model", torch_named(spec, random_arrays(spec)), None)
    flags = ["--classes", streets / "classes.txt"] * is_replaced
    assert "also holds" not in command(folder, ALL_RATES, *flags).succeeded().err


def test_a_half_precision_copy_shares_the_config(command, tmp_path):
    folder = write_model(tmp_path / "model", config=TIMM_CONFIG | {"architecture": "resnetaa50"})
    copy = shutil.copyfile(folder / "model.safetensors", folder / "model.fp16.safetensors")
    command(copy).failed_with("another architecture", "resnetaa50")


def test_a_wrapper_that_names_no_backbone_is_judged_by_its_tensors(command, tmp_path):
    tensors = {f"backbone.{name}": tensor for name, tensor in backbone_tensors().items()}
    config = {"model_type": "my_segmenter", "architectures": ["MySegmenter"]}
    assert "Only its tensors tell" in command(write_model(tmp_path / "a", tensors, config)).err
    assert (tmp_path / "out").exists()


def test_statistics_that_belie_the_config_are_refused(command, tmp_path):
    tensors = backbone_tensors()
    tensors["bn1.running_var"] *= 1e7
    command(write_model(tmp_path / "a", tensors)).failed_with("--style caffe", "config.json says")


def test_an_option_that_is_not_a_number_is_no_fault(command, tmp_path):
    hugging_face("ResNet").save_pretrained(tmp_path / "a")
    config = tmp_path / "a/config.json"
    config.write_text(json.dumps(json.loads(config.read_text()) | {"best_loss": float("nan")}))
    command(tmp_path / "a").succeeded()


@pytest.mark.parametrize("others", ["beside", "below the top", "prefixed"])
def test_the_set_that_was_taken_is_named(command, tmp_path, others):
    spec = VIT if others == "prefixed" else RESNET
    first, second = (
        {n: torch.tensor(t) for n, t in torch_named(spec, random_arrays(spec, seed)).items()}
        for seed in (0, 1)
    )
    stored, said = {
        "beside": ({"model_ema": second, "model": first}, "model, and not model_ema"),
        "below the top": (first | {"ema": second}, "the top level, and not ema"),
        "prefixed": (first | {f"ema_{n}": t for n, t in second.items()}, "not ema_network.encoder"),
    }[others]
    torch.save(stored | {"rng": {"cpu": torch.ones(1)}}, tmp_path / "file")
    assert f"{said}. " in command(tmp_path / "file", ALL_RATES).succeeded().err
    np.testing.assert_equal(
        store.read_network(tmp_path / "out").network_arrays, random_arrays(spec)
    )


def test_the_shared_cases(command, shared, tmp_path):
    attention, ema = (shared / "exports" / n for n in ("resnet-with-attention", "ema-beside-model"))
    command(attention / "weights.pth").failed_with("another architecture", "eca")
    expected = json.loads((ema / "case.json").read_text())["expected"]
    assert expected["mentions"] in command(ema / "weights.pth").succeeded().err
    kernel = store.read_network(tmp_path / "out").network_arrays["backbone.conv1.weight"]
    assert kernel.flat[0] == expected["first_of_conv1"]["model"]


def test_the_shared_file_of_compiled_stages(command, shared):
    result = command(shared / "misreads/compiled-submodules/weights.pth").succeeded()
    assert "Loaded: 100 tensors" in result.out


def test_flags_of_convert_that_have_no_effect(command, tmp_path):
    folder = write_model(tmp_path / "a", backbone_tensors(LITE), None)
    assert "--style has no effect" in command(folder, "--style=caffe").succeeded().err
    folder = write_model(tmp_path / "b", vit_tensors(), None)
    assert "--aspp-rates has no effect" in command(folder, "--aspp-rates=6").succeeded().err


def start(config, folder, overrides, starting=starting_network):
    settings = resolve(with_overrides(load_config(config), overrides))
    return starting(settings, network_spec(settings, CITYSCAPES, (64, 64)), folder)


@pytest.mark.parametrize(
    ("config", "keys"),
    [
        ("gta5_deeplab", ["blocks", "width"]),
        ("vit", ["backbone", "blocks", "width", "head"]),
    ],
)
def test_one_error_gives_all_the_flags_that_mend_it(tmp_path, config, keys):
    init = {"init": write_model(tmp_path / "model")}
    with pytest.raises(cosda_jax.CosdaError) as error:
        start(config, tmp_path, init)
    flags = dict(re.findall(r"--config\.(\S+)=(\S+)", str(error.value)))
    assert list(flags) == [f"model.{key}" for key in keys]
    _, arrays = start(config, tmp_path, init | flags)
    np.testing.assert_equal(backbone_part(arrays), backbone_part(random_arrays(RESNET)))


def test_the_auto_recipe_asks_for_a_dinov2(tmp_path):
    with pytest.raises(cosda_jax.CosdaError, match="--init facebook/dinov2-small"):
        start("auto", tmp_path, {"init": write_model(tmp_path / "model")}, starting_backbone)
