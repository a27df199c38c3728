"""The auto recipe's network in PyTorch: DINOv2 under the light decoder, for prediction."""

from pathlib import Path
from typing import Any

import torch
import torch.nn.functional as F
from safetensors.torch import load_file
from torch import Tensor, nn

from benchmarks.reference.layers import ChannelNorm
from benchmarks.reference.transformer import DINOv2


class LightDecoder(nn.Module):
    def __init__(self, channels: int, classes: int) -> None:
        super().__init__()
        self.token_mean, self.token_deviation = (nn.Buffer(torch.ones(channels)) for _ in range(2))
        self.reduce, self.context = nn.Conv2d(channels, 96, 1), nn.Conv2d(96, 96, 3, padding=1)
        self.norm, self.coarse = ChannelNorm(96), nn.Conv2d(96, classes, 1)
        self.half_stem, self.quarter_stem = nn.Conv2d(4, 16, 4, 2, 1), nn.Conv2d(16, 32, 2, 2)
        self.to_quarter, self.quarter = nn.Conv2d(96, 128, 1), nn.Conv2d(32, 32, 3, padding=1)
        self.to_half, self.half_conv = nn.Conv2d(32, 64, 1), nn.Conv2d(16, 16, 3, padding=1)
        self.detail = nn.Conv2d(16, 4 * classes, 1)

    def forward(self, tokens: Tensor, images: Tensor) -> Tensor:
        centred = images - images.mean((2, 3), keepdim=True)
        pixels = centred / (centred.square().mean((1, 2, 3), keepdim=True) + 25).sqrt()
        tokens, pixels = in_pairs(tokens, 1), in_pairs(pixels, 14)
        x = (tokens - self.token_mean[:, None, None]) / self.token_deviation[:, None, None]
        x = self.reduce(x).relu_()
        features = self.norm(x + self.context(x).relu_())

        half = self.half_stem(torch.cat([pixels, local_contrast(pixels)], 1)).relu_()
        x = self.quarter_stem(half)
        x = (x + resized(unfolded(self.to_quarter(features)), x)).relu_()
        x = (half + unfolded(self.to_half(x + self.quarter(x).relu_()))).relu_()
        detail = unfolded(self.detail(x + self.half_conv(x).relu_()))
        logits = resized(self.coarse(features), detail) + detail
        return logits[..., : images.shape[2], : images.shape[3]]


class AutoNetwork(DINOv2):
    """Images are whole patches high and wide."""

    def __init__(self, spec: Any) -> None:
        super().__init__(spec)
        self.light = LightDecoder(2 * spec.width, len(spec.classes))

    @classmethod
    def load(cls, spec: Any, exported: Path) -> "AutoNetwork":
        with torch.device("meta"):  # which spares drawing initial weights
            network = cls(spec)
        # `half` is a method of every module.
        tensors = {n.replace(".half.", ".half_conv."): t for n, t in load_file(exported).items()}
        network.load_state_dict(tensors, assign=True)
        return network

    def tokens(self, images: Tensor) -> Tensor:
        depth = -(-2 * len(self.blocks) // 3)
        middle = self.blocks[:depth](self.embed(images))
        depths = middle, self.blocks[depth:](middle)
        return torch.cat([self.as_map(x, images.shape[2] // 14) for x in depths], 1)

    def forward(self, images: Tensor) -> Tensor:
        return self.light(self.tokens(images), images)


def in_pairs(x: Tensor, patch: int) -> Tensor:
    for axis in (2, 3):
        if x.shape[axis] % (2 * patch):
            x = torch.cat([x, x.narrow(axis, -patch, patch).flip(axis)], axis)
    return x


def local_contrast(pixels: Tensor) -> Tensor:
    def bells(length: int) -> Tensor:
        places = torch.arange(length, device=pixels.device)
        distances = (places[:, None] - places) / 6
        return F.normalize(torch.exp(-0.5 * distances**2) * (distances.abs() < 2.8), p=1, dim=1)

    grey, (down, across) = pixels.mean(1, keepdim=True), map(bells, pixels.shape[2:])
    with torch.autocast(pixels.device.type, enabled=False):
        relief = grey - down @ grey @ across.T
        return relief / (down @ relief.square() @ across.T + 0.05**2).sqrt()


def unfolded(x: Tensor) -> Tensor:
    """As `pixel_shuffle`, but the 2x2 pixels are outermost in the channels."""
    return x.unflatten(1, (2, 2, -1)).permute(0, 3, 4, 1, 5, 2).flatten(4).flatten(2, 3)


def resized(x: Tensor, like: Tensor) -> Tensor:
    return F.interpolate(x, like.shape[2:], mode="bilinear")
