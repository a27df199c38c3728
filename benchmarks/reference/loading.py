"""Reading GTA5 or Cityscapes pairs the usual way: Pillow inside a torch Dataset."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from PIL import Image

from cosda_jax.classes import LABEL_IDS

_TRAIN_IDS = np.full(256, 255, np.uint8)
_TRAIN_IDS[list(LABEL_IDS)] = range(len(LABEL_IDS))


class Pairs(torch.utils.data.Dataset):
    """Reads the paths of an image and its label, which may be None."""

    def __init__(self, paths: Sequence[Any], size: Any, resize_label: bool = False) -> None:
        self.paths, self.size, self.resize_label = paths, size, resize_label

    def __len__(self) -> int:
        return len(self.paths)

    def __getitem__(self, index: int) -> tuple[np.ndarray, ...]:
        image_path, label_path = self.paths[index]
        image = Image.open(image_path).convert("RGB").resize(self.size, Image.Resampling.BICUBIC)
        if label_path is None:
            return (np.array(image),)
        label: Any = Image.open(label_path)
        if self.resize_label:
            label = label.resize(self.size, Image.Resampling.NEAREST)
        return np.array(image), _TRAIN_IDS[np.asarray(label)]


def loader(dataset: Any, workers: int, device: str, **options: Any) -> Any:
    """Returns a DataLoader with worker processes and, for a GPU, pinned memory."""
    options |= {"pin_memory": device == "cuda", "multiprocessing_context": "fork"}
    return torch.utils.data.DataLoader(dataset, num_workers=workers, **options)
