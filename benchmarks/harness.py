"""What the benchmarks share: interleaved timing, memory accounting and reporting."""

import argparse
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

from cosda_jax.config import load_config, resolve, with_overrides
from cosda_jax.data.classes import CITYSCAPES
from cosda_jax.models import networks
from cosda_jax.models.spec import NetworkSpec
from cosda_jax.run.start import network_spec
from cosda_jax.settings import Settings
from cosda_jax.weights.export import reference_tensors
from cosda_jax.weights.store import Checkpoint

# JAX would otherwise take most of a GPU's memory before PyTorch has any.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")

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
        parser.add_argument("--config", default="gta5_deeplab", metavar="NAME")
        parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    return parser


def experiment(args: argparse.Namespace) -> tuple[Settings, NetworkSpec, dict, dict]:
    """Settings, the network, and the same random weights under our names and under torch's."""
    overrides = {"model.style": "caffe"} | dict(item.split("=", 1) for item in args.set)
    settings = resolve(with_overrides(load_config(args.config), overrides))
    if settings.model.network == "lite0" or settings.teacher.enabled:
        sys.exit("The PyTorch reference covers the paper's networks and losses only.")
    spec = network_spec(settings, CITYSCAPES, settings.data.target_size)
    arrays = networks.initial_arrays(networks.Network(spec), seed=0)
    tensors = reference_tensors(Checkpoint.of_network(spec, arrays, trained_head=True))
    return settings, spec, arrays, tensors


def seconds(function: Callable[[], Any]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(function())
    if TORCH_DEVICE == "cuda":
        torch.cuda.synchronize()
    return time.perf_counter() - start


def interleaved(contenders: dict[str, Callable[[], Any]], repeats: int) -> dict[str, Any]:
    """Median times, with JAX held against the faster float32 form of PyTorch.

    Contenders take turns, so that a slow spell of the machine hits all alike. A turn is two calls,
    because the first pays for taking over memory from the last contender, which training never
    does. Each contender keeps the lower of its two medians. After the first round only JAX and its
    best rival go on.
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


def peak_bytes(compiled: Any) -> int:
    memory = compiled.memory_analysis()
    held = memory.argument_size_in_bytes + memory.output_size_in_bytes + memory.temp_size_in_bytes
    return held - memory.alias_size_in_bytes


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
