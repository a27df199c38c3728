"""The whole training step beside the same step in PyTorch."""

import dataclasses
import functools
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import jax
import numpy as np
import torch

sys.path.insert(0, str(Path(__file__).parents[1]))

from benchmarks import harness, shapes
from benchmarks.reference.networks import load_network
from benchmarks.reference.teacher import Draws
from benchmarks.reference.trainer import Trainer
from cosda_jax import FeatureDictionary, devices
from cosda_jax.data.feeding.batches import Batch
from cosda_jax.models.spec import NetworkSpec
from cosda_jax.settings import Settings
from cosda_jax.step.algorithm import jit_step
from cosda_jax.step.program import seed_key
from cosda_jax.step.state import abstract_state, initial_state


def random_batch(settings: Settings, classes: int) -> Batch:
    rng = np.random.default_rng(0)

    def filled(shape: Any) -> np.ndarray:
        high = 256 if shape.ndim == 4 else classes
        return rng.integers(0, high, shape.shape).astype(shape.dtype)

    return jax.tree.map(filled, shapes.spec_and_batch(settings)[1])


def random_draws(batch: Batch, settings: Settings, classes: int) -> Draws:
    rng, (count, *sides) = np.random.default_rng(0), batch.source_labels.shape
    tokens = count, *(int(1.1 * side // 14) for side in sides)
    return Draws(rng.random((count, classes)), rng.random(tokens) < settings.teacher.mask_share)


def full(dictionary: FeatureDictionary) -> FeatureDictionary:
    """As after a few thousand steps. An empty one would cost PyTorch nothing."""
    entries = np.random.default_rng(0).random(dictionary.entries.shape, np.float32)
    entries /= np.linalg.norm(entries, axis=-1, keepdims=True)
    filled: dict[str, Any] = {
        "entries": entries.astype(dictionary.entries.dtype),
        "valid": ~dictionary.valid,
    }
    return dataclasses.replace(dictionary, **filled)


def timed_compile(settings: Settings, spec: NetworkSpec, batch: Batch) -> tuple[Any, float]:
    """Tracing counts too, as it does for a user."""
    jax.clear_caches()
    start = time.perf_counter()
    step = jit_step(settings, spec, devices.batch_mesh(jax.devices()[:1]))
    compiled = step.lower(abstract_state(settings, spec), batch, seed_key(0)).compile()
    return compiled, time.perf_counter() - start


def main() -> None:
    parser = harness.argument_parser(__doc__, repeats=3, config=True)
    parser.add_argument("--compile-only", action="store_true", help="memory and compile time alone")
    parser.add_argument("--jax-only", action="store_true", help="leave PyTorch out")
    args = parser.parse_args()
    settings, spec, arrays, tensors = harness.experiment(args)
    batch = random_batch(settings, len(spec.classes))
    draws = random_draws(batch, settings, len(spec.classes))

    with tempfile.TemporaryDirectory() as cache:
        jax.config.update("jax_compilation_cache_dir", cache)
        _, cold = timed_compile(settings, spec, batch)
        step, cached = timed_compile(settings, spec, batch)
    figures = {
        "config": [args.config, *args.set],
        "compile_seconds": cold,
        "cached_compile_seconds": cached,
        "peak_bytes": shapes.peak_bytes(step),
    }
    if args.compile_only:
        return harness.report(figures, args.json)

    state = initial_state(settings, spec, arrays)
    dictionaries = {layer: full(empty) for layer, empty in state.dictionaries.items()}
    entries = {layer: torch.tensor(np.float32(d.entries)) for layer, d in dictionaries.items()}
    state = jax.device_put(dataclasses.replace(state, dictionaries=dictionaries))

    def jax_step() -> Any:
        nonlocal state
        state, metrics = step(state, batch, seed_key(0))
        return state, metrics

    def torch_step(layout: Any, bfloat16: bool) -> Any:
        network = load_network(spec, tensors, settings.model.dropout)
        trainer = Trainer(settings, network, len(spec.classes), harness.TORCH_DEVICE, layout)
        trainer.queues = {layer: list(e.to(harness.TORCH_DEVICE)) for layer, e in entries.items()}
        return functools.partial(trainer.step, batch, bfloat16, draws)

    contenders = {"jax": jax_step}
    if not args.jax_only:
        is_bfloat16 = settings.model.dtype == "bfloat16"
        for name, layout in harness.LAYOUTS.items():
            contenders[f"torch_{name}"] = torch_step(layout, is_bfloat16)
        if not is_bfloat16:
            contenders["torch_bfloat16"] = torch_step(torch.channels_last, bfloat16=True)
    harness.report(figures | harness.interleaved(contenders, args.repeats), args.json)


if __name__ == "__main__":
    main()
