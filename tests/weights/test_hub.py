"""Weights by name, from a hub on loopback."""

import json
import shutil
import socket
import time

import huggingface_hub
import numpy as np
import pytest
import torch
from huggingface_hub import constants

from cosda_jax.models.networks import backbone_part
from cosda_jax.recipes import two_stages
from cosda_jax.run.start import locate_for_run
from cosda_jax.weights import hub, store
from tests.helpers import auto_arguments, random_arrays, train_arguments
from tests.weights.mock_hub import MockHub
from tests.weights.published import RESNET, TIMM_CONFIG, backbone_tensors, write_model

NAME = "maker/resnet.a1_in1k"


def point_at(address, monkeypatch):
    template = address + "/{repo_id}/resolve/{revision}/{filename}"
    monkeypatch.setattr(constants, "ENDPOINT", address)
    monkeypatch.setattr(constants, "HUGGINGFACE_CO_URL_TEMPLATE", template)


@pytest.fixture
def server(tmp_path, monkeypatch):
    mock = MockHub()
    point_at(mock.address, monkeypatch)
    monkeypatch.setattr(constants, "HF_HUB_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(constants, "HF_HUB_OFFLINE", False)
    monkeypatch.setattr(constants, "HF_HUB_DISABLE_IMPLICIT_TOKEN", True)
    monkeypatch.setattr(constants, "HF_HUB_DISABLE_TELEMETRY", True)
    monkeypatch.chdir(tmp_path)
    yield mock
    mock.stop()


@pytest.fixture
def convert(cosda, tmp_path):
    def run(name=NAME):
        shutil.rmtree(tmp_path / "out", ignore_errors=True)
        return cosda("convert", name, "--out", tmp_path / "out")

    return run


def assert_has_backbone(folder, seed=0):
    arrays = backbone_part(store.read_network(folder).network_arrays)
    np.testing.assert_equal(arrays, backbone_part(random_arrays(RESNET, seed)))


def recorded(run):
    return json.loads((run / "run.json").read_text()).get("hub")


@pytest.mark.parametrize("form", ["whole", "shards", "pickle", "no config"])
def test_a_name_is_downloaded_once(server, convert, tmp_path, form):
    config = None if form == "no config" else TIMM_CONFIG
    folder = write_model(tmp_path / "model", config=config, shards=3 if form == "shards" else 1)
    if form == "pickle":
        (folder / "model.safetensors").unlink()
        tensors = {name: torch.tensor(t) for name, t in backbone_tensors().items()}
        torch.save(tensors, folder / "pytorch_model.bin")
    revision = server.publish(NAME, folder)
    assert f"Revision: {revision}" in convert().succeeded().out
    assert_has_backbone(tmp_path / "out")
    server.requests.clear()
    assert convert().succeeded().err == ""
    assert not server.requests


@pytest.mark.parametrize(
    ("refusal", "phrases"),
    [
        (None, ["neither a path here nor a model", "spelling"]),
        ((404, "RepoNotFound"), ["neither a path here nor a model"]),
        ((404, None), ["neither a path here nor a model"]),
        ((401, "GatedRepo"), ["gated model", "hf auth login"]),
        ((403, "GatedRepo"), ["gated model", "Accept its terms"]),
        ((401, None), ["401", "hf auth login"]),
        ((403, None), ["403", "hf auth login"]),
        ((503, None), ["503", "Check the network"]),
    ],
)
def test_each_refusal_has_its_message(server, convert, monkeypatch, refusal, phrases):
    monkeypatch.setattr(time, "sleep", lambda seconds: None)
    server.refusals |= {NAME: refusal} if refusal else {}
    convert().failed_with(NAME, *phrases)


@pytest.mark.parametrize("name", ["timm/resnet50.", "timm/resnet50-", "timm/resnet50--a1"])
def test_a_name_that_the_hub_cannot_have(server, cosda, tmp_path, name):
    cosda("convert", name, "--out", tmp_path / "out").failed_with(name, "Check its spelling")
    assert not server.requests


def test_a_run_beside_another_first_stage_takes_its_own_weights(server, tmp_path):
    revision = server.publish(NAME, write_model(tmp_path / "model"))
    (tmp_path / "stage1").mkdir()
    (tmp_path / "stage1/config.json").write_text('{"init": "imagenet"}')
    assert locate_for_run(NAME, tmp_path / "stage2").revision == revision


def test_without_a_connection_the_retries_are_quiet(server, convert, monkeypatch, caplog):
    monkeypatch.setattr(time, "sleep", lambda seconds: None)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        point_at(f"http://127.0.0.1:{closed.getsockname()[1]}", monkeypatch)
        convert().failed_with(NAME, "Connection refused", "its folder")
    assert not [record for record in caplog.records if record.name.startswith("huggingface")]


def test_offline_mode_is_named(server, convert, monkeypatch):
    monkeypatch.setattr(constants, "HF_HUB_OFFLINE", True)
    convert().failed_with(NAME, "HF_HUB_OFFLINE")
    assert not server.requests


def test_a_cache_that_cannot_be_written_is_not_a_lost_connection(server, convert, tmp_path):
    server.publish(NAME, write_model(tmp_path / "model"))
    (tmp_path / "cache").touch()
    convert().failed_with("Not a directory", "HF_HUB_CACHE")


def test_a_model_without_weights_that_we_find(server, convert, tmp_path):
    (write_model(tmp_path / "model") / "model.safetensors").rename(tmp_path / "model/best.pth")
    server.publish(NAME, tmp_path / "model")
    convert().failed_with("has none of model.safetensors")


def test_another_architecture_is_refused_before_its_weights_come(server, convert, tmp_path):
    config = TIMM_CONFIG | {"architecture": "resnetaa50"}
    server.publish(NAME, write_model(tmp_path / "model", config=config))
    convert().failed_with(NAME, "another architecture", "resnetaa50")
    assert {file for _, file in server.requests} == {"config.json"}


def test_weights_cached_without_their_config(server, convert, tmp_path, monkeypatch):
    """As timm leaves them, and as we once did."""
    config = TIMM_CONFIG | {"architecture": "resnetblur50"}
    server.publish(NAME, write_model(tmp_path / "model", config=config))
    huggingface_hub.hf_hub_download(NAME, "model.safetensors")
    with monkeypatch.context() as offline:
        offline.setattr(constants, "HF_HUB_OFFLINE", True)
        convert().failed_with("config.json", "HF_HUB_OFFLINE")
    convert().failed_with("another architecture", "resnetblur50")


def test_a_path_that_exists_wins(server, convert, tmp_path):
    server.publish(NAME, write_model(tmp_path / "model"))
    (tmp_path / NAME).parent.mkdir()
    convert().failed_with(f"There is no {NAME}", "read as a path")
    write_model(tmp_path / NAME, backbone_tensors(seed=1))
    convert().succeeded()
    assert_has_backbone(tmp_path / "out", seed=1)
    assert not server.requests


@pytest.mark.parametrize(
    "text",
    [
        *(f"absent/resnet.{end}" for end in ("pth", "PT", "safetensors", "pth.tar", "h5", "t7")),
        "absent/resnet.ckpt-100", "./absent/resnet-50", "/absent/resnet-50", "absent/a/b",
        "absent/resnet-50/", "~/resnet-50", "../resnet-50", "resnet50", "runs/before",
        "weights/resnet101",
    ],
)  # fmt: skip
def test_what_looks_like_a_path_never_causes_a_download(server, convert, text):
    convert(text).failed_with("Cannot read")
    assert not server.requests


@pytest.mark.parametrize(
    "text",
    [
        "facebook/dinov2-with-registers-base", "timm/vit_small_patch14_dinov2.lvd142m",
        "timm/tf_efficientnet_lite0.in1k", "timm/resnet101.tv_in1k", "someone/resnet-50-v1.5",
        "timm/resnet50.fb_swsl_ig1b_ft_in1k",
    ],
)  # fmt: skip
def test_names_with_dots_are_not_files(text):
    assert hub.is_name(text)


@pytest.mark.slow
def test_a_run_records_its_revision_and_resumes_without_the_hub(server, cosda, streets, tmp_path):
    revision = server.publish(NAME, write_model(tmp_path / "model"))
    arguments = train_arguments(streets, tmp_path / "run", "--init", NAME)
    assert f"{NAME} at revision {revision}" in cosda(*arguments, "--config.steps=1").succeeded().err
    shutil.rmtree(tmp_path / "cache")
    (tmp_path / NAME).parent.mkdir()  # which would make a new run read the name as a path
    server.requests.clear()
    assert "from step 1" in cosda(*arguments, "--config.steps=1").succeeded().err
    assert recorded(tmp_path / "run") == {"name": NAME, "revision": revision}
    assert json.loads((tmp_path / "run/config.json").read_text())["init"] == NAME
    assert not server.requests


@pytest.mark.slow
def test_the_auto_recipe_records_its_revision(server, cosda, streets, encoder_file, tmp_path):
    revision = server.publish(NAME, encoder_file.parent)
    cosda(*auto_arguments(streets, NAME, tmp_path / "run")).succeeded()
    assert recorded(tmp_path / "run") == {"name": NAME, "revision": revision}


@pytest.fixture
def stopped_between_stages(cosda, streets, tmp_path, monkeypatch):
    def run():
        flags = "--init", NAME, "--config.steps=1", "--config.optimizer.backbone_multiplier=0"
        flags += "--config.model.batch_norm=frozen", "--config.cosine.weight=0"
        arguments = train_arguments(streets, tmp_path / "run", *flags, command="adapt")
        with monkeypatch.context() as patch:
            patch.setattr(two_stages, "write_pseudo_labels", interrupt)
            assert cosda(*arguments).code == 130
        return arguments

    def interrupt(*_):
        raise KeyboardInterrupt

    return run


@pytest.mark.slow
def test_a_second_stage_starts_from_the_firsts_weights_without_the_hub(
    server, cosda, stopped_between_stages, tmp_path
):
    revision = server.publish(NAME, write_model(tmp_path / "model", shards=2))
    arguments = stopped_between_stages()
    shutil.rmtree(tmp_path / "cache")
    server.publish(NAME, write_model(tmp_path / "newer", backbone_tensors(seed=1)))
    server.requests.clear()
    cosda(*arguments).succeeded()
    assert_has_backbone(tmp_path / "run/stage2")
    assert recorded(tmp_path / "run/stage2") == {"name": NAME, "revision": revision}
    assert not server.requests


@pytest.mark.slow
def test_a_path_that_is_gone_does_not_become_a_name(
    server, cosda, stopped_between_stages, tmp_path
):
    server.publish(NAME, write_model(tmp_path / NAME))
    arguments = stopped_between_stages()
    shutil.rmtree((tmp_path / NAME).parent)
    cosda(*arguments).failed_with("from step 1", f"Cannot read {tmp_path / NAME}")
    assert recorded(tmp_path / "run/stage1") is None
    assert not server.requests
