"""ResNet-18 up to layer3 under the slim decoder, in PyTorch."""

from typing import Any

import torch.nn.functional as F
from torch import Tensor, nn

from benchmarks.reference.layers import Outputs, holding, preprocess


class BasicBlock(nn.Module):
    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        stride = outputs // inputs
        self.conv1 = nn.Conv2d(inputs, outputs, 3, stride, 1, bias=False)
        self.conv2 = nn.Conv2d(outputs, outputs, 3, 1, 1, bias=False)
        self.bn1, self.bn2 = nn.BatchNorm2d(outputs), nn.BatchNorm2d(outputs)
        self.downsample: nn.Module = nn.Identity()
        if stride > 1:
            shortcut = nn.Conv2d(inputs, outputs, 1, stride, bias=False)
            self.downsample = nn.Sequential(shortcut, nn.BatchNorm2d(outputs))

    def forward(self, x: Tensor) -> Tensor:
        out = self.bn2(self.conv2(self.bn1(self.conv1(x)).relu_()))
        out += self.downsample(x)
        return out.relu_()


class Unit(nn.Module):
    def __init__(self, inputs: int, outputs: int, size: int) -> None:
        super().__init__()
        self.conv = nn.Conv2d(inputs, outputs, size, 1, size // 2, bias=False)
        self.norm = nn.BatchNorm2d(outputs)

    def forward(self, x: Tensor) -> Tensor:
        return self.norm(self.conv(x)).relu_()


def joined(skip: Tensor, below: Tensor) -> Tensor:
    return skip + F.interpolate(below, scale_factor=2)[..., : skip.shape[2], : skip.shape[3]]


class SlimResNet(nn.Module):
    def __init__(self, spec: Any) -> None:
        super().__init__()
        width, classes = spec.width, len(spec.classes)
        self.style, self.conv1 = spec.style, nn.Conv2d(3, width, 7, 2, 3, bias=False)
        self.bn1 = nn.BatchNorm2d(width)
        self.layer1, self.layer2, self.layer3 = (
            nn.Sequential(BasicBlock(a * width, b * width), BasicBlock(b * width, b * width))
            for a, b in ((1, 1), (1, 2), (2, 4))
        )
        self.slim = holding(
            coarse=nn.Conv2d(4 * width, classes, 1),
            skip16=Unit(4 * width, 64, 1),
            skip8=Unit(2 * width, 64, 1),
            skip4=Unit(width, 32, 1),
            skip2=Unit(width, 16, 1),
            merge8=Unit(64, 32, 3),
            merge4=Unit(32, 16, 3),
            detail=nn.Conv2d(16, 4 * classes, 3, 1, 1),
        )

    def forward(self, images: Tensor) -> Outputs:
        head, (height, width) = self.slim, images.shape[2:]
        by2 = self.bn1(self.conv1(preprocess(images, self.style))).relu_()
        by4 = self.layer1(F.max_pool2d(by2, 3, 2, 1, ceil_mode=self.style == "caffe"))
        by8 = self.layer2(by4)
        by16 = self.layer3(by8)
        x = head.merge8(joined(head.skip8(by8), head.skip16(by16)))
        x = head.merge4(joined(head.skip4(by4), x))
        x = head.detail(joined(head.skip2(by2), x))
        pixels = x.unflatten(1, (2, 2, -1)).permute(0, 3, 4, 1, 5, 2).flatten(4).flatten(2, 3)
        coarse = head.coarse(by16).float().contiguous()
        logits = F.interpolate(coarse, (height, width), mode="bilinear", align_corners=True)
        logits = logits + pixels[..., :height, :width]
        return logits, logits, {"backbone": by16}

    def stages(self) -> list[nn.Module]:
        return [nn.Sequential(self.conv1, self.bn1), self.layer1, self.layer2, self.layer3]
