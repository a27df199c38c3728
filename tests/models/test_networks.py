"""Every backbone under every head that it fits."""

import dataclasses
import re

import jax
import numpy as np
import pytest
import safetensors.numpy
import torch

import cosda_jax
from cosda_jax.classes import Classes
from cosda_jax.models import networks, table
from cosda_jax.models.spec import Mode, NetworkSpec
from cosda_jax.settings import ModelSettings
from cosda_jax.weights import store
from cosda_jax.weights.convert import convert
from cosda_jax.weights.export import export
from tests.helpers import (
    ROOT,
    assert_same_state,
    launch,
    noise,
    outcome,
    random_arrays,
    torch_named,
    train_arguments,
)

PAIRS = [(backbone, head) for backbone in table.BACKBONES for head in table.heads_for(backbone)]
VIT = NetworkSpec("dinov2", "vfm", "meta", blocks=(2,), width=16, position_grid=3)


def narrow(backbone, head):
    model = ModelSettings(backbone=backbone, head=head, width=2, blocks=(1, 1, 1, 1))
    spec = table.network_spec(model, Classes(("a", "b", "c")), (48, 32))
    sizes = {"width": 16, "blocks": (2,), "position_grid": 3, "registers": 4}
    return dataclasses.replace(spec, scale=0.5, **sizes) if backbone == "dinov2" else spec


@pytest.mark.parametrize("pair", PAIRS, ids="-".join)
def test_any_size_in_and_an_exact_round_trip(tmp_path, pair):
    spec = narrow(*pair)
    arrays = random_arrays(spec)
    for size in ((17, 50), (64, 35)):
        output, _ = jax.eval_shape(
            lambda a, x: networks.forward(spec, a, x, Mode()), arrays, noise(2, *size, 3)
        )
        assert output.logits.shape == (2, *size, 3)
        channels = {name: x.shape[-1] for name, x in output.features.items()}
        assert channels == networks.Network(spec).feature_channels
    export(store.Checkpoint.of_network(spec, arrays, trained_head=True), tmp_path / "file")
    back = convert(tmp_path / "file").checkpoint
    assert (back.spec, back.trained_head) == (spec, True)
    np.testing.assert_equal(back.network_arrays, arrays)


def test_only_a_backbones_own_file_and_the_table_name_it():
    names = "|".join([*table.BACKBONES, "deeplabv2", "fcn8s"])
    for path in (ROOT / "cosda_jax").rglob("*.py"):
        if path.name not in ("table.py", "settings.py") and path.parent.name != "migrations":
            assert not re.search(f'"({names})"', path.read_text()), path


def test_the_documented_backbone_is_one_file_and_one_row(cosda, streets, tmp_path, monkeypatch):
    page = (ROOT / "docs/architecture.md").read_text().split("## Add a backbone")[1]
    exec(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1], file := {})
    monkeypatch.setitem(table.BACKBONES, "plain", file["Plain"])
    flags = "--config.model.backbone=plain", "--config.steps=2"
    assert "mIoU" in cosda(*train_arguments(streets, tmp_path / "run", *flags)).succeeded().out
    cosda("export", "--checkpoint", tmp_path / "run", "--out", tmp_path / "file").succeeded()
    assert "Network: Plain" in cosda("convert", tmp_path / "file", "--out", tmp_path / "back").out


@pytest.mark.parametrize(
    ("flags", "phrase"),
    [
        ("backbone=vgg16 head=fine", "Set model.head to fcn"),
        ("backbone=lite0 head=vfm", "Set model.head to aspp or fine or slim"),
        ("backbone=dinov3", "Did you mean dinov2?"),
        ("backbone=dinov2 style=caffe", "one of auto, meta, huggingface, timm"),
    ],
)
def test_what_does_not_fit_gets_one_error(cosda, streets, tmp_path, flags, phrase):
    flags = (f"--config.model.{flag}" for flag in flags.split())
    cosda(*train_arguments(streets, tmp_path / "run", *flags)).failed_with(phrase)
    assert not (tmp_path / "run").exists()


def test_a_lightning_checkpoint_gives_its_student(cosda, tmp_path):
    student, teacher = (torch_named(VIT, random_arrays(VIT, seed)) for seed in (0, 1))
    tensors = {n.replace("network.", "network_ema."): t for n, t in teacher.items()} | student
    torch.save({"state_dict": {n: torch.tensor(t) for n, t in tensors.items()}}, tmp_path / "ckpt")
    out = cosda("convert", tmp_path / "ckpt", "--out", tmp_path / "out").succeeded().out
    assert "windows of 1024x1024, at scale 1" in out
    np.testing.assert_equal(store.read_network(tmp_path / "out").network_arrays, random_arrays(VIT))


@pytest.mark.slow
def test_a_vit_trains_from_a_file_under_another_head_in_windows(cosda, streets, tmp_path):
    safetensors.numpy.save_file(torch_named(VIT, random_arrays(VIT)), tmp_path / "vit")
    settings = "model.backbone=dinov2 model.head=fine steps=2 augment.crop_size=48,48"
    settings += " data.source_scale=1 data.target_scale=1.5 cosine.weight=0"
    flags = "--init", tmp_path / "vit", *(f"--config.{setting}" for setting in settings.split())
    arguments = train_arguments(streets, tmp_path / "run", *flags)
    cosda(*arguments, "--config.model.size=base").failed_with("--config.model.size=auto")
    scores = cosda(*arguments).succeeded().out
    on_two = train_arguments(streets, tmp_path / "two", *flags)
    assert outcome(launch(on_two, JAX_NUM_CPU_DEVICES="2")).succeeded().out == scores
    assert_same_state(tmp_path / "two", tmp_path / "run", tolerance=1e-4)
    spec = store.read_network(tmp_path / "run").spec
    assert (spec.width, spec.input_size, spec.scale) == (16, (48, 48), 1.5)
    data = "--checkpoint", tmp_path / "run", "--data", streets / "val"
    assert cosda("evaluate", *data).succeeded().out.endswith(scores)
    cosda("pseudo-label", *data, "--out", tmp_path / "labels").succeeded()
    assert cosda_jax.load(tmp_path / "run").predict(noise(9, 70, 3)).shape == (9, 70)
    sizes = cosda("inspect", streets / "val", "--pseudo-labels", tmp_path / "labels").out
    assert "Label sizes: 96x60" in sizes
