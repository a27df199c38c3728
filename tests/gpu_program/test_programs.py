"""What XLA's GPU compiler makes of narrow networks. Without that compiler these fail, not skip."""

import dataclasses
import json
import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks import gpu_program, hlo, shapes
from cosda_jax import FeatureDictionary, cosine_loss
from cosda_jax.kernels.attention import attend
from cosda_jax.kernels.geometry import Geometry, plain_convolution
from cosda_jax.kernels.scheduling import items_per_turn
from cosda_jax.method.cosine_tiles import tiling

SIZES = ["data.source_size=160,96", "data.target_size=128,80", "cosine.dict_size=64"]
NARROW = {
    "gta5_deeplab": ([*SIZES, "model.width=8", "model.blocks=1,1,1,1"], {}),
    "gta5_fcn": (["cosine.dict_size=64", "model.width=8"], {}),
    "gta5_vit": (["augment.crop_size=64,64", "batch_size=2"], {"width": 64, "blocks": (1,)}),
}
FINE = ["model.backbone=resnet18", "model.head=fine", "model.width=8", "batch_size=2"]


def narrow(config, more):
    overrides, sizes = NARROW[config]
    settings = shapes.settings_of(config, [*overrides, *more])
    spec, batch = shapes.spec_and_batch(settings)
    return settings, dataclasses.replace(spec, **sizes), batch


@pytest.mark.parametrize(
    ("config", "more", "devices", "window", "dictionaries"),
    [
        ("gta5_deeplab", ["model.dtype=bfloat16"], 1, 7, 1),
        pytest.param("gta5_deeplab", [*FINE, "cosine.weight=0"], 1, 7, 0, marks=pytest.mark.slow),
        pytest.param("gta5_fcn", [], 1, 7, 3, marks=pytest.mark.slow),
        ("gta5_vit", ["teacher.mirror=false"], 2, 3, 0),
    ],
    ids=["deeplab", "fine", "fcn", "vit"],
)
def test_narrow_steps(config, more, devices, window, dictionaries):
    settings, spec, batch = narrow(config, more)
    text = gpu_program.compile_step(settings, spec, batch, devices).as_text()
    figures = hlo.count(text)
    assert (figures["largest_window"], figures["host_waits"]) == (window, 0)
    assert figures["library_calls"]["cudnn convBackwardFilter"] > 0
    # Two scatters write each dictionary, and one lays out its tiles.
    assert figures["scatters"] <= 3 * dictionaries
    assert len(figures["loop_trips"]) == dictionaries
    assert max(figures["loop_trips"], default=0) <= 12
    assert set(figures["collectives"]) == ({"all-reduce"} if devices > 1 else set())
    assert hlo.count(gpu_program.compile_evaluation(spec).as_text())["host_waits"] == 0


@pytest.mark.parametrize(("config", "fused"), [("auto", 0), ("auto_gpu", 3)])
def test_the_auto_recipes(config, fused):
    settings = shapes.settings_of(config, [])
    spec = dataclasses.replace(shapes.spec_and_batch(settings)[0], width=64, blocks=(3,))
    with gpu_program.cudnn_attention():
        step = hlo.count(gpu_program.compile_auto_step(settings, spec, 2).as_text())
        encoder = hlo.count(gpu_program.compile_encoder(settings, spec).as_text())
    loops = [5] * 5 if config == "auto" else []  # Muon's iterations, for each wide kernel
    assert (step["largest_window"], step["host_waits"], step["loop_trips"]) == (4, 0, loops)
    assert set(step["collectives"]) == {"all-reduce"}
    assert (encoder["largest_window"], encoder["host_waits"], fused_calls(encoder)) == (0, 0, fused)


def fused_calls(figures):
    return sum(n for kind, n in figures["library_calls"].items() if "fmha" in kind)


def compiled(function, *arguments):
    return gpu_program.compile_for(gpu_program.a100_mesh(), jax.jit(function), *arguments)


def floats(*shape):
    return jax.ShapeDtypeStruct(shape, np.float32)


def test_the_counts_see_the_faults_that_they_guard_against():
    def faulty(x, kernel, turns):
        y = plain_convolution(x, kernel, Geometry(1, 2, ((2, 2), (2, 2))))
        y = jax.lax.reduce_window(y, -np.inf, jax.lax.max, (1, 3, 3, 1), (1, 2, 2, 1), "SAME")
        return jnp.square(y).sum() * jax.lax.fori_loop(0, turns, lambda i, n: n * 3 + i, 1)

    arguments = floats(1, 20, 30, 8), floats(3, 3, 8, 8), np.zeros((), np.int32)
    figures = hlo.count(compiled(jax.grad(faulty, 1), *arguments).as_text())
    assert (figures["largest_window"], figures["scatters"], figures["host_waits"]) == (30, 1, 1)


@pytest.mark.parametrize(
    ("rows", "entries", "width"), [(65 * 129, 2500, 2048), (17 * 33, 2000, 4096)]
)
def test_the_cosine_loss_at_the_papers_sizes(rows, entries, width):
    dictionary = jax.eval_shape(lambda: FeatureDictionary.create(19, entries, width))
    arguments = floats(rows, width), shapes.pixels(rows), dictionary, floats()
    program = compiled(jax.value_and_grad(cosine_loss), *arguments)
    (turns,) = hlo.count(program.as_text())["loop_trips"]
    tile, count = tiling(rows, 19)
    assert turns <= 12 and rows <= turns * items_per_turn(count) * tile <= 1.5 * rows
    assert program.memory_analysis().temp_size_in_bytes < 10**9


def test_attention_keeps_no_matrix_for_its_gradient():
    def temporaries(layers):
        def loss(x):
            for _ in range(layers):
                x = attend(x, 2 * x, 3 * x)
            return x.sum()

        return compiled(jax.grad(loss), floats(2, 1, 2048, 64)).memory_analysis().temp_size_in_bytes

    assert temporaries(4) - temporaries(1) < 4 * 2 * 2048**2


@pytest.mark.slow
def test_the_command(tmp_path):
    settings = [f"--set={s}" for s in ("model.width=2", "cosine.weight=0", "model.blocks=1,1,1,1")]
    files = "--hlo", tmp_path / "hlo", "--json", tmp_path / "json"
    command = sys.executable, gpu_program.__file__, "--config=small", "--evaluation"
    result = subprocess.run([*command, *settings, *files], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    figures = json.loads((tmp_path / "json").read_text())
    calls = re.findall(r'custom_call_target="__cudnn', (tmp_path / "hlo").read_text())
    assert (
        sum(n for kind, n in figures["library_calls"].items() if "cudnn" in kind) == len(calls) > 0
    )
