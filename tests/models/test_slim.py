"""The slim decoder, and the shortened ResNet under it."""

import dataclasses

import jax
import numpy as np
import pytest
import torch

from benchmarks.reference.networks import load_network
from cosda_jax.classes import Classes
from cosda_jax.config import load_config, resolve, with_overrides
from cosda_jax.errors import CosdaError
from cosda_jax.models import networks
from cosda_jax.models.spec import Mode, NetworkSpec
from cosda_jax.run.start import starting_network
from cosda_jax.weights import store
from tests.helpers import noise, random_arrays, torch_named

SLIM = NetworkSpec(
    "resnet18", "slim", "torchvision", Classes(("a", "b", "c")), blocks=(2, 2, 2, 2), width=4
)
WHOLE = dataclasses.replace(SLIM, head="aspp")


def test_logits_and_features_match_pytorch_at_an_odd_size():
    arrays, images = random_arrays(SLIM), noise(2, 45, 70, 3)
    ours = jax.jit(lambda a, x: networks.forward(SLIM, a, x, Mode())[0])(arrays, images)
    theirs = load_network(SLIM, torch_named(SLIM, arrays)).eval()
    with torch.no_grad():
        logits, _, features = theirs(torch.tensor(images).permute(0, 3, 1, 2).float())
    for own, other in ((ours.logits, logits), (ours.features["backbone"], features["backbone"])):
        np.testing.assert_allclose(own, other.permute(0, 2, 3, 1), atol=1e-4, rtol=1e-4)


def started(folder, have, want):
    checkpoint = store.Checkpoint.of_network(have, random_arrays(have), trained_head=False)
    store.save(folder / "init", checkpoint)
    keys = {"init": folder / "init", "model.width": 4, "model.head": want.head}
    settings = resolve(with_overrides(load_config("default"), keys))
    return starting_network(settings, want, folder / "run")[1]


def test_whole_weights_lose_their_last_stage(tmp_path):
    whole = networks.backbone_part(random_arrays(WHOLE))
    kept = {name: array for name, array in whole.items() if ".layer4." not in name}
    assert len(kept) < len(whole)
    np.testing.assert_equal(networks.backbone_part(started(tmp_path, WHOLE, SLIM)), kept)


def test_a_head_that_needs_the_last_stage_is_refused(tmp_path):
    with pytest.raises(CosdaError, match=r"lacks the backbone's last stage.*model\.head=slim"):
        started(tmp_path, SLIM, WHOLE)
