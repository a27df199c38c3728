"""`cosda predict --format train-ids` for a student at scale 1, in ONNX Runtime or PyTorch.

It is a program of its own that imports nothing of ours, so that its start can be timed too.
"""

import argparse
import itertools
import math
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import numpy as np
from PIL import Image

Network = Callable[[np.ndarray], np.ndarray]  # from uint8 [N, H, W, 3] to logits [N, C, H, W]
OVERLAP, BATCH_PIXELS, CORES = 48, 2**18, len(os.sched_getaffinity(0))
Image.MAX_IMAGE_PIXELS = None


def in_onnx_runtime(file: Path) -> Network:
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = CORES
    session = onnxruntime.InferenceSession(file, options)
    return lambda batch: np.moveaxis(session.run(None, {"images": batch})[0], 3, 1)


def in_pytorch(file: Path, is_bfloat16: bool) -> Network:
    import safetensors.torch
    import torch

    from benchmarks.reference.slim import SlimResNet

    tensors = safetensors.torch.load_file(file)
    spec = SimpleNamespace(width=64, style="torchvision", classes=tensors["slim.coarse.bias"])
    network = SlimResNet(spec)
    network.load_state_dict(tensors)
    network.eval().to(memory_format=torch.channels_last)

    @torch.inference_mode()
    def logits(batch: np.ndarray) -> np.ndarray:
        with torch.autocast("cpu", enabled=is_bfloat16):
            return network(torch.from_numpy(batch).permute(0, 3, 1, 2).float())[0].numpy()

    return logits


def corners(shape: tuple[int, ...], side: int) -> list[tuple[int, ...]]:
    def starts(length: int) -> list[int]:
        steps = math.ceil((length - side) / max(side - OVERLAP, 2 * side / 3))
        return [index * (length - side) // max(steps, 1) for index in range(steps + 1)]

    return list(itertools.product(*map(starts, shape[:2])))


def in_batches(network: Network, windows: Iterator[np.ndarray], side: int) -> Iterator[np.ndarray]:
    while batch := list(itertools.islice(windows, max(BATCH_PIXELS // side**2, 1))):
        yield from network(np.stack(batch))


def blended(answers: Iterator[np.ndarray], shape: tuple[int, ...], side: int) -> np.ndarray:
    """Returns scores [C, H, W] whose highest is the class. A lone window needs no softmax."""
    if len(places := corners(shape, side)) == 1:
        return next(answers)
    tent = np.minimum(np.arange(side, 0, -1), np.arange(1, side + 1)).astype(np.float32)
    weights, total = np.outer(tent, tent), np.empty(0)
    for (top, left), logits in zip(places, answers, strict=False):
        total = total if total.size else np.zeros((len(logits), *shape[:2]), np.float32)
        shares = np.ascontiguousarray(logits)
        shares = np.exp(shares - shares.max(0))
        total[:, top : top + side, left : left + side] += shares * (weights / shares.sum(0))
    return total


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("weights", "images", "out"):
        parser.add_argument(name, type=Path)
    parser.add_argument("side", type=int, help="of a window, which no image is smaller than")
    parser.add_argument("--bfloat16", action="store_true")
    args = parser.parse_args()
    is_onnx, side = args.weights.suffix == ".onnx", args.side
    network = in_onnx_runtime(args.weights) if is_onnx else in_pytorch(args.weights, args.bfloat16)

    def write(path: Path, scores: np.ndarray) -> None:
        classes = np.empty(scores.shape[1:], np.uint8)
        for top in range(0, len(classes), side):
            classes[top : top + side] = scores[:, top : top + side].argmax(0)
        Image.fromarray(classes).save(args.out / f"{path.stem}.png")

    args.out.mkdir()
    paths = sorted(args.images.iterdir())
    with ThreadPoolExecutor(2) as readers, ThreadPoolExecutor(2) as writers:
        read = readers.map(lambda path: np.asarray(Image.open(path).convert("RGB")), paths)
        images, again = itertools.tee(read)
        windows = (
            image[top : top + side, left : left + side]
            for image in images
            for top, left in corners(image.shape, side)
        )
        answers = in_batches(network, windows, side)
        written = [
            writers.submit(write, path, blended(answers, image.shape, side))
            for path, image in zip(paths, again, strict=True)
        ]
    for future in written:
        future.result()


if __name__ == "__main__":
    main()
