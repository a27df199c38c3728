"""The whole training step beside the same step in PyTorch."""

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

from benchmarks import harness, shapes, synthetic
from benchmarks.reference.networks import load_network
from benchmarks.reference.teacher import Draws
from benchmarks.reference.trainer import Trainer
from cosda_jax import devices
from cosda_jax.data.feeding.batches import Batch
from cosda_jax.models.spec import NetworkSpec
from cosda_jax.settings import Settings
from cosda_jax.step.algorithm import jit_step
from cosda_jax.step.program import seed_key
from cosda_jax.step.state import abstract_state
from cosda_jax.weights.export import reference_tensors


def random_draws(batch: Batch, settings: Settings, classes: int) -> Draws:
    rng, (count, *sides) = np.random.default_rng(0), batch.source_labels.shape
    tokens = count, *(int(1.1 * side // 14) for side in sides)
    return Draws(rng.random((count, classes)), rng.random(tokens) < settings.teacher.mask_share)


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
    settings, network = harness.experiment(args)
    spec, batch = network.spec, synthetic.random_batch(settings)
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

    first = synthetic.state_under_way(settings, network)
    state = jax.device_put(jax.tree.map(np.copy, first))

    def jax_step() -> Any:
        nonlocal state
        state, metrics = step(state, batch, seed_key(0))
        return state, metrics

    def torch_step(layout: Any, bfloat16: bool) -> Any:
        theirs = load_network(spec, reference_tensors(network), settings.model.dropout)
        trainer = Trainer(settings, theirs, len(spec.classes), harness.TORCH_DEVICE, layout)
        trainer.fill(first.dictionaries)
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
