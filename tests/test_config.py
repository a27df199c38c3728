import dataclasses
import json
import re

import pytest

import cosda_jax
from cosda_jax.cli.arguments import parse
from cosda_jax.config import bundled_configs, flatten, resolve
from cosda_jax.step.optimizers import rate_factor
from tests.helpers import ROOT, config_from

# Release 0.1.0's own values: every default, then what each config changes. Never regenerate it.
RELEASED = json.loads((ROOT / "tests/fixtures/configs.json").read_text())
RELEASED_DEFAULTS = RELEASED.pop("default_config()")
KEPT = sorted(RELEASED.keys() - {"default", "lite", "lite_plus"})  # `default` may improve
VIT_UNUSED = (
    "data.source_size", "data.target_size", "model.network", "model.width", "model.blocks",
    "model.batch_norm", "model.batch_norm_momentum", "cosine.threshold", "cosine.dict_size",
)  # fmt: skip


@pytest.mark.parametrize("name", KEPT)
def test_a_released_config_keeps_its_values(name):
    expected = RELEASED_DEFAULTS | RELEASED[name]
    expected |= {"model.pool4_scale": 0, "model.pool3_scale": 0}  # these follow the weights
    expected |= {"data.workers": 0}  # which follows the cores, and changes no result
    values = flatten(dataclasses.asdict(resolve(cosda_jax.load_config(name))))
    # The weights are now named, and `vit` no longer lists values that it does not use.
    unused = VIT_UNUSED if name == "vit" else ()
    expected = {k: v for k, v in expected.items() if k not in ("init", "expects_init", *unused)}
    assert json.loads(json.dumps({key: values[key] for key in expected})) == expected


def test_only_variants_of_the_paper_inherit_and_only_once():
    parents = {
        name: re.findall(r"load_config\(\"(\w+)", path.read_text())
        for name, path in bundled_configs().items()
    }
    for name, loaded in parents.items():
        assert loaded in ([], ["gta5_deeplab"], ["gta5_fcn"]), name
    assert parents["gta5_deeplab"] == parents["gta5_fcn"] == []


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("gta5_deeplab", ("deeplabv2", 0.6, 2500, 0.01, (1280, 720), "sgd", 2.5e-4, 1e-4)),
        ("gta5_fcn", ("fcn8s", 0.4, 2000, 0.001, (1280, 720), "adam", 1e-5, 1e-6)),
        ("synthia_deeplab", ("deeplabv2", 0.4, 2500, 0.01, (1280, 760), "sgd", 2.5e-4, 1e-4)),
        ("synthia_fcn", ("fcn8s", 0.2, 2000, 0.001, (1280, 760), "adam", 1e-5, 1e-6)),
    ],
)
def test_paper_configs_hold_the_papers_values_and_nothing_later(name, expected):
    s = resolve(cosda_jax.load_config(name))
    cosine = s.cosine.threshold, s.cosine.dict_size, s.cosine.weight
    rates = s.optimizer.learning_rate, s.adversarial.learning_rate
    assert (s.model.network, *cosine, s.data.source_size, s.optimizer.name, *rates) == expected
    assert not any([*vars(s.augment).values(), s.teacher.enabled, s.data.rare_class_temperature])
    assert (s.model.fixed_weight_stages, s.model.batch_statistics_stages) == (0, 5)


def test_schedules():
    poly, step = (
        rate_factor(resolve(cosda_jax.load_config(n))) for n in ("gta5_deeplab", "gta5_fcn")
    )
    assert [poly(0), poly(125_000)] == pytest.approx([1, 0.5**0.9])
    assert [step(n) for n in (0, 49_999, 50_000, 100_000)] == pytest.approx([1, 1, 0.1, 0.01])


def test_overrides_as_typed():
    typed = "--config.steps 1e3 --config.data.source_size=640x360 --config.model.remat=True"
    typed += " --config.model.aspp_rates=(6,12) --ignore-label 11 --ignore-label 0"
    s = resolve(config_from(parse(f"train --config small --workdir w {typed}".split())))
    assert (s.steps, s.data.source_size, s.model.remat) == (1000, (640, 360), True)
    assert (s.model.aspp_rates, s.data.ignore_labels) == ((6, 12), (11, 0))


@pytest.mark.parametrize(
    ("flag", "phrase"),
    [
        ("--config.stpes=3", "Did you mean steps?"),
        ("--config.threshold=0.5", "Did you mean cosine.threshold?"),
        ("--config.steps=0", "steps must be from 1"),
        ("--config.steps=2.5", "a whole number"),
        ("--config.steps", "needs a value"),
        ("--config.cosine.threshold=60", "from -1 to 1"),
        ("--config.cosine.threshold=1", "No cosine is above 1"),
        ("--config.cosine.weight=nan", "must be a number"),
        ("--config.model.batch_norm=fixed", "one of paper, frozen, trainable"),
        ("--config.model.remat=maybe", "true or false"),
        ("--config.optimizer.decay_steps=5", "Raise optimizer.decay_steps"),
        ("--config=smal", "Did you mean small?"),
        ("--config.seed=1", "--source"),
    ],
)
def test_bad_settings(cosda, tmp_path, flag, phrase):
    cosda("train", "--config", "small", "--workdir", tmp_path, flag).failed_with(phrase)


def test_config_files(cosda, tmp_path):
    path = tmp_path / "mine.py"
    text = (
        "import cosda_jax\ndef get_config():\n c = cosda_jax.default_config()\n c.{} = 7\n return c"
    )
    path.write_text(text.format("seed"))
    assert cosda_jax.load_config(path).seed == 7
    path.write_text(text.format("sede"))
    result = cosda("train", "--config", path, "--workdir", tmp_path)
    assert result.code == 1
    assert "mine.py" in result.err and "sede" in result.err
