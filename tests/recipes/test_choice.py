"""Which settings a command runs with: by its config, its weights, or the run that is there."""

import json
import shutil

import jax
import numpy as np
import pytest
import safetensors.numpy

import cosda_jax
from cosda_jax.cli import main
from cosda_jax.config import bundled_configs, load_config
from cosda_jax.models.networks import backbone_part
from cosda_jax.models.spec import NetworkSpec
from cosda_jax.recipes.choice import choose_settings
from cosda_jax.run.start import network_spec, starting_network
from cosda_jax.weights import hub, store
from tests.helpers import TINY, assert_same_state, random_arrays, torch_named, train_arguments


def chosen(command, folder, config=None, **given):
    return choose_settings(command, folder, config and load_config(config), given)


@pytest.mark.parametrize(
    ("command", "config", "given", "recipe"),
    [
        ("train", None, {}, "one_stage"),
        ("adapt", None, {}, "auto"),
        ("train", "auto_gpu", {}, "auto"),
        ("train", "gta5_deeplab", {}, "one_stage"),
        ("adapt", "gta5_deeplab", {}, "two_stages"),
        ("adapt", "default", {}, "two_stages"),
        ("adapt", "small", {"recipe": "one_stage"}, "one_stage"),
        ("adapt", "vit", {"recipe": "auto"}, "auto"),
    ],
)
def test_the_recipe(tmp_path, command, config, given, recipe):
    settings = chosen(command, tmp_path, config, **given)
    assert settings.recipe == recipe
    assert settings.init == load_config(config or {"train": "default"}.get(command, "auto")).init


@pytest.mark.parametrize(
    ("flag", "phrase"),
    [
        ("--config.recipe=autumn", "one of one_stage, two_stages, auto"),
        ("--config.recipe=auto_gpu", "Did you mean auto?"),
        ("--config.recipe=two_stages", "run `cosda adapt`"),
        ("--labelled-target=few", "cannot use --labelled-target"),
    ],
)
def test_what_a_recipe_cannot_do_is_refused(cosda, tmp_path, flag, phrase):
    cosda("train", "--workdir", tmp_path, flag).failed_with(phrase)


@pytest.mark.parametrize(("command", "usual"), [("train", "default"), ("adapt", "auto")])
def test_the_help_lists_every_config(capsys, command, usual):
    with pytest.raises(SystemExit):
        main([command, "--help"])
    text = capsys.readouterr().out
    assert f"Without --config it runs `{usual}`" in text
    lines = dict(line.split(None, 1) for line in text.split("configs:\n")[1].splitlines())
    assert lines.keys() == bundled_configs().keys()
    assert lines["gta5_fcn"] == "The paper's GTA5 to Cityscapes with VGG16-FCN8s."


def test_every_config_but_small_names_weights_on_the_hub():
    others = [name for name in bundled_configs() if not hub.is_name(load_config(name).init)]
    assert others == ["small"]
    assert "resnet101" in load_config("synthia_deeplab").init
    assert "vgg16" in load_config("synthia_fcn").init


def test_no_layer_of_a_random_network_is_kept_fixed(tmp_path):
    model = chosen("train", tmp_path, "gta5_deeplab_plus", init="").model
    assert (model.fixed_weight_stages, model.batch_statistics_stages) == (0, 5)


@pytest.mark.parametrize("config", ["default", "gta5_deeplab", "gta5_fcn", "gta5_vit"])
@pytest.mark.parametrize(
    "spec",
    [
        NetworkSpec("resnet18", "aspp", "torchvision", blocks=(2, 2, 2, 2), width=4),
        NetworkSpec("resnet", "aspp", "torchvision", blocks=(1, 2, 1, 1), width=2),
    ],
    ids=lambda spec: spec.backbone,
)
def test_the_weights_decide_the_backbone(tmp_path, config, spec):
    arrays = random_arrays(spec)
    tensors = {n: x for n, x in torch_named(spec, arrays).items() if "layer5" not in n}
    safetensors.numpy.save_file(tensors, file := tmp_path / "model.safetensors")
    given = {"init": file, "teacher.mask_weight": 0, "model.style": "torchvision"}
    settings = chosen("train", tmp_path, config, **given)
    found, start = starting_network(settings, network_spec(settings, spec.classes, ()), tmp_path)
    assert (found.backbone, found.blocks, found.width) == (spec.backbone, spec.blocks, spec.width)
    assert len(backbone_part(start)) > 20
    np.testing.assert_equal(backbone_part(start), {n: arrays[n] for n in backbone_part(start)})


def test_a_backbone_that_is_given_must_be_that_of_the_weights(cosda, streets, run, tmp_path):
    arguments = train_arguments(streets, tmp_path / "new", "--init", run, "--config.model.width=4")
    cosda(*arguments).failed_with("has width=2, but the config has width=4")


def test_the_folder_alone_resumes_with_the_keys_given_now(cosda, run, finished_run):
    shutil.rmtree(store.step_folder(run, 12))
    assert "from step 9" in cosda("train", "--workdir", run).succeeded().err
    assert_same_state(run, finished_run)
    assert chosen("adapt", run, steps=14).recipe == "one_stage"
    assert chosen("train", run, "small", steps=14).cosine.dict_size == 16
    cosda("train", "--workdir", run, "--config.seed=3").failed_with(
        "seed: was 0, now 3", f"`cosda train --workdir {run}` alone resumes"
    )
    cosda("adapt", "--workdir", run, "--config.seed=3").failed_with("belongs to `cosda train`")


def test_a_setting_that_is_left_out_of_a_whole_command_is_a_change(cosda, streets, run):
    arguments = [own for own in train_arguments(streets, run) if "cosine.threshold" not in own]
    cosda(*arguments).failed_with("cosine.threshold: was 0.3, now 0.6")
    # But not if the bundled config may have changed since.
    record = json.loads((run / "run.json").read_text())
    (run / "run.json").write_text(json.dumps(record | {"configs": 1}))
    assert "began with: cosine.threshold=0.3." in cosda(*arguments).succeeded().err
    other = "--config=gta5_fcn", "--config.init="
    cosda(*arguments, *other).failed_with("model.network: was 'deeplabv2', now 'fcn8s'")


def test_a_run_without_a_checkpoint_starts_afresh(tmp_path):
    (tmp_path / "run.json").write_text(json.dumps({"made_by": "cosda train"}))
    (tmp_path / "config.json").write_text(json.dumps({"seed": 7}))
    assert chosen("train", tmp_path, **{"data.source": "a"}).seed == 0
    assert chosen("train", tmp_path).seed == 7


def test_python_takes_a_name_and_a_list_of_classes(streets, finished_run, tmp_path):
    names = list(cosda_jax.load(finished_run).class_names)
    data = {part: streets / part for part in ("source", "target", "val")}
    option = "jax_persistent_cache_enable_xla_caches"
    jax.config.update(option, "all")
    scores = cosda_jax.train("small", tmp_path, classes=names, **data, **TINY)
    assert jax.config.values[option] == "none"  # a failed write to those would be fatal
    assert scores == json.loads((finished_run / "evaluation.json").read_text())
    assert cosda_jax.train(None, tmp_path) == scores


@pytest.mark.parametrize(
    ("classes", "phrase"), [(["road"], "names 1 classes"), ([0, 1], "a list of names")]
)
def test_a_bad_list_of_classes(streets, tmp_path, classes, phrase):
    config = load_config("small")
    config.data.classes, config.data.source, config.data.target = classes, "a", "b"
    with pytest.raises(cosda_jax.CosdaError, match=phrase):
        cosda_jax.train(config, tmp_path)
