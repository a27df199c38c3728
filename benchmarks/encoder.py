"""ViT-S's forward pass beside Hugging Face's, in PyTorch and in ONNX Runtime, on a CPU.

With --bfloat16, it is ours in bfloat16 beside ours in float32, by the process's CPU time.
"""

import functools
import io
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
import onnxruntime
import torch
import transformers
from numpy.linalg import norm

sys.path.insert(0, str(Path(__file__).parents[1]))

from benchmarks import harness
from cosda_jax.encoded.encoder import jit_encode, prepared
from cosda_jax.kernels.precision import has_fast_bfloat16
from cosda_jax.models import networks
from cosda_jax.models.spec import NetworkSpec

_WIDTH, _DEPTH, _HEADS, _PATCH = 384, 12, 6, 14
_SPEC = NetworkSpec("dinov2", "light", "huggingface", blocks=(_DEPTH,), width=_WIDTH)
_BATCHES = (4, 224), (1, 518)  # images, and their side


class Tokens(torch.nn.Module):
    def __init__(self) -> None:
        super().__init__()
        sizes = {"hidden_size": _WIDTH, "num_attention_heads": _HEADS, "image_size": 518}
        self.model = transformers.Dinov2Model(transformers.Dinov2Config(**sizes)).eval()

    def forward(self, images: torch.Tensor) -> torch.Tensor:
        return self.model(images).last_hidden_state


def in_onnx_runtime(model: Tokens, images: torch.Tensor) -> Callable[[], Any]:
    file, options = io.BytesIO(), onnxruntime.SessionOptions()
    torch.onnx.export(model, (images,), dynamo=True, verbose=False).save(file)
    options.intra_op_num_threads = torch.get_num_threads()
    options.add_session_config_entry("session.intra_op.allow_spinning", "0")  # others are next
    session = onnxruntime.InferenceSession(file.getvalue(), options)
    return lambda: session.run(None, {"images": images.numpy()})


def products_alone(count: int, tokens: int) -> Callable[[], Any]:
    """Every block's six matrix products in XLA, with nothing between them."""
    rows, heads, head = count * tokens, count * _HEADS, _WIDTH // _HEADS
    layers = (1, 3), (1, 1), (1, 4), (4, 1)
    pairs: list[Any] = [((rows, i * _WIDTH), (i * _WIDTH, o * _WIDTH)) for i, o in layers]
    pairs += [((heads, tokens, head), (heads, head, tokens))]
    pairs += [((heads, tokens, tokens), (heads, tokens, head))]
    operands = jax.device_put([[np.ones(shape, np.float32) for shape in pair] for pair in pairs])
    product = jax.jit(jax.numpy.matmul)

    def run() -> None:
        for pair in operands * _DEPTH:
            product(*pair).block_until_ready()

    return run


def encoder_in(dtype: str, arrays: Any) -> Callable[[np.ndarray], Any]:
    return functools.partial(jit_encode(_SPEC, dtype, "cpu"), prepared(arrays, dtype))


def bfloat16_shares(arrays: Any, repeats: int) -> dict[str, Any]:
    """Time both types in alternating turns, and give the median ratio of neighbouring turns."""
    figures: dict[str, Any] = {"has_fast_bfloat16": has_fast_bfloat16()}
    encoders = [encoder_in(dtype, arrays) for dtype in ("float32", "bfloat16")]
    for count, side in (1, 224), *_BATCHES:
        pixels = np.random.default_rng(0).integers(0, 256, (count, side, side, 3), np.uint8)
        times, tokens = np.zeros((1 + repeats, 2)), {}
        for turn, index in np.ndindex(times.shape):  # the first turn compiles
            start = time.process_time()
            tokens[index] = np.asarray(encoders[index](pixels))
            times[turn, index] = time.process_time() - start
        figures[f"{count} x {side}"] = {
            "float32_cpu_seconds": np.median(times[1:, 0]),
            "bfloat16": round(np.median(times[1:, 1] / times[1:, 0]), 3),
            "relative_error": float(norm(tokens[1] - tokens[0]) / norm(tokens[0])),
        }
    return figures


def main() -> None:
    parser = harness.argument_parser(__doc__, repeats=9)
    parser.add_argument("--bfloat16", action="store_true")
    args = parser.parse_args()
    arrays = jax.device_put(networks.initial_arrays(networks.Network(_SPEC), 0, "backbone."))
    if args.bfloat16:
        return harness.report(bfloat16_shares(arrays, args.repeats), args.json)
    encode, model = encoder_in("float32", arrays), Tokens().requires_grad_(False)
    figures: dict[str, Any] = {}
    for count, side in _BATCHES:
        pixels = np.random.default_rng(0).integers(0, 256, (count, side, side, 3), np.uint8)
        images = torch.tensor(pixels).permute(0, 3, 1, 2).contiguous() / 255
        contenders: dict[str, Callable[[], Any]] = {
            "torch": functools.partial(model, images),
            "jax": functools.partial(encode, pixels),
            "onnx_runtime": in_onnx_runtime(model, images),
            "products_alone": products_alone(count, 1 + (side // _PATCH) ** 2),
        }
        times: dict[str, list[float]] = {name: [] for name in contenders}
        for _ in range(args.repeats):
            for name, function in contenders.items():
                harness.seconds(function)  # takes over memory from the last contender
                times[name].append(harness.seconds(function))
        base = np.median(times["torch"])
        ratios = {name: round(np.median(own) / base, 2) for name, own in times.items()}
        figures[f"{count} x {side}"] = {"torch_seconds": base} | ratios
    harness.report(figures, args.json)


if __name__ == "__main__":
    main()
