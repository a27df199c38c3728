"""Reading GTA5 or Cityscapes pairs the usual way: Pillow inside a torch Dataset."""

from typing import Any

import numpy as np
import torch
from PIL import Image

from cosda_jax.classes import LABEL_IDS

_TRAIN_IDS = np.full(256, 255, np.uint8)
_TRAIN_IDS[list(LABEL_IDS)] = range(len(LABEL_IDS))


class Pairs(torch.utils.data.Dataset):
    """Only the list of files comes from our data set."""

    def __init__(self, dataset: Any, size: Any, resize_label: bool = False) -> None:
        self.samples, self.size, self.resize_label = dataset.samples, size, resize_label

    def __len__(self) -> int:
        return len(self.samples)

    def __getitem__(self, index: int) -> tuple[np.ndarray, ...]:
        _, image_path, label_path = self.samples[index]
        image = Image.open(image_path).convert("RGB").resize(self.size, Image.Resampling.BICUBIC)
        if label_path is None:
            return (np.array(image),)
        label: Any = Image.open(label_path)
        if self.resize_label:
            label = label.resize(self.size, Image.Resampling.NEAREST)
        return np.array(image), _TRAIN_IDS[np.asarray(label)]
