"""Warnings of settings without effect, and advice on memory, against the step as it is traced."""

import dataclasses
import hashlib
import re

import jax
import numpy as np
import pytest

import cosda_jax
from cosda_jax.config import (
    FIELDS,
    bundled_configs,
    changed_keys,
    flatten,
    load_config,
    resolve,
    with_overrides,
)
from cosda_jax.recipes.one_stage import memory_advice
from cosda_jax.recipes.table import RECIPES
from tests.step.test_lowering import step_and_arguments

NARROW = {"model.blocks": "1,1,1,1", "model.width": 2, "model.aspp_rates": "1"}
# Two values of each setting that only some steps read.
VALUES = {
    "data.source_size": ("300,280", "320,290"), "data.target_size": ("300,280", "320,290"),
    "augment.blur": (0.1, 0.2), "source_statistics": (True, False),
    "target_statistics": (True, False), "model.blocks": ("1,1,1,1", "1,2,1,1"),
    "model.width": (2, 4), "model.size": ("small", "base"), "model.aspp_rates": ("1", "2"),
    "model.batch_norm": ("paper", "trainable"), "model.batch_statistics_stages": (2, 3),
    "model.batch_norm_momentum": (0.1, 0.2), "model.dropout": (0.1, 0.2),
    "model.pool4_scale": (0.1, 0.2), "model.pool3_scale": (0.1, 0.2),
    "optimizer.poly_power": (0.5, 0.6), "optimizer.step_factor": (0.5, 0.6),
    "cosine.threshold": (0.1, 0.2), "cosine.threshold_step": (0.01, 0.02),
    "cosine.dict_size": (8, 16), "cosine.dict_dtype": ("float32", "bfloat16"),
    "cosine.reduction": ("mean", "sum"), "cosine.use_dictionary": (True, False),
    "cosine.split_classes": (True, False), "cosine.crop_features": (True, False),
    "adversarial.learning_rate": (0.1, 0.2), "adversarial.width": (2, 4),
    "teacher.mask_share": (0.1, 0.2), "teacher.mirror": (True, False),
    "teacher.margins": ("", "1,1,1,1"), "teacher.decay": (0.1, 0.2),
    "teacher.confidence": (0.1, 0.2),
}  # fmt: skip


def settings_of(config, overrides):
    return resolve(with_overrides(load_config(config), overrides))


def idle_keys(settings):
    return {key for keys, _ in RECIPES["one_stage"].idle_settings(settings) for key in keys.split()}


def program(settings):
    _, step, arguments = step_and_arguments(settings)
    traced = step.trace(*arguments).jaxpr
    text = re.sub(r"0x[0-9a-f]+", "", str(traced)) + str([np.sum(x) for x in traced.consts])
    return hashlib.sha256(text.encode()).hexdigest()


def with_other(settings, keys):
    values = flatten(dataclasses.asdict(settings))
    first = flatten(with_overrides(cosda_jax.default_config(), {k: VALUES[k][0] for k in keys}))
    other = {key: VALUES[key][values[key] == first[key]] for key in keys}
    return resolve(with_overrides(cosda_jax.default_config(), values | other))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("config", "overrides"),
    [
        ("gta5_deeplab_plus", NARROW | {"cosine.weight": 0, "augment.crop_size": "65,65"}),
        ("vit", {"model.fixed_weight_stages": 4}),
        ("gta5_fcn", NARROW | {"cosine.split_classes": False}),
        ("gta5_deeplab", NARROW | {"model.batch_norm": "frozen"}),
    ],
    ids=["mixing", "vit", "fcn", "frozen"],
)
def test_what_is_called_idle_leaves_the_step_as_it_is(config, overrides):
    settings = settings_of(config, overrides)
    idle = idle_keys(settings) & VALUES.keys()
    assert len(idle) > 10
    assert program(with_other(settings, idle)) == program(settings)


@pytest.mark.slow
def test_every_other_setting_changes_the_step():
    settings = settings_of("small", NARROW | {"cosine.weight": 0})
    before = program(settings)
    for key in sorted(VALUES.keys() - idle_keys(settings)):
        if key != "data.target_size":  # this step reads no target, but predictions have that size
            assert program(with_other(settings, [key])) != before, key


@pytest.fixture
def warnings(cosda, tmp_path):
    """They come before the data is opened, so the lack of any ends the command."""

    def run(*flags, command="train"):
        result = cosda(command, "--workdir", tmp_path / "run", *flags).failed_with()
        return re.findall(r"Warning: (.*) ha(?:s|ve) no effect: (.*)", result.err)

    return run


