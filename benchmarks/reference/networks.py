"""The paper's networks in PyTorch, with BDL's parameter names."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from benchmarks.reference.layers import Outputs, preprocess
from benchmarks.reference.light import FineLite
from benchmarks.reference.slim import SlimResNet
from benchmarks.reference.transformer import VFM


class Block(nn.Module):
    def __init__(self, inputs: int, planes: int, stride: int, dilation: int, caffe: bool) -> None:
        super().__init__()
        self.conv1 = nn.Conv2d(inputs, planes, 1, stride if caffe else 1, bias=False)
        self.conv2 = nn.Conv2d(
            planes, planes, 3, 1 if caffe else stride, dilation, dilation, bias=False
        )
        self.conv3 = nn.Conv2d(planes, planes * 4, 1, bias=False)
        self.bn1, self.bn2, self.bn3 = (nn.BatchNorm2d(planes * n) for n in (1, 1, 4))
        self.downsample: nn.Module = nn.Identity()
        if inputs != planes * 4:
            shortcut = nn.Conv2d(inputs, planes * 4, 1, stride, bias=False)
            self.downsample = nn.Sequential(shortcut, nn.BatchNorm2d(planes * 4))

    def forward(self, x: Tensor) -> Tensor:
        out = self.bn1(self.conv1(x)).relu_()
        out = self.bn2(self.conv2(out)).relu_()
        out = self.bn3(self.conv3(out))
        out += self.downsample(x)
        return out.relu_()


class DeepLab(nn.Module):
    def __init__(self, spec: Any) -> None:
        super().__init__()
        self.style, caffe, inputs = spec.style, spec.style == "caffe", spec.width
        self.conv1 = nn.Conv2d(3, inputs, 7, 2, 3, bias=False)
        self.bn1 = nn.BatchNorm2d(inputs)
        self.maxpool = nn.MaxPool2d(3, 2, 1, ceil_mode=caffe)
        previous = 1
        for stage, (count, dilation) in enumerate(zip(spec.blocks, (1, 1, 2, 4), strict=True)):
            planes = spec.width << stage
            first = Block(
                inputs, planes, 2 if stage == 1 else 1, dilation if caffe else previous, caffe
            )
            inputs, previous = planes * 4, dilation
            rest = (Block(inputs, planes, 1, dilation, caffe) for _ in range(count - 1))
            self.add_module(f"layer{stage + 1}", nn.Sequential(first, *rest))
        # Four branches are stored, however few are added.
        self.branches = len(spec.aspp_rates)
        rates = (*spec.aspp_rates, *[1] * (4 - self.branches))
        self.layer5 = nn.Module()
        self.layer5.conv2d_list = nn.ModuleList(
            nn.Conv2d(inputs, len(spec.classes), 3, 1, rate, rate) for rate in rates
        )

    def forward(self, images: Tensor, upsample: bool = True) -> Outputs:
        x = self.maxpool(self.bn1(self.conv1(preprocess(images, self.style))).relu_())
        x = self.layer4(self.layer3(self.layer2(self.layer1(x))))
        scores: Any = sum(conv(x) for conv in self.layer5.conv2d_list[: self.branches])
        size = images.shape[2:] if upsample else scores.shape[2:]
        logits = F.interpolate(scores, size, mode="bilinear", align_corners=True)
        return logits, scores, {"backbone": x}

    def stages(self) -> list[nn.Module]:
        parts = list(self.children())
        return [nn.Sequential(*parts[:3]), *parts[3:7]]


class FCN(nn.Module):
    DEPTHS = (2, 2, 3, 3, 3)

    def __init__(self, spec: Any, dropout: float = 0.5) -> None:
        super().__init__()
        self.spec, self.drop = spec, nn.Dropout2d(dropout)
        inputs, width, classes = 3, spec.width, len(spec.classes)
        for stage, depth in enumerate(self.DEPTHS):
            for position in range(depth):
                outputs = width << min(stage, 3)
                padding = 100 if stage == position == 0 else 1
                conv = nn.Conv2d(inputs, outputs, 3, padding=padding)
                self.add_module(f"conv{stage + 1}_{position + 1}", conv)
                inputs = outputs
        self.fc6, self.fc7 = nn.Conv2d(inputs, 64 * width, 7), nn.Conv2d(64 * width, 64 * width, 1)
        self.score_fr, self.score_pool4, self.score_pool3 = (
            nn.Conv2d(n * width, classes, 1) for n in (64, 8, 4)
        )
        self.upscore2, self.upscore_pool4, self.upscore8 = (
            nn.ConvTranspose2d(classes, classes, 2 * n, n, bias=False).requires_grad_(False)
            for n in (2, 2, 8)
        )

    def forward(self, images: Tensor, upsample: bool = True) -> Outputs:
        def crop(x: Tensor, offset: int, like: Tensor) -> Tensor:
            return x[..., offset : offset + like.shape[2], offset : offset + like.shape[3]]

        x, pools = preprocess(images, self.spec.style), {}
        for stage, depth in enumerate(self.DEPTHS, 1):
            for position in range(1, depth + 1):
                x = getattr(self, f"conv{stage}_{position}")(x).relu_()
            x = pools[stage] = F.max_pool2d(x, 2, ceil_mode=True)
        fc7 = self.fc7(self.drop(self.fc6(x).relu_())).relu_()
        x = self.upscore2(self.score_fr(self.drop(fc7)))
        x = self.upscore_pool4(x + crop(self.score_pool4(pools[4] * self.spec.pool4_scale), 5, x))
        x = self.upscore8(x + crop(self.score_pool3(pools[3] * self.spec.pool3_scale), 9, x))
        logits = crop(x, 31, images)
        return logits, logits, {"fc7": fc7, "pool4": pools[4], "pool3": pools[3]}


def discriminator(classes: int, width: int) -> nn.Sequential:
    layers: list[nn.Module] = []
    for outputs in (width, width * 2, width * 4, width * 8):
        layers += [nn.Conv2d(classes, outputs, 4, 2, 1), nn.LeakyReLU(0.2)]
        classes = outputs
    return nn.Sequential(*layers, nn.Conv2d(classes, 1, 4, 2, 1))


PAIRS: dict[tuple[str, str], Any] = {
    ("resnet", "aspp"): DeepLab,
    ("vgg16", "fcn"): FCN,
    ("dinov2", "vfm"): VFM,
    ("lite0", "fine"): FineLite,
    ("resnet18", "slim"): SlimResNet,
}


def load_network(spec: Any, tensors: dict[str, Any], dropout: float = 0.0) -> nn.Module:
    kind = PAIRS[spec.backbone, spec.head]
    network = FCN(spec, dropout) if kind is FCN else kind(spec)
    network.load_state_dict(
        {name.removeprefix("network."): torch.tensor(value) for name, value in tensors.items()}
    )
    return network
