"""PyTorch's side of each timed row, set up as a careful user would."""

import itertools
import time
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from benchmarks import synthetic
from benchmarks.gpu_check.scheduler import Result
from benchmarks.gpu_check.task import Task, class_counts, pngs
from benchmarks.reference.auto import AutoNetwork
from benchmarks.reference.loading import Pairs, loader
from benchmarks.reference.networks import load_network
from benchmarks.reference.predict import write_predictions
from benchmarks.reference.trainer import Trainer
from cosda_jax.data.feeding.batches import Batch
from cosda_jax.data.prefetch import DEFAULT_WORKERS
from cosda_jax.inference.batching import inputs_per_device
from cosda_jax.weights.export import export, reference_tensors

# JAX tunes its kernels and uses TF32 by default, so PyTorch gets both too.
torch.backends.cudnn.benchmark = True
torch.set_float32_matmul_precision("high")
torch._dynamo.config.recompile_limit = 64  # one class of block has many shapes


def step(task: Task) -> Result:
    trainer = _trainer(task)
    arrays = synthetic.random_batch(task.settings())
    batch = Batch(*(None if x is None else torch.tensor(x, device=task.device) for x in arrays))

    def steps() -> float:
        losses = [trainer.step(batch, _is_bfloat16(task)) for _ in range(task.sizes.steps)]
        return losses[0]["source_loss"].item()  # which waits for all the steps

    result = task.timed(steps, task.sizes.steps)
    peak = torch.cuda.max_memory_allocated() if task.device == "cuda" else None
    return result | {"peak_bytes": peak}


def train(task: Task) -> Result:
    trainer, data, warm = _trainer(task), task.settings().data, task.sizes.warm_steps

    def endless(size: tuple[int, int], resized: tuple[int, ...], labels: bool) -> Iterator[Any]:
        pairs = Pairs(_frames(task, size, labels), resized, resize_label=True)
        order = torch.utils.data.RandomSampler(pairs, num_samples=10_000)
        return iter(loader(pairs, max(DEFAULT_WORKERS // 2, 1), task.device, sampler=order))

    source = endless(task.sizes.source, data.source_size, labels=True)
    target = endless(task.sizes.target, data.target_size, labels=False)

    def seconds_a_step() -> float:
        start = time.perf_counter()
        for _ in range(warm):
            losses = trainer.step(Batch(*next(source), *next(target)), _is_bfloat16(task))
        losses["source_loss"].item()
        return (time.perf_counter() - start) / warm

    seconds_a_step()
    task.wait_for_turn()
    each = [seconds_a_step() for _ in range(4)]
    return {"seconds": np.mean(each), "samples": each}


def evaluate(task: Task) -> Result:
    checkpoint = task.network()
    size, classes = checkpoint.spec.input_size, len(checkpoint.spec.classes)
    network = _prepared(task, load_network(checkpoint.spec, reference_tensors(checkpoint))).eval()
    pairs, together = Pairs(_frames(task, task.sizes.target, True), size), _batch_size(task, size)
    options = {"batch_size": together, "persistent_workers": True}
    batches = loader(pairs, DEFAULT_WORKERS, task.device, **options)

    @torch.inference_mode()
    def confusion() -> np.ndarray:
        counts: Any = 0
        for images, labels in batches:
            with _autocast(task):
                scores = network(_on_device(task, images), upsample=False)[1]
            logits = F.interpolate(scores, labels.shape[1:], mode="bilinear", align_corners=True)
            cells = classes * labels.to(task.device, non_blocking=True).long() + logits.max(1)[1]
            counts += cells.flatten().bincount(minlength=256 * classes)
        return counts[: classes**2].cpu().numpy()  # void lies beyond

    return task.timed(confusion, len(pairs))


def predict(task: Task) -> Result:
    checkpoint, weights = task.network(), task.own_folder / "model.safetensors"
    export(checkpoint, weights)
    images = pngs(task.scenes(task.sizes.images, task.sizes.image) / "images")
    outs = (task.own_folder / f"out{n}" for n in itertools.count())
    spec, together = checkpoint.spec, _batch_size(task, checkpoint.spec.input_size)

    def command() -> np.ndarray:
        network, out = _prepared(task, AutoNetwork.load(spec, weights)).eval(), next(outs)
        with _autocast(task):
            write_predictions(network, spec, images, out, task.device, together)
        return class_counts(pngs(out)[:4], len(spec.classes))

    return task.timed(command, len(images))


def encode(task: Task) -> Result:
    checkpoint, weights = task.network(), task.own_folder / "model.safetensors"
    export(checkpoint, weights)
    network = _prepared(task, AutoNetwork.load(checkpoint.spec, weights)).eval()
    tiles = torch.from_numpy(task.tiles(checkpoint.spec))
    batches = tiles.split(_batch_size(task, checkpoint.spec.input_size))

    @torch.inference_mode()
    def tokens() -> np.ndarray:
        with _autocast(task):
            maps = (network.tokens(_on_device(task, batch)).half() for batch in batches)
            on_host = [own.to("cpu", non_blocking=True) for own in maps]
        if task.device == "cuda":
            torch.cuda.synchronize()
        return on_host[0][0, :32, 0, 0].numpy()

    return task.timed(tokens, len(tiles))


def _trainer(task: Task) -> Trainer:
    settings, checkpoint = task.settings(), task.network()
    spec, tensors = checkpoint.spec, reference_tensors(checkpoint)
    network = _prepared(task, load_network(spec, tensors, settings.model.dropout))
    trainer = Trainer(settings, network, len(spec.classes), task.device, torch.channels_last)
    trainer.fill(synthetic.state_under_way(settings, checkpoint).dictionaries)
    return trainer


def _prepared(task: Task, network: Any) -> Any:
    """Moves a network to the device and, for the compiling side, compiles it.

    A network of repeated blocks is compiled block by block, which takes a fraction of the time.
    """
    network = network.to(task.device, memory_format=torch.channels_last)
    if task.job.side == "compile":
        blocks: list[nn.Module] = [m for m in network.modules() if type(m).__name__ == "Block"]
        for module in blocks or [network]:
            # At the tiny size the graphs are captured, but no kernels are generated.
            module.compile(dynamic=False, backend="eager" if task.tiny else "inductor")
    return network


def _frames(task: Task, size: tuple[int, int], labels: bool) -> list[tuple[Any, Any]]:
    folder = task.frames(size)
    images = pngs(folder / "images")
    return [(path, folder / "labels" / path.name if labels else None) for path in images]


def _batch_size(task: Task, size: tuple[int, ...]) -> int:
    """Returns as many inputs as we put in a batch."""
    return inputs_per_device(size, task.device)


def _on_device(task: Task, images: Tensor) -> Tensor:
    return images.to(task.device, non_blocking=True).permute(0, 3, 1, 2).float()


def _is_bfloat16(task: Task) -> bool:
    return task.job.dtype == "bfloat16"


def _autocast(task: Task) -> Any:
    return torch.autocast(task.device, torch.bfloat16, _is_bfloat16(task))
