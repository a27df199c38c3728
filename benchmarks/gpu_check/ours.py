"""Our side of each timed row. peers.py has PyTorch's, under the same names."""

import itertools
import subprocess
import sys
import time
from typing import Any

import jax
import numpy as np

from benchmarks import synthetic
from benchmarks.gpu_check.scheduler import Result
from benchmarks.gpu_check.task import Task, class_counts, cosda, pngs
from cosda_jax import devices
from cosda_jax.data.bad_files import BadFiles
from cosda_jax.data.sets.opening import open_dataset
from cosda_jax.encoded.encoder import Encoder
from cosda_jax.inference.segmenter import Segmenter
from cosda_jax.models.networks import backbone_part
from cosda_jax.run.logs import read_rows
from cosda_jax.scoring.evaluate import evaluate_network
from cosda_jax.step.algorithm import jit_step
from cosda_jax.step.program import seed_key
from cosda_jax.weights.store import Checkpoint


def step(task: Task) -> Result:
    """Times whole training steps on a batch that is already on the device."""
    settings, network, mesh = task.settings(), task.network(), devices.batch_mesh(jax.devices()[:1])
    program, whole = jit_step(settings, network.spec, mesh), devices.replicated(mesh)
    state, seed = devices.place((synthetic.state_under_way(settings, network), seed_key(0)), whole)
    batch = devices.place(synthetic.random_batch(settings), devices.batch_sharded(mesh))

    def steps() -> Any:
        nonlocal state
        losses = []
        for _ in range(task.sizes.steps):
            state, metrics = program(state, batch, seed)
            losses.append(metrics["source_loss"])
        jax.block_until_ready(state)
        return losses[0]

    result = task.timed(steps, task.sizes.steps)
    memory = jax.devices()[0].memory_stats() or {}
    return result | {"peak_bytes": memory.get("peak_bytes_in_use")}


def train(task: Task) -> Result:
    """Starts the real command, and reads its pace from its log once it is warm."""
    run, warm = task.own_folder / "run", task.sizes.warm_steps
    command = [
        *(sys.executable, "-m", "cosda_jax", "train"),
        *task.training_arguments(run, f"log_every={warm}"),
        f"--init={task.stored(task.network())}",
        f"--source=gta5:{task.frames(task.sizes.source)}",
        f"--target={task.frames(task.sizes.target) / 'images'}",
    ]

    def rows_after(moment: float, count: int) -> list[dict]:
        while process.poll() is None:
            rows = [row for row in read_rows(run / "metrics.jsonl") if row["time"] > moment]
            if len(rows) >= count:
                return rows
            time.sleep(0.1)
        raise RuntimeError(f"cosda train ended with status {process.returncode}")

    with subprocess.Popen(command) as process:
        try:
            rows_after(0, 1)
            task.wait_for_turn()
            rows = rows_after(time.time(), 5)
        finally:
            process.kill()
    each = np.diff([row["time"] for row in rows]) / warm
    return {"seconds": each.mean(), "samples": each.tolist()}


def evaluate(task: Task) -> Result:
    """Times the way from PNG files to a confusion matrix."""
    network = task.network()
    address = f"gta5:{task.frames(task.sizes.target)}"
    dataset = open_dataset(address, network.spec.classes, labels="required")
    segmenter = Segmenter(network.spec, network.network_arrays, dtype=task.job.dtype)

    def confusion() -> np.ndarray:
        return evaluate_network(segmenter, dataset, BadFiles(skip=False)).confusion[:, :-1]

    return task.timed(confusion, len(dataset))


def predict(task: Task) -> Result:
    """Times the command from loading the model to the last file, without Python's imports."""
    network, images = task.network(), task.scenes(task.sizes.images, task.sizes.image) / "images"
    options = f"--checkpoint={task.stored(network)}", f"--dtype={task.job.dtype}"
    outs = (task.own_folder / f"out{n}" for n in itertools.count())

    def command() -> np.ndarray:
        cosda("predict", images, f"--out={(out := next(outs))}", "--format=train-ids", *options)
        return class_counts(pngs(out)[:4], len(network.spec.classes))

    return task.timed(command, task.sizes.images)


def encode(task: Task) -> Result:
    """Times the way from tiles on the host to their tokens on the host."""
    network = task.network()
    encoder = Encoder(network.spec, backbone_part(network.network_arrays), task.job.dtype)
    tiles = list(task.tiles(network.spec))
    return task.timed(lambda: encoder.encode_all(tiles)[0][0, 0, :32], len(tiles))


def adapt(task: Task) -> Result:
    """Times a short run of the whole recipe, after one that compiled it. It has no peer."""
    network = task.network()
    encoder = Checkpoint.of_network(network.spec, network.network_arrays, trained_head=False)
    data = task.scene_arguments(*((4, (96, 96)) if task.tiny else (24, (448, 448))))
    options = *data, f"--init={task.stored(encoder)}", f"--config.steps={task.sizes.auto_steps}"
    runs = (task.own_folder / f"run{n}" for n in itertools.count())

    def command() -> list:
        cosda("adapt", *task.training_arguments(next(runs)), *options)
        return []

    return task.timed(command, 1)
