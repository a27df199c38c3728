"""Whole steps against the PyTorch version, and the step's guarantees."""

import dataclasses

import jax
import numpy as np
import pytest
import torch

from benchmarks.reference.networks import load_network
from benchmarks.reference.trainer import Trainer
from cosda_jax import devices
from cosda_jax.classes import Classes
from cosda_jax.config import load_config, resolve, with_overrides
from cosda_jax.data.feeding.batches import Batch
from cosda_jax.run.start import network_spec
from cosda_jax.step.algorithm import jit_step
from cosda_jax.step.program import seed_key
from cosda_jax.step.state import initial_state
from cosda_jax.weights.naming import to_torch_axes
from tests.helpers import noise, random_arrays, torch_named
from tests.method.test_dictionary import queue_of

CLASSES = Classes(("a", "b", "c"))
NARROW = {
    "steps": 5,
    "model.width": 4,
    "model.blocks": "1,1,2,1",
    "model.aspp_rates": "1,3",
    "model.dropout": 0,
    "cosine.dict_size": 24,
    "cosine.weight": 0.5,
    "cosine.threshold": 0.4,
    "adversarial.width": 4,
}
DEEPLAB = NARROW | {"optimizer.decay_steps": 8, "optimizer.weight_decay": 0.05}
FCN = NARROW | {"model.width": 2, "optimizer.decay_steps": 3, "optimizer.learning_rate": 1e-4}
# The reference has no colour jitter or Dice loss.
SLIM = NARROW | {"steps": 30, "batch_size": 2, "augment.color": 0, "dice_weight": 0, "init": ""}
PSEUDO = {"data.pseudo_labels": "given"}
CASES = {
    "paper": ("gta5_deeplab", DEEPLAB | {"model.style": "caffe"}),
    "pseudo-labels, batch of 2, trainable norms, remat": (
        "gta5_deeplab",
        DEEPLAB | PSEUDO | {"batch_size": 2, "model.batch_norm": "trainable", "model.remat": True},
    ),
    "discriminator, without dictionary": (
        "gta5_deeplab",
        DEEPLAB | PSEUDO | {"adversarial.weight": 1, "cosine.use_dictionary": False},
    ),
    "without split, frozen norms": (
        "gta5_deeplab",
        DEEPLAB | {"cosine.split_classes": False, "model.batch_norm": "frozen"},
    ),
    "target statistics only": (
        "gta5_deeplab",
        DEEPLAB | {"cosine.weight": 0, "target_statistics": True, "source_statistics": False},
    ),
    "frozen stages, early statistics": (
        "gta5_deeplab",
        DEEPLAB
        | {"model.fixed_weight_stages": 2, "model.batch_statistics_stages": 3}
        | {"model.batch_norm": "trainable"},
    ),
    "default": ("default", SLIM),
    "fcn8s": ("gta5_fcn", FCN | PSEUDO),
    "fcn8s, sgd": ("gta5_fcn", FCN | {"optimizer.name": "sgd", "model.remat": True}),
}
IN_EVERY_RUN = ("paper", "fcn8s", "target statistics only")


class Experiment:
    def __init__(self, config, overrides, **sizes):
        self.settings = resolve(with_overrides(load_config(config), overrides))
        self.spec = dataclasses.replace(network_spec(self.settings, CLASSES, (56, 40)), **sizes)
        self.start = initial_state(self.settings, self.spec, random_arrays(self.spec))
        self.mesh = devices.batch_mesh(jax.devices()[:1])
        self.jitted = jit_step(self.settings, self.spec, self.mesh)

    def step(self, state, batch):
        state = devices.place(jax.tree.map(np.array, state), devices.replicated(self.mesh))
        return jax.device_get(self.jitted(state, batch, seed_key(0)))

    def batch(self, seed):
        count = self.settings.batch_size
        # On some data a ReLU sits at its kink, and PyTorch differs from itself by over 1%.
        values = [0, 1, 2, 255]
        labels, pseudo_labels = (
            np.uint8(values)[noise(count, *size, high=len(values), seed=seed)]
            for size in ((48, 70), (40, 56))
        )
        return Batch(
            noise(count, 48, 70, 3, seed=seed + 100),
            labels,
            noise(count, 40, 56, 3, seed=seed + 200),
            pseudo_labels if self.settings.data.pseudo_labels else None,
        )


def discriminator_tensors(arrays):
    return {
        f"{2 * int(name.split('.')[1])}.{name.split('.')[2]}": to_torch_axes(array)
        for name, array in arrays.items()
    }


def assert_moved_alike(before, ours, module, optimizer):
    """Compare the changes, which the weights themselves would drown."""
    theirs = module.state_dict()
    # Adam takes a whole step even where a gradient is only rounding.
    tolerance = 0.01 if optimizer == "sgd" else 0.05
    for name, start in before.items():
        change = theirs[name.removeprefix("network.")].numpy() - start
        rounding = 3e-7 * np.linalg.norm(start) * change.any()
        error = np.linalg.norm(ours[name] - start - change)
        assert error <= tolerance * np.linalg.norm(change) + rounding, name