@pytest.mark.parametrize("config", ["gta5_vit", "vit"])
def test_sizes_under_a_scale(warnings, config):
    flags = "--config.data.source_size=1280,720", "--config.data.target_size=200"
    (source, why), (target, _) = warnings("--config", config, *flags)
    assert (source, target) == ("data.source_size", "data.target_size")
    assert "data.source_scale or augment.crop_size" in why
    assert not warnings("--config", "small", *flags)


@pytest.mark.parametrize(
    ("command", "config", "given", "idle"),
    [
        ("train", "vit", "cosine.threshold=0 cosine.dict_size=9", "cosine.threshold, cosine."),
        ("train", "vit", "cosine.threshold=0 cosine.weight=1", None),
        ("train", "small", "first_stage_share=0.5", "first_stage_share"),
        ("adapt", "small", "first_stage_share=0.5", None),
        ("train", "small", "cosine.weight=0 source_statistics=true", "source_statistics"),
        ("adapt", "small", "cosine.weight=0 source_statistics=true", None),
        ("train", "small", "data.val_classes=a.txt", "data.val_classes"),
        ("train", "gta5_vit", "data.auto_scale=true", "data.auto_scale"),
        ("train", "vit", "model.network=fcn8s", "model.network"),
        ("train", "small", "teacher.wait_share=0.1", "teacher.wait_share"),
        ("adapt", "small", "auto.rounds=1", "auto.rounds"),
        ("adapt", "auto", "auto.rounds=1 model.dropout=0.1 cosine.weight=1", None),
        ("adapt", "auto", "teacher.mix_weight=1 baseline=other", "baseline, teacher.mix_weight"),
        ("adapt", "auto", "auto.rounds=0 cosine.weight=1", "cosine.weight"),
        ("adapt", "auto", "optimizer.backbone_multiplier=2", "optimizer.backbone_multiplier"),
    ],
)
def test_a_given_setting(warnings, command, config, given, idle):
    flags = (f"--config.{setting}" for setting in given.split())
    found = warnings("--config", config, *flags, command=command)
    assert [keys[: len(idle or keys)] for keys, _ in found] == ([idle] if idle else [])


def test_a_config_of_ones_own_is_given_but_a_bundled_one_is_not(warnings, tmp_path):
    for name in bundled_configs():
        assert not changed_keys(load_config(name))
    assert not warnings()
    (path := tmp_path / "mine.py").write_text(
        "import cosda_jax\ndef get_config():\n config = cosda_jax.load_config('vit')\n"
        " config.steps, config.data.source_size = 7, (300,)\n return config"
    )
    assert [keys for keys, _ in warnings("--config", path)] == ["data.source_size"]


@pytest.mark.parametrize("function", ["train", "adapt"])
def test_from_python(tmp_path, monkeypatch, function):
    said = []
    monkeypatch.setattr("cosda_jax.run.idle_settings._log.warning", lambda _, *a: said.append(a[0]))
    config = load_config("vit")
    config.data.target_size = (300,)
    with pytest.raises(cosda_jax.CosdaError, match="--source"):
        getattr(cosda_jax, function)(config, tmp_path)
    assert said == ["data.target_size"]


@pytest.mark.parametrize("config", sorted(set(bundled_configs()) - {"auto", "auto_gpu"}))
def test_the_memory_advice_names_only_settings_that_work(config):
    settings = settings_of(config, {})
    words = re.findall(r"[a-z_.]+\w", memory_advice(settings).replace("--config.", ""))
    named = set(words) & FIELDS.keys()
    assert not named & idle_keys(settings)
    assert ("augment.crop_size" in named) == bool(settings.augment.crop_size)
    assert ("data.source_size" in named) != bool(settings.augment.crop_size)
    assert ("batch_size" in named) == (settings.batch_size > 1)


def test_the_memory_advice_leaves_out_what_is_done_or_useless_on_a_cpu(monkeypatch):
    settings = settings_of("gta5_deeplab", {"model.remat": True, "cosine.dict_dtype": "bfloat16"})
    assert "--config" not in memory_advice(settings)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert "--config.model.dtype=bfloat16" in memory_advice(settings)


@pytest.mark.parametrize("config", ["auto", "auto_gpu"])
def test_the_auto_recipes_advice_names_settings_that_it_follows(config):
    advice = RECIPES["auto"].memory_advice(settings_of(config, {}))
    named = set(re.findall(r"[a-z_.]+\w", advice)) & FIELDS.keys()
    assert named == {"init", "batch_size", "auto.pool_tokens"}


def test_no_other_config_is_run_to_find_what_was_given(tmp_path, monkeypatch):
    config = load_config("vit")
    monkeypatch.delattr("runpy.run_path")
    with pytest.raises(cosda_jax.CosdaError, match="--source"):
        cosda_jax.train(config, tmp_path)
