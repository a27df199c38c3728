import dataclasses
import socket

import huggingface_hub.constants
import pytest

from cosda_jax.settings import Settings
from cosda_jax.weights import hub
from tests.helpers import auto_arguments, launch, outcome


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_CACHE", str(tmp_path / "hub"))
    return tmp_path / "hub/models--facebook--dinov2-small"


def test_offline_with_an_empty_cache_one_message_says_what_to_get(cosda, streets, tmp_path, cache):
    result = cosda(*auto_arguments(streets, "facebook/dinov2-small", tmp_path / "run"))
    result.failed_with("facebook/dinov2-small/resolve/main/model.safetensors", "--init")


def test_without_a_connection_the_retries_are_quiet(streets, tmp_path):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        hub_address = f"http://127.0.0.1:{closed.getsockname()[1]}"
        process = launch(
            auto_arguments(streets, "facebook/dinov2-small", tmp_path / "run"),
            "import time; time.sleep = lambda seconds: None",
            HF_HUB_OFFLINE="0",
            HF_HUB_CACHE=str(tmp_path / "hub"),
            HF_HOME=str(tmp_path / "home"),
            HF_ENDPOINT=hub_address,
        )
        result = outcome(process).failed_with("could not be downloaded", "--init")
    assert "Retry" not in result.err


def test_a_cached_model_needs_no_network(cache):
    file = cache / "snapshots" / ("a" * 40) / "model.safetensors"
    file.parent.mkdir(parents=True)
    file.touch()
    (cache / "refs").mkdir()
    (cache / "refs/main").write_text("a" * 40)
    assert hub.fetch("facebook/dinov2-small") == file


@pytest.mark.parametrize(
    ("init", "is_name"),
    [
        ("facebook/dinov2-with-registers-base", True),
        ("timm/vit_small_patch14_dinov2.lvd142m", True),
        ("weights/dinov2-small", False),
        ("absent/dinov2.pth", False),
        ("./absent/dinov2-small", False),
        ("runs/before", False),
    ],
)
def test_a_path_never_causes_a_download(tmp_path, monkeypatch, init, is_name):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "weights").mkdir()
    assert dataclasses.replace(Settings(), init=init).uses_hub_weights == is_name
