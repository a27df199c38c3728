"""Whole steps with a teacher, on the newer networks, against the PyTorch version."""

import jax
import numpy as np
import pytest

from benchmarks.reference.networks import load_network
from benchmarks.reference.teacher import Draws
from benchmarks.reference.trainer import Trainer
from cosda_jax.data.feeding.batches import Batch
from tests.helpers import noise, torch_named
from tests.method.test_dictionary import queue_of
from tests.step.test_step import CLASSES, Experiment, assert_moved_alike

COMMON = {
    "steps": 8,
    "batch_size": 2,
    "optimizer.name": "adamw",
    "optimizer.learning_rate": 1e-4,
    "optimizer.weight_decay": 30,  # so that it shows within five steps
    "optimizer.warmup_steps": 2,
    "optimizer.decay_steps": 0,
    "optimizer.poly_power": 1,
    "teacher.mix_weight": 2,
    "teacher.decay": 0.6,
    "teacher.confidence": 0.45,
    "cosine.dict_size": 24,
    "cosine.threshold": 0.1,
    "cosine.weight": 0.5,
}
VIT = {"model.backbone": "dinov2", "teacher.mask_weight": 0.5, "teacher.mirror": True}
NARROW_VIT = {"width": 128, "blocks": (2,), "position_grid": 5}
FINE = {"model.backbone": "lite0", "model.head": "fine", "cosine.weight": 0}
FINE |= {"model.fixed_weight_stages": 2, "model.batch_statistics_stages": 2}
FINE |= {"optimizer.learning_rate": 1e-5}
SIZE = (49, 65)


def batch_at(step):
    labels = np.uint8([0, 1, 2, 255])[noise(2, *SIZE, high=4, seed=step)]
    images = (noise(2, *SIZE, 3, seed=step + offset) for offset in (100, 200))
    return Batch(next(images), labels, next(images), None, noise(2, *SIZE, seed=step + 300) > 60)


def draws_at(step):
    """The step's own random numbers, which PyTorch cannot draw."""
    student, _, teacher = jax.random.split(jax.random.fold_in(jax.random.key(0), step), 3)
    for _ in ("source", "mixed", "masked"):
        student, tokens = jax.random.split(student)
    order = jax.random.uniform(jax.random.split(teacher)[0], (2, len(CLASSES)))
    return Draws(np.array(order), np.array(jax.random.bernoulli(tokens, 0.7, (2, 3, 5, 1))))


@pytest.mark.parametrize(
    ("overrides", "sizes"), [(VIT, NARROW_VIT), (FINE, {})], ids=["vit", "fine"]
)
def test_five_steps_match_pytorch(overrides, sizes):
    ours = Experiment("gta5_deeplab", COMMON | overrides, **sizes)
    state, tensors = ours.start, torch_named(ours.spec, ours.start.model)
    theirs = Trainer(ours.settings, load_network(ours.spec, tensors), len(CLASSES))
    for step in range(5):
        state, metrics = ours.step(state, batch_at(step))
        expected = theirs.step(batch_at(step), draws=draws_at(step))
        assert min(expected.values()) > 0 and 0 < metrics["confident_share"] < 1
        losses = {name: value for name, value in metrics.items() if name.endswith("_loss")}
        assert losses == pytest.approx({k: v.item() for k, v in expected.items()}, rel=5e-4)

    # A key's bias changes no attention, so its gradient is only rounding, which Adam magnifies.
    tensors = {name: tensor for name, tensor in tensors.items() if not name.endswith("qkv.bias")}
    for arrays, module in ((state.model, theirs.network), (state.teacher, theirs.teacher.network)):
        assert_moved_alike(tensors, torch_named(ours.spec, arrays), module, "adamw")
    for layer, dictionary in state.dictionaries.items():
        for label, queue in enumerate(theirs.queues[layer]):
            np.testing.assert_allclose(queue_of(dictionary, label), queue, atol=1e-3)


@pytest.mark.slow
def test_a_vit_in_bfloat16_with_remat_and_fixed_blocks():
    plain = COMMON | {"model.backbone": "dinov2", "teacher.mix_weight": 0, "cosine.weight": 0}
    plain["balanced_weight"] = 3
    saving = {"model.dtype": "bfloat16", "model.remat": True, "model.fixed_weight_stages": 2}
    full, half = (Experiment("gta5_deeplab", plain | more, **NARROW_VIT) for more in ({}, saving))
    (_, expected), (state, metrics) = (e.step(e.start, batch_at(0)) for e in (full, half))
    assert expected["loss"] == pytest.approx(
        expected["source_loss"] + 3 * expected["balanced_loss"], 1e-5
    )
    assert 0 < abs(metrics["loss"] / expected["loss"] - 1) < 0.01
    moved = {name for name, array in state.model.items() if (array != half.start.model[name]).any()}
    late = ("backbone.blocks.1.", "backbone.norm.", "head.")
    assert moved == {name for name in state.model if name.startswith(late)}
