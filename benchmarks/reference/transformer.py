"""DINOv2 under VFM-UDA's head in PyTorch, with their parameter names."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from benchmarks.reference.layers import ChannelNorm, Outputs, holding, preprocess


class Block(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.norm1, self.norm2 = nn.LayerNorm(width, 1e-6), nn.LayerNorm(width, 1e-6)
        self.attn = holding(qkv=nn.Linear(width, 3 * width), proj=nn.Linear(width, width))
        self.mlp = holding(fc1=nn.Linear(width, 4 * width), fc2=nn.Linear(4 * width, width))
        self.ls1, self.ls2 = (holding(gamma=nn.Parameter(torch.ones(width))) for _ in range(2))
        self.heads = max(width // 64, 1)

    def forward(self, x: Tensor) -> Tensor:
        qkv = self.attn.qkv(self.norm1(x)).unflatten(2, (3, self.heads, -1)).permute(2, 0, 3, 1, 4)
        mixed = F.scaled_dot_product_attention(*qkv.unbind()).transpose(1, 2).flatten(2)
        x = x + self.ls1.gamma * self.attn.proj(mixed)
        return x + self.ls2.gamma * self.mlp.fc2(F.gelu(self.mlp.fc1(self.norm2(x))))


class DINOv2(nn.Module):
    def __init__(self, spec: Any) -> None:
        super().__init__()
        width, self.grid = spec.width, spec.position_grid
        self.patch_embed = holding(proj=nn.Conv2d(3, width, 14, 14))
        self.cls_token = nn.Parameter(torch.zeros(1, 1, width))
        self.mask_token = nn.Parameter(torch.zeros(1, width))
        self.pos_embed = nn.Parameter(torch.zeros(1, 1 + self.grid**2, width))
        self.blocks = nn.Sequential(*(Block(width) for _ in range(spec.blocks[0])))
        self.norm = nn.LayerNorm(width, 1e-6)

    def embed(self, images: Tensor, masked: Tensor | None = None) -> Tensor:
        rows, columns = (side // 14 for side in images.shape[2:])
        x = self.patch_embed.proj(preprocess(images, "torchvision")).flatten(2).transpose(1, 2)
        if masked is not None:
            x = torch.where(masked.view(len(x), -1, 1), self.mask_token, x)
        grid = self.pos_embed[:, 1:].transpose(1, 2).unflatten(2, (self.grid, self.grid))
        if (rows, columns) != grid.shape[2:]:
            factors = [(count + 0.1) / self.grid for count in (rows, columns)]
            grid = F.interpolate(grid, scale_factor=factors, mode="bicubic")
        first = (self.cls_token + self.pos_embed[:, :1]).expand(len(x), -1, -1)
        return torch.cat([first, x + grid.flatten(2).transpose(1, 2)], 1)

    def as_map(self, x: Tensor, rows: int) -> Tensor:
        return self.norm(x)[:, 1:].transpose(1, 2).unflatten(2, (rows, -1))


class VFM(nn.Module):
    def __init__(self, spec: Any) -> None:
        super().__init__()
        width, self.encoder = spec.width, DINOv2(spec)
        self.token_masking = holding(mask_token=self.encoder.mask_token)
        half, quarter = width // 2, width // 4
        self.upscale = nn.Sequential(
            nn.ConvTranspose2d(width, half, 2, 2, bias=False),
            ChannelNorm(half),
            nn.GELU(),
            nn.ConvTranspose2d(half, quarter, 2, 2, bias=False),
            ChannelNorm(quarter),
            nn.Conv2d(quarter, quarter, 3, padding=1, bias=False),
            ChannelNorm(quarter),
        )
        self.out = nn.Conv2d(quarter, len(spec.classes), 1, bias=False)

    def forward(self, images: Tensor, masked: Tensor | None = None) -> Outputs:
        encoder = self.encoder
        rows, columns = (int(1.1 * side // 14) for side in images.shape[2:])
        x = F.interpolate(images, (14 * rows, 14 * columns), mode="bilinear")
        tokens = encoder.as_map(encoder.blocks(encoder.embed(x, masked)), rows)
        logits = F.interpolate(self.out(self.upscale(tokens)), images.shape[2:], mode="bilinear")
        return logits, logits, {"backbone": tokens}
