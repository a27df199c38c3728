import dataclasses

import huggingface_hub.constants
import pytest

from cosda_jax.settings import Settings
from cosda_jax.weights import hub
from tests.helpers import auto_arguments


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_CACHE", str(tmp_path / "hub"))
    return tmp_path / "hub/models--facebook--dinov2-small"


def test_offline_with_an_empty_cache_one_message_says_what_to_get(cosda, streets, tmp_path, cache):
    result = cosda(*auto_arguments(streets, "facebook/dinov2-small", tmp_path / "run"))
    result.failed_with("facebook/dinov2-small/resolve/main/model.safetensors", "--init")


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
