"""Compile a step for an A100 without one, and count what the program holds.

These are a compiler's plans, not measurements: nothing runs, and cuDNN's workspace is left out.
"""

import argparse
import contextlib
import json
import math
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from unittest import mock

os.environ["JAX_PLATFORMS"] = "cpu"
os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "2")
sys.path.insert(0, str(Path(__file__).parents[1]))

import jax
import numpy as np

from benchmarks import hlo, shapes
from cosda_jax import devices
from cosda_jax.encoded.encoder import jit_encode, prepared
from cosda_jax.errors import CosdaError
from cosda_jax.inference import deciding, segmenter
from cosda_jax.kernels import attention
from cosda_jax.models import networks
from cosda_jax.models.spec import NetworkSpec
from cosda_jax.scoring import scores
from cosda_jax.settings import Settings
from cosda_jax.step.algorithm import jit_step
from cosda_jax.step.decoder import initial_decoder_state, jit_decoder_step
from cosda_jax.step.program import seed_key
from cosda_jax.step.state import abstract_state

_A100 = {
    "threads_per_block_limit": 1024,
    "threads_per_warp": 32,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 163 * 2**10,
    "shared_memory_per_core": 164 * 2**10,
    "threads_per_core_limit": 2048,
    "core_count": 108,
    "fpus_per_core": 64,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "memory_bandwidth": 1_555_200_000_000,
    "l2_cache_size": 40 * 2**20,
    "clock_rate_ghz": 1.41,
    "device_memory_size": 42_331_013_120,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "cuda_compute_capability": "{ major: 8 }",
}
_OPTIONS = {"xla_gpu_autotune_level": 0}  # autotuning would run kernels


def a100_mesh(count: int = 1) -> jax.sharding.Mesh:
    jax.devices()  # registers the plugin
    factory: Any = jax._src.xla_bridge._topology_factories.get("cuda")  # type: ignore[attr-defined]
    if factory is None:
        raise CosdaError('XLA\'s GPU compiler is missing. Run pip install ".[gpu-program]".')
    device = " ".join(f"{key}: {value}" for key, value in _A100.items())
    target = (
        f'gpu_device_info {{ {device} }} platform_name: "CUDA" device_description_str: "A100" '
        "dnn_version_info { major: 9 minor: 8 }"
    )
    topology = factory("", target_config=target, topology=f"1x1x{count}")
    return devices.batch_mesh(topology._make_compile_only_devices())


@contextlib.contextmanager
def cudnn_attention() -> Iterator[None]:
    """Trace as if the start-up check of fused attention had passed."""
    version = "jax._src.cudnn.fused_attention_stablehlo.check_cudnn_version"
    with (
        mock.patch.object(attention, "_has_card", return_value=True),
        mock.patch.object(attention, "_passes_trial", return_value=True),
        mock.patch(version, return_value=90800),
    ):
        yield


def compile_for(mesh: jax.sharding.Mesh, function: Any, *arguments: Any) -> Any:
    """Of a jitted function whose arguments all lie on every device."""

    def placed(x: Any) -> Any:
        if not hasattr(x, "shape"):
            return x
        return jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=devices.replicated(mesh))

    return compile_lowered(function.lower(*jax.tree.map(placed, arguments)))


def compile_lowered(lowered: Any) -> Any:
    return lowered.compile(_OPTIONS)


def compile_step(settings: Settings, spec: NetworkSpec, batch: Any, count: int = 1) -> Any:
    arguments = abstract_state(settings, spec), batch, seed_key(0)
    return compile_lowered(jit_step(settings, spec, a100_mesh(count)).lower(*arguments))


def compile_auto_step(settings: Settings, spec: NetworkSpec, count: int = 1) -> Any:
    head = networks.initial_arrays(networks.Network(spec), 0, "head.")
    state, crops = initial_decoder_state(settings, spec, head), shapes.auto_crops(settings, spec)
    step = jit_decoder_step(settings, spec, a100_mesh(count), settings.cosine.weight > 0)
    return compile_lowered(step.lower(state, crops, seed_key(0), np.float32(1)))


def compile_encoder(settings: Settings, spec: NetworkSpec) -> Any:
    """The auto recipe's pass over one tile."""
    arrays = networks.backbone_part(networks.arrays_of(networks.Network(spec)))
    arrays = jax.eval_shape(lambda own: prepared(own, settings.model.dtype), arrays)
    encode = jit_encode(spec, settings.model.dtype, "gpu")
    return compile_for(a100_mesh(), encode, arrays, shapes.pixels(1, *spec.input_size[::-1], 3))


def compile_evaluation(spec: NetworkSpec) -> Any:
    """Everything from pixels to a confusion matrix; returns the network's part."""
    mesh, arrays = a100_mesh(), networks.arrays_of(networks.Network(spec))
    images, chunk = shapes.pixels(1, *spec.input_size[::-1], 3), shapes.pixels(scores.CHUNK)
    compile_for(mesh, scores.count_chunk, chunk, chunk, len(spec.classes))
    network, places = segmenter.jit_network(spec, False, "gpu"), np.zeros((3, 1024), np.float32)
    planes, options = network.eval_shape(arrays, images), (False, not spec.scale, True)
    compile_for(mesh, deciding.tile_classes, planes, places, places, *options)
    return compile_for(mesh, network, arrays, images)


def figures_of(compiled: Any) -> dict[str, Any]:
    return {"peak_gib": round(shapes.peak_bytes(compiled) / 2**30, 2)} | hlo.count(
        compiled.as_text()
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    shapes.add_config_arguments(parser)
    parser.add_argument("--devices", type=int, default=1, metavar="N")
    parser.add_argument("--evaluation", action="store_true", help="instead of the training step")
    parser.add_argument("--plain-attention", action="store_true", help="as without cuDNN's")
    parser.add_argument("--hlo", type=Path, metavar="FILE", help="write the optimised program")
    parser.add_argument("--json", type=Path, metavar="FILE")
    args = parser.parse_args()
    settings = shapes.settings_of(args.config, args.set)
    if args.devices < 1 or math.remainder(settings.batch_size, args.devices):
        raise CosdaError("--devices must divide the batch. Add --set batch_size=N.")
    spec, batch = shapes.spec_and_batch(settings)
    more = {}
    with contextlib.nullcontext() if args.plain_attention else cudnn_attention():
        if args.evaluation:
            compiled = compile_evaluation(spec)
        elif settings.recipe == "auto":
            compiled = compile_auto_step(settings, spec, args.devices)
            more = {"encoder": figures_of(compile_encoder(settings, spec))}
        else:
            compiled = compile_step(settings, spec, batch, args.devices)
    if args.hlo:
        args.hlo.write_text(compiled.as_text())
    text = json.dumps({"config": [args.config, *args.set]} | figures_of(compiled) | more, indent=2)
    print(text)
    if args.json:
        args.json.write_text(text + "\n")


if __name__ == "__main__":
    try:
        main()
    except (CosdaError, OSError) as error:
        sys.exit(f"Error: {error}")
