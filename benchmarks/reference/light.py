"""EfficientNet-Lite0's first 11 blocks under the fine decoder, in PyTorch."""

import functools
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from benchmarks.reference.layers import ChannelNorm, Outputs, holding, preprocess

# Kernel size, stride and output channels of each block, by stage.
STAGES = (
    ((3, 1, 16),),
    ((3, 2, 24), (3, 1, 24)),
    ((5, 2, 40), (5, 1, 40)),
    ((3, 2, 80), (3, 1, 80), (3, 1, 80)),
    ((5, 1, 112),) * 3,
)


class Block(nn.Module):
    """Its padding is TensorFlow's for sides of 16n + 1."""

    def __init__(self, inputs: int, size: int, stride: int, outputs: int) -> None:
        super().__init__()
        self.expands = inputs != 32
        hidden = 6 * inputs if self.expands else inputs
        if self.expands:
            self._expand_conv = nn.Conv2d(inputs, hidden, 1, bias=False)
            self._bn0 = nn.BatchNorm2d(hidden, 1e-3)
        self._depthwise_conv = nn.Conv2d(hidden, hidden, size, stride, size // 2, 1, hidden, False)
        self._project_conv = nn.Conv2d(hidden, outputs, 1, bias=False)
        self._bn1, self._bn2 = nn.BatchNorm2d(hidden, 1e-3), nn.BatchNorm2d(outputs, 1e-3)

    def forward(self, x: Tensor) -> Tensor:
        y = F.relu6(self._bn0(self._expand_conv(x)), True) if self.expands else x
        y = self._bn2(self._project_conv(F.relu6(self._bn1(self._depthwise_conv(y)), True)))
        return x + y if x.shape == y.shape else y


class Level(nn.Module):
    def __init__(self, skip: int, width: int, outputs: int) -> None:
        super().__init__()
        self.skip, self.skip_norm = nn.Conv2d(skip, width, 1, bias=False), ChannelNorm(width)
        self.conv, self.norm = nn.Conv2d(width, width, 3, 1, 1, bias=False), ChannelNorm(width)
        self.out = nn.Conv2d(width, outputs, 1)

    def forward(self, below: Tensor, skip: Tensor) -> Tensor:
        x = aligned(below, skip) + self.skip_norm(self.skip(skip))
        return self.out((x + self.norm(self.conv(x.relu()))).relu_())


def aligned(x: Tensor, like: Tensor) -> Tensor:
    return F.interpolate(x, like.shape[2:], mode="bilinear", align_corners=True)


class FineLite(nn.Module):
    def __init__(self, spec: Any) -> None:
        super().__init__()
        self._conv_stem, self._bn0 = nn.Conv2d(3, 32, 3, 2, 1, bias=False), nn.BatchNorm2d(32, 1e-3)
        rows = [row for stage in STAGES for row in stage]
        inputs = [32, *(row[2] for row in rows)]
        self._blocks = nn.ModuleList(Block(i, *row) for i, row in zip(inputs, rows, strict=False))
        classes = len(spec.classes)
        branches = nn.ModuleList(nn.Conv2d(96, 96, 3, 1, rate, rate) for rate in (1, 3, 6))
        self.decoder = holding(
            reduce=nn.Conv2d(112, 96, 1, bias=False),
            reduce_norm=ChannelNorm(96),
            context=holding(conv2d_list=branches),
            context_norm=ChannelNorm(96),
            coarse=nn.Conv2d(96, classes, 1),
            narrow=nn.Conv2d(96, 64, 1, bias=False),
            levels=nn.ModuleList(
                [Level(40, 64, 32), Level(24, 32, 16), Level(16, 16, 4 * classes)]
            ),
        )

    def forward(self, images: Tensor) -> Outputs:
        x, maps, decoder = (
            self._bn0(self._conv_stem(preprocess(images, "tensorflow"))),
            [],
            self.decoder,
        )
        x = F.relu6(x, True)
        for block in self._blocks:
            maps.append(x := block(x))
        x = decoder.reduce_norm(decoder.reduce(x))
        positive = x.relu()
        branches = (branch(positive) for branch in decoder.context.conv2d_list)
        x = x + decoder.context_norm(functools.reduce(torch.add, branches)).relu()
        coarse, x = aligned(decoder.coarse(x), images), decoder.narrow(x)
        for level, skip in zip(decoder.levels, (maps[4], maps[2], maps[0]), strict=True):
            x = level(x, skip)
        pixels = x.unflatten(1, (2, 2, -1)).permute(0, 3, 4, 1, 5, 2).flatten(4).flatten(2, 3)
        logits = coarse + pixels[..., : images.shape[2], : images.shape[3]]
        return logits, logits, {"backbone": maps[-1]}

    def stages(self) -> list[nn.Module]:
        blocks = iter(self._blocks)
        first, *rest = ([next(blocks) for _ in stage] for stage in STAGES)
        return [nn.Sequential(*stage) for stage in ([self._conv_stem, self._bn0, *first], *rest)]
