"""The auto recipe's step: its averaged weights, and what its cosine loss counts as the target."""

import jax
import numpy as np
import pytest

from cosda_jax import devices
from cosda_jax.classes import Classes
from cosda_jax.config import load_config, resolve, with_overrides
from cosda_jax.models import networks
from cosda_jax.models.spec import NetworkSpec
from cosda_jax.step.decoder import initial_decoder_state, jit_decoder_step
from cosda_jax.step.program import seed_key
from tests.helpers import noise

SPEC = NetworkSpec("dinov2", "light", "meta", Classes(("a", "b")), blocks=(1,), width=4)
COSINE = {"cosine.weight": 1, "cosine.threshold": -1}


def steps(is_pseudo, count=1, **more):
    settings = resolve(with_overrides(load_config("auto"), COSINE | more))
    shape = settings.batch_size, 2
    crops = (
        noise(*shape, 2, 2, 8) / np.float32(99),
        noise(*shape, 28, 28, 3) / np.float32(99),
        noise(*shape, 28, 28, high=2),
        np.broadcast_to(np.array([np.zeros((2, 2)), is_pseudo], bool), (*shape, 2, 2)),
    )
    head = networks.initial_arrays(networks.Network(SPEC), 0, "head.")
    step = jit_decoder_step(settings, SPEC, devices.batch_mesh(jax.devices()[:1]), True)
    state = initial_decoder_state(settings, SPEC, head)
    for _ in range(count):
        state, metrics = step(state, crops, seed_key(0), np.float32(1))
        yield jax.tree.map(np.array, (state, metrics))


@pytest.mark.slow
@pytest.mark.parametrize("more", [{}, {"cosine.split_classes": False}])
def test_pasted_source_patches_are_not_pulled(more):
    ((_, pasted),), ((_, target),) = steps(np.zeros((2, 2)), **more), steps(np.eye(2), **more)
    assert pasted["cosine_loss"] == 0 < target["cosine_loss"]


@pytest.mark.slow
def test_the_average_forgets_more_slowly_with_each_step():
    average = 0
    for index, (state, _) in enumerate(steps(np.eye(2), 6)):
        average += (state.model["head.coarse.bias"] - average) * 4 / (4 + index)
        np.testing.assert_allclose(state.teacher["head.coarse.bias"], average, 1e-4)
