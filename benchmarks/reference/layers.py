"""What the PyTorch networks share. Inputs are RGB from 0 to 255."""

from typing import Any

import torch
from torch import Tensor, nn

# Logits at the input's size, logits before aligned-corner upsampling, and feature maps.
Outputs = tuple[Tensor, Tensor, dict[str, Tensor]]


def preprocess(images: Tensor, style: str) -> Tensor:
    def per_channel(*values: float) -> Tensor:
        # Filled on the device, since a copy from the host would wait for all queued work.
        return torch.stack([images.new_full((1, 1), value) for value in values])

    if style == "caffe":
        return images.flip(1) - per_channel(104.00698793, 116.66876762, 122.67891434)
    if style == "tensorflow":
        return (images - 127) / 128
    return (images / 255 - per_channel(0.485, 0.456, 0.406)) / per_channel(0.229, 0.224, 0.225)


def holding(**parts: Any) -> Any:
    """A module that only gives its parts their names."""
    module = nn.Module()
    for name, part in parts.items():
        setattr(module, name, part)
    return module


class ChannelNorm(nn.LayerNorm):
    def __init__(self, channels: int) -> None:
        super().__init__(channels, 1e-6)

    def forward(self, x: Tensor) -> Tensor:
        return super().forward(x.permute(0, 2, 3, 1)).permute(0, 3, 1, 2)
