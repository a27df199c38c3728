"""What the benchmarks share: interleaved timing, memory accounting and reporting."""

import argparse
import dataclasses
import json
import os
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
import torch

from benchmarks import shapes, synthetic
from benchmarks.reference.networks import PAIRS
from cosda_jax.kernels.allocator import keep_freed_memory
from cosda_jax.settings import Settings
from cosda_jax.weights.store import Checkpoint

# JAX would otherwise take most of a GPU's memory before PyTorch has any.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
keep_freed_memory()  # as `cosda train` does; PyTorch shares the allocator

TORCH_DEVICE = "cuda" if jax.default_backend() == "gpu" else "cpu"
LAYOUTS = {"contiguous": torch.contiguous_format, "channels_last": torch.channels_last}
SHARED = Path(os.environ.get("COSDA_SHARED", "../shared"))

if TORCH_DEVICE == "cuda":
    if not torch.cuda.is_available():
        sys.exit("JAX has a GPU but this PyTorch does not. Install a CUDA build of torch.")
    # JAX tunes its kernels and uses TF32 by default, so PyTorch gets both too.
    torch.backends.cudnn.benchmark = True
    torch.set_float32_matmul_precision("high")


def argument_parser(description: str | None, repeats: int, config: bool = False) -> Any:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--json", type=Path, metavar="FILE")
    parser.add_argument("--repeats", type=int, default=repeats)
    if config:
        shapes.add_config_arguments(parser)
    return parser


def experiment(args: argparse.Namespace) -> tuple[Settings, Checkpoint]:
    """Returns the settings, and their network with seeded weights."""
    # The PyTorch reference has no changes of appearance or rare-class losses, so neither side does.
    plain = [f"augment.{key}=0" for key in ("color", "fourier", "blur")]
    plain += ["dice_weight=0", "balanced_weight=0"]
    settings = shapes.settings_of(args.config, [*plain, *args.set])
    spec = shapes.spec_and_batch(settings)[0]
    if (spec.backbone, spec.head) not in PAIRS:
        sys.exit(f"The PyTorch reference has only these backbones and heads: {list(PAIRS)}.")
    if spec.style == "torchvision" and settings.model.style == "auto":
        spec = dataclasses.replace(spec, style="caffe")  # as in the paper
    return settings, synthetic.random_network(spec)


def seconds(function: Callable[[], Any]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(function())
    if TORCH_DEVICE == "cuda":
        torch.cuda.synchronize()
    return time.perf_counter() - start


def interleaved(contenders: dict[str, Callable[[], Any]], repeats: int) -> dict[str, Any]:
    """Median times, with JAX held against the faster form of PyTorch in its own type.

    Contenders take turns, so that a slow spell of the machine hits all alike. A turn is two calls,
    because the first pays for taking over memory from the last contender, which training never
    does. Each contender keeps the lower of its two medians. After the first round only JAX and its
    best rival go on. A contender with "bfloat16" in its name is no rival, and is only shown.
    """
    turns: dict[str, list[list[float]]] = {name: [] for name in contenders}
    rivals = [name for name in contenders if name != "jax" and "bfloat16" not in name]
    for _ in range(repeats):
        for name, function in contenders.items():
            turns[name].append([seconds(function), seconds(function)])
            print(name, turns[name][-1], file=sys.stderr)
        rivals = sorted(rivals, key=lambda name: min(turns[name][0]))[:1]
        contenders = {name: contenders[name] for name in ("jax", *rivals)}
    figures = {f"{name}_seconds": np.median(t, axis=0).min() for name, t in turns.items()}
    for rival in rivals:
        figures["torch_seconds"] = figures[f"{rival}_seconds"]
        figures["ratio"] = figures["jax_seconds"] / figures["torch_seconds"]
    return figures | {"turns": turns}


def report(figures: dict[str, Any], path: Path | None) -> None:
    figures |= {
        "device": jax.devices()[0].device_kind,
        "cores": os.cpu_count(),
        "jax": jax.__version__,
        "torch": torch.__version__,
    }
    text = json.dumps(figures, indent=2)
    print(text)
    if path:
        path.write_text(text + "\n")
