"""`cosda predict --format train-ids` as a plain PyTorch loop, one window at a time.

It reads what `cosda export` writes, and does not import JAX.
"""

import argparse
import itertools
import json
import math
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
import safetensors.torch
import torch
import torch.nn.functional as F
from PIL import Image

from benchmarks.reference.auto import AutoNetwork


def starts(length: int, window: int) -> list[int]:
    steps = math.ceil(3 * (length - window) / (2 * window))
    return [0, *(index * (length - window) // steps for index in range(1, steps + 1))]


@torch.inference_mode()
def predict(network: Any, spec: Any, image: Image.Image, device: str) -> np.ndarray:
    width, height = (max(round(side * spec.scale), 1) for side in image.size)
    pixels = np.array(image.resize((width, height), Image.Resampling.BICUBIC))
    columns, rows = spec.input_size
    room = (0, max(rows - height, 0)), (0, max(columns - width, 0)), (0, 0)
    seen = torch.from_numpy(np.pad(pixels, room, "symmetric")).to(device).permute(2, 0, 1).float()
    ramps = (torch.arange(1, side + 1, device=device) for side in (rows, columns))
    tent = torch.outer(*(torch.minimum(ramp, ramp.flip(0)) for ramp in ramps))
    total = torch.zeros((len(spec.classes), *seen.shape[1:]), device=device)
    for top, left in itertools.product(*map(starts, seen.shape[1:], (rows, columns))):
        place = np.s_[:, top : top + rows, left : left + columns]
        total[place] += tent * network(seen[place][None])[0].float().softmax(0)
    mean = (total / total.sum(0))[None, :, :height, :width]
    classes = F.interpolate(mean, image.size[::-1], mode="bilinear")[0].max(0).indices
    return classes.to(torch.uint8).cpu().numpy()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("images", type=Path, nargs="+")
    parser.add_argument("--weights", type=Path, required=True)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--dtype", choices=("float32", "bfloat16"), default="float32")
    args = parser.parse_args()
    if args.device == "cuda":  # as JAX does by default
        torch.backends.cudnn.benchmark = True
        torch.set_float32_matmul_precision("high")
    with safetensors.safe_open(args.weights, "pt") as file:
        spec = SimpleNamespace(**json.loads(file.metadata()["cosda_jax"]))
    network = AutoNetwork(spec, safetensors.torch.load_file(args.weights)).to(args.device).eval()
    args.out.mkdir(exist_ok=True)
    with torch.autocast(args.device, torch.bfloat16, args.dtype == "bfloat16"):
        for path in args.images:
            classes = predict(network, spec, Image.open(path).convert("RGB"), args.device)
            Image.fromarray(classes).save(args.out / f"{path.stem}.png")


if __name__ == "__main__":
    main()
