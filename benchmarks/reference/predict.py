"""`cosda predict --format train-ids` in PyTorch, for images of one size that fit in a window."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from PIL import Image

from cosda_jax.data.prefetch import DEFAULT_WORKERS


@torch.inference_mode()
def write_predictions(
    network: Any, spec: Any, images: Sequence[Path], out: Path, device: str, batch_size: int
) -> None:
    """Predicts in batches, while threads read and write. Loader processes would start slower."""
    size, (columns, rows) = Image.open(images[0]).size, spec.input_size
    width, height = (round(side * spec.scale) for side in size)

    def window(path: Path) -> np.ndarray:
        image = Image.open(path).convert("RGB").resize((width, height), Image.Resampling.BICUBIC)
        room = (0, rows - height), (0, columns - width), (0, 0)
        return np.pad(np.asarray(image), room, "symmetric")

    def write(path: Path, classes: np.ndarray) -> None:
        Image.fromarray(classes).save(out / path.name)

    out.mkdir()
    with ThreadPoolExecutor(DEFAULT_WORKERS) as readers, ThreadPoolExecutor(4) as writers:
        windows, written = readers.map(window, images), []
        for start in range(0, len(images), batch_size):
            paths = images[start : start + batch_size]
            batch = torch.from_numpy(np.stack([next(windows) for _ in paths])).to(device)
            logits = network(batch.permute(0, 3, 1, 2).float())[..., :height, :width]
            probabilities = F.interpolate(logits.float().softmax(1), size[::-1], mode="bilinear")
            classes = probabilities.max(1).indices.to(torch.uint8).cpu().numpy()
            written += [writers.submit(write, *pair) for pair in zip(paths, classes, strict=True)]
    for future in written:
        future.result()