@pytest.mark.parametrize(
    "case", [pytest.param(c, marks=() if c in IN_EVERY_RUN else pytest.mark.slow) for c in CASES]
)
def test_five_steps_match_pytorch(case):
    ours = Experiment(*CASES[case])
    state, tensors = ours.start, torch_named(ours.spec, ours.start.model)
    theirs = Trainer(ours.settings, load_network(ours.spec, tensors), len(CLASSES))
    adversary = discriminator_tensors(state.discriminator)
    if adversary:
        theirs.discriminator.load_state_dict({k: torch.tensor(v) for k, v in adversary.items()})

    for index in range(5):
        state, metrics = ours.step(state, ours.batch(index))
        expected = {name: loss.item() for name, loss in theirs.step(ours.batch(index)).items()}
        waits = index < ours.settings.cosine.wait_share * ours.settings.steps
        assert [name for name, loss in expected.items() if not loss > 0] == ["cosine_loss"] * waits
        losses = {name: value for name, value in metrics.items() if name.endswith("_loss")}
        assert losses == pytest.approx(expected, rel=5e-4)

    assert_moved_alike(
        tensors, torch_named(ours.spec, state.model), theirs.network, ours.settings.optimizer.name
    )
    if adversary:
        assert_moved_alike(
            adversary, discriminator_tensors(state.discriminator), theirs.discriminator, "adam"
        )
    assert bool(state.dictionaries) == ours.settings.cosine.keeps_dictionary
    for layer, dictionary in state.dictionaries.items():
        for label, queue in enumerate(theirs.queues[layer]):
            np.testing.assert_allclose(queue_of(dictionary, label), queue, atol=1e-3)


@pytest.fixture(scope="module")
def paper():
    return Experiment(*CASES["paper"])


def test_an_all_ignored_label_adds_zero_loss(paper):
    batch = paper.batch(0)
    state, metrics = paper.step(
        paper.start, batch._replace(source_labels=batch.source_labels | 255)
    )
    assert (metrics["loss"], metrics["gradient_norm"], state.skipped_steps) == (0, 0, 0)


@pytest.mark.parametrize("weight", ["backbone.conv1.weight", "head.conv2d_list.0.weight"])
def test_a_non_finite_step_changes_nothing(paper, weight):
    healthy, _ = paper.step(paper.start, paper.batch(0))
    huge = np.full_like(healthy.model[weight], 3e38)
    before = dataclasses.replace(healthy, model=healthy.model | {weight: huge})
    after, metrics = paper.step(before, paper.batch(1))
    assert not np.isfinite(metrics["loss"])
    assert (after.step, after.skipped_steps, after.skipped_in_a_row) == (2, 1, 1)
    for part in ("model", "optimizer", "dictionaries"):
        jax.tree.map(np.testing.assert_array_equal, getattr(after, part), getattr(before, part))
    recovered, _ = paper.step(dataclasses.replace(after, model=healthy.model), paper.batch(1))
    assert (recovered.skipped_steps, recovered.skipped_in_a_row) == (1, 0)


@pytest.mark.slow
def test_bfloat16_keeps_float32_state_and_nearly_the_same_losses(paper):
    config, overrides = CASES["paper"]
    half = Experiment(
        config, overrides | {"model.dtype": "bfloat16", "cosine.dict_dtype": "bfloat16"}
    )
    (state, metrics), (_, expected) = (e.step(e.start, e.batch(0)) for e in (half, paper))
    assert {x.dtype.name for x in jax.tree.leaves((state.model, state.optimizer, metrics))} == {
        "float32"
    }
    assert state.dictionaries["backbone"].entries.dtype.name == "bfloat16"
    assert metrics["source_loss"] != expected["source_loss"]
    assert metrics["source_loss"] == pytest.approx(expected["source_loss"], rel=0.01)


@pytest.mark.slow
def test_the_teacher_averages_the_student_and_sees_only_the_target():
    extras = {"teacher.mix_weight": 2, "teacher.decay": 0.6, "teacher.confidence": 0}
    extras |= {"augment.color": 0.2}
    ours = Experiment("gta5_deeplab", DEEPLAB | extras | {"model.blocks": "1,1,1,1"})
    state, name = ours.start, "backbone.conv1.weight"
    observer = load_network(ours.spec, torch_named(ours.spec, state.model))
    for index, kept in enumerate([0, 1 / 2, 0.6]):
        batch = ours.batch(index)
        batch = Batch(batch.source_images[:, :40, :56], batch.source_labels[:, :40, :56], batch[2])
        observer.conv1.weight.data = torch.tensor(to_torch_axes(state.teacher[name]))
        observer(torch.tensor(batch.target_images).permute(0, 3, 1, 2).float())
        old, (state, metrics) = state.teacher[name], ours.step(state, batch)
        average = kept * old + (1 - kept) * state.model[name]
        np.testing.assert_allclose(state.teacher[name], average, atol=1e-7)
    np.testing.assert_allclose(
        state.teacher["backbone.bn1.running_var"], observer.bn1.running_var, rtol=1e-4
    )
    source, mix, cosine = (metrics[f"{part}_loss"] for part in ("source", "mix", "cosine"))
    assert min(source, mix, cosine) > 0
    assert metrics["loss"] == pytest.approx(source + 2 * mix + 0.5 * cosine)
