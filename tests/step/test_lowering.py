"""Steps on full-size images, traced but not run: the documented commands, and export for CUDA."""

import dataclasses
import functools
import re

import jax
import jax.extend
import numpy as np
import pytest

from benchmarks.shapes import auto_crops, pixels, spec_and_batch
from cosda_jax import devices
from cosda_jax.cli.arguments import parse
from cosda_jax.config import bundled_configs, load_config, resolve, with_overrides
from cosda_jax.encoded.encoder import jit_encode, prepared
from cosda_jax.inference import deciding, segmenter
from cosda_jax.models import networks
from cosda_jax.scoring import scores
from cosda_jax.step.algorithm import jit_step
from cosda_jax.step.decoder import initial_decoder_state, jit_decoder_step
from cosda_jax.step.program import seed_key
from cosda_jax.step.state import abstract_state
from tests.helpers import config_from
from tests.paper_commands import PAGE, experiments

PAPER_CONFIGS = ("gta5_deeplab", "gta5_fcn", "synthia_deeplab", "synthia_fcn")
AUTO_CONFIGS = ("auto", "auto_gpu")


def step_and_arguments(settings):
    spec, batch = spec_and_batch(settings)
    step = jit_step(settings, spec, devices.batch_mesh(jax.devices()[:1]))
    return spec, step, (abstract_state(settings, spec), batch, seed_key(0))


def in_outline(settings):
    """Further blocks repeat the first, and rows that differ in numbers alone share one trace."""
    model = dataclasses.replace(settings.model, blocks=(1, 1, 1, 1))
    cosine = dataclasses.replace(settings.cosine, threshold=0.6, dict_size=2500)
    return dataclasses.replace(settings, model=model, cosine=cosine)


@functools.cache
def traced_losses(settings):
    _, step, arguments = step_and_arguments(settings)
    state, metrics = step.eval_shape(*arguments)
    # Donation needs the new state to be laid out as the old one.
    shapes = [[(x.shape, x.dtype) for x in jax.tree.leaves(s)] for s in (state, arguments[0])]
    assert shapes[0] == shapes[1]
    return {name.removesuffix("_loss") for name in metrics if name.endswith("_loss")}


def test_every_table_of_the_paper_is_there():
    assert {*"".join(re.findall(r"Tables? (\d(?: and \d)?)", PAGE))} >= {*"123456"}


@pytest.mark.slow
@pytest.mark.parametrize(("figure", "arguments"), list(experiments()))
def test_documented_command_builds_and_traces(figure, arguments):
    command, expected = " ".join(arguments), {"source"}
    expected |= {"target"} if "--pseudo-labels" in command else set()
    expected |= {"cosine"} if "cosine.weight=0" not in command else set()
    expected |= {"adversarial", "discriminator"} if "adversarial.weight" in command else set()
    assert traced_losses(in_outline(resolve(config_from(parse(arguments))))) == expected


@pytest.mark.parametrize("name", sorted(bundled_configs().keys() - {*PAPER_CONFIGS, *AUTO_CONFIGS}))
def test_other_configs_trace(name):
    assert "source" in traced_losses(in_outline(resolve(load_config(name))))


def primitives(jaxpr):
    """Those that run on a GPU. A choice by platform is settled before anything runs."""
    for equation in jaxpr.eqns:
        if platforms := equation.params.get("branches_platforms"):
            yield from primitives(equation.params["branches"][platforms.index(None)])
            continue
        yield equation.primitive.name
        for inner in jax.extend.core.jaxprs_in_params(equation.params):
            yield from primitives(inner)


def exported_for_cuda(function, *arguments):
    # A scan has a static length; these two would wait for the host.
    assert not {"while", "cond"} & set(primitives(function.trace(*arguments).jaxpr))
    text = jax.export.export(function, platforms=["cuda"])(*arguments).mlir_module()
    assert "callback" not in text
    assert not re.search(r"stablehlo\.(infeed|outfeed|send|recv)", text)
    return text


def test_the_export_check_can_fail():
    def looping(x):
        return jax.lax.fori_loop(0, x, lambda i, y: y + i, x)

    def calling_back(x):
        return jax.pure_callback(np.abs, x, x)

    for function in (looping, calling_back):
        with pytest.raises((AssertionError, NotImplementedError, ValueError)):
            exported_for_cuda(jax.jit(function), np.int32(3))


@pytest.mark.parametrize("name", PAPER_CONFIGS)
@pytest.mark.slow
def test_paper_steps_export_for_cuda(name):
    settings = resolve(with_overrides(load_config(name), {"data.pseudo_labels": "given"}))
    spec, step, arguments = step_and_arguments(settings)
    text = exported_for_cuda(step, *arguments)
    assert "stablehlo.convolution" in text and "select_and_scatter" not in text
    assert not re.search("dot_general.*tensor<36x9xf32>", text)  # Winograd is for the CPU alone

    network, inputs = (
        segmenter.jit_network(spec, False, "cuda"),
        (arguments[0].model, pixels(1, 512, 1024, 3)),
    )
    exported_for_cuda(network, *inputs)
    planes, places = network.eval_shape(*inputs), np.zeros((3, 1024), np.float32)
    exported_for_cuda(deciding.tile_classes, planes, places, places, False, True, True)
    exported_for_cuda(scores.count_chunk, pixels(scores.CHUNK), pixels(scores.CHUNK), 19)


@pytest.mark.parametrize("name", AUTO_CONFIGS)
def test_the_auto_recipes_own_programs_export_for_cuda(name):
    settings = resolve(load_config(name))
    spec = dataclasses.replace(spec_and_batch(settings)[0], blocks=(2,))
    arrays = networks.initial_arrays(networks.Network(spec), 0)
    backbone = networks.backbone_part(arrays)
    state = initial_decoder_state(settings, spec, {n: arrays[n] for n in arrays.keys() - backbone})
    mesh, crops = devices.batch_mesh(jax.devices()[:1]), auto_crops(settings, spec)
    step = jit_decoder_step(settings, spec, mesh, settings.cosine.weight > 0)
    arguments = state, crops, seed_key(0), np.float32(1)
    assert "stablehlo.convolution" in exported_for_cuda(step, *arguments)
    new, metrics = step.eval_shape(*arguments)
    assert jax.tree.map(np.shape, new) == jax.tree.map(np.shape, state)
    assert {"label_loss", "dice_loss", "gradient_norm"} <= metrics.keys()

    encode = jit_encode(spec, settings.model.dtype, "cuda")
    backbone = jax.eval_shape(lambda own: prepared(own, settings.model.dtype), backbone)
    text = exported_for_cuda(encode, backbone, pixels(1, *spec.input_size[::-1], 3))
    assert ("bf16" in text) == (name == "auto_gpu")


def test_a_loss_that_is_off_costs_nothing():
    settings = resolve(with_overrides(load_config("small"), {"cosine.weight": 0}))
    _, step, (state, batch, key) = step_and_arguments(settings)
    assert not (state.dictionaries or state.discriminator or state.teacher or batch.target_images)
    assert "scan" not in set(primitives(step.trace(state, batch, key).jaxpr))
