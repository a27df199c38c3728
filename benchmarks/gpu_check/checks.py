"""The checks. Each returns its figures, with an "error" if it fails."""

import dataclasses
from typing import Any

import jax
import numpy as np

from benchmarks import synthetic
from benchmarks.gpu_check.scheduler import Result
from benchmarks.gpu_check.task import Task, cosda
from cosda_jax import devices
from cosda_jax.encoded.encoder import jit_encode, prepared
from cosda_jax.kernels.precision import OLDEST_BFLOAT16_CARD, compute_capability
from cosda_jax.models.networks import backbone_part
from cosda_jax.run.logs import read_rows
from cosda_jax.step.algorithm import jit_step
from cosda_jax.step.program import seed_key
from cosda_jax.weights import store

# Rounding switches a few ReLUs. Changing the weights by a millionth moves the worst tensor's
# gradient by 0.01 to 0.03 on one CPU. A wrong kernel or a lost optimizer state moves it far more.
_GRADIENT_TOLERANCE, _LOSS_TOLERANCE, _TOKEN_TOLERANCE = 0.15, 0.01, 0.05
# Two blocks a stage hold every kind of layer. At the low threshold, random features have pairs.
_FOR_AGREEING = (
    "data.source_size=320,180",
    "data.target_size=256,128",
    "cosine.dict_size=256",
    "cosine.threshold=0.1",
)
_SHALLOW = "model.blocks=2,2,2,2"
_FOR_RESUMING = (
    "model.width=8",
    "model.blocks=1,1,1,1",
    "data.source_size=96,64",
    "data.target_size=96,64",
    "cosine.dict_size=32",
    "log_every=1",
)


def agrees(task: Task) -> Result:
    """Compares a step's losses, and every tensor's gradient, between the device and the CPU."""
    overrides = [*_FOR_AGREEING, *[_SHALLOW] * (task.config == "gta5_deeplab")]
    overrides = ["cosine.threshold=0.1"] if task.tiny else overrides
    settings, network = task.settings(*overrides), task.network(*overrides)
    state, rng = synthetic.state_under_way(settings, network), np.random.default_rng(0)
    # FCN-8s starts with scorers of zeros, through which no gradient would pass.
    noisy = {n: x + 1e-4 * rng.standard_normal(x.shape, np.float32) for n, x in state.model.items()}
    state, batch = dataclasses.replace(state, model=noisy), synthetic.random_batch(settings)

    def step_on(device: Any) -> tuple[Any, Any]:
        program = jit_step(settings, network.spec, devices.batch_mesh([device]))
        with jax.default_device(device), jax.default_matmul_precision("highest"):
            after, metrics = program(jax.tree.map(np.copy, state), batch, seed_key(0))
        # After one step, an optimizer's moments hold the gradients.
        return jax.device_get((after.optimizer, [metrics["source_loss"], metrics["cosine_loss"]]))

    (moments, losses), (true_moments, true_losses) = (
        step_on(device) for device in (jax.devices()[0], jax.devices("cpu")[0])
    )
    loss, gradient = worst_error(losses, true_losses), worst_error(moments, true_moments)
    summary = f"losses differ by {loss:.1e}, and the worst tensor's gradient by {gradient:.1e}"
    is_close = loss <= _LOSS_TOLERANCE and gradient <= _GRADIENT_TOLERANCE
    result = _verdict(is_close and min(true_losses) > 0, summary)
    return result | {"losses": list(map(float, losses))}


def fuses_attention(task: Task) -> Result:
    """Looks for cuDNN's attention in a compiled ViT, and compares its tokens with float32's."""
    if (compute_capability() or 0) < OLDEST_BFLOAT16_CARD:
        return {"skipped": "it needs an NVIDIA card of compute capability 8.0 or later"}
    network = task.network()
    arrays = prepared(backbone_part(network.network_arrays), "float32")
    arguments = arrays, task.tiles(network.spec)[:2]
    fused, plain = (
        jit_encode(network.spec, dtype, jax.default_backend()).lower(*arguments).compile()
        for dtype in ("bfloat16", "float32")
    )
    calls = sum("__cudnn$fmha" in line for line in fused.as_text().splitlines())
    error = worst_error(fused(*arguments), plain(*arguments))
    summary = f"{calls} calls of cuDNN's kernel; tokens differ from float32's by {error:.1e}"
    return _verdict(calls > 0 and error <= _TOKEN_TOLERANCE, summary)


def resumes(task: Task) -> Result:
    """Stops a run after three steps and resumes it for three, beside a run of six."""
    init = task.stored(task.network(*_FOR_RESUMING))
    data = [f"--source=gta5:{task.frames((96, 64))}", f"--target={task.frames((96, 48))}/images"]

    def trained(name: str, steps: int) -> tuple[dict, list[dict]]:
        run = task.own_folder / name
        arguments = task.training_arguments(run, *_FOR_RESUMING, f"steps={steps}")
        with jax.default_matmul_precision("highest"):
            cosda("train", *arguments, *data, f"--init={init}")
        return store.read_network(run).network_arrays, read_rows(run / "metrics.jsonl")

    halfway, first_rows = trained("stopped", 3)
    resumed, rows = trained("stopped", 6)
    if rows[:3] != first_rows:  # which hold the times of the steps
        return {"error": "it started again from the first step"}
    unbroken, _ = trained("unbroken", 6)
    moves = (jax.tree.map(np.subtract, own, halfway) for own in (resumed, unbroken))
    error = worst_error(*moves)
    summary = f"its later updates differ from an unbroken run's by {error:.1e}"
    return _verdict(error <= _GRADIENT_TOLERANCE, summary)


def worst_error(found: Any, true: Any) -> float:
    """Returns the largest distance between two trees' arrays, each over the true array's norm."""

    def error(x: Any, y: Any) -> float:
        x, y = np.asarray(x, np.float64), np.asarray(y, np.float64)
        return float(np.linalg.norm(x - y) / (np.linalg.norm(y) + 1e-300))

    return float(np.max(jax.tree.leaves(jax.tree.map(error, found, true))))


def _verdict(passed: bool, summary: str) -> Result:
    return {"passed" if passed else "error": summary}
