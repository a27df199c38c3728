"""A bottleneck ResNet, dilated to stride 8, in the Caffe and torchvision styles."""

from flax import nnx
from jax import Array

from cosda_jax.kernels.scheduling import materialized
from cosda_jax.models.layers import BatchNorm, Conv, normalize, relu_and_pool, run_block
from cosda_jax.models.spec import Mode, NetworkSpec


class Bottleneck(nnx.Module):
    def __init__(self, inputs: int, width: int, stride: int, dilation: int, style: str) -> None:
        first_stride, second_stride = (stride, 1) if style == "caffe" else (1, stride)
        self.conv1 = Conv(inputs, width, 1, stride=first_stride)
        self.bn1 = BatchNorm(width)
        self.conv2 = Conv(width, width, 3, stride=second_stride, dilation=dilation)
        self.bn2 = BatchNorm(width)
        self.conv3 = Conv(width, 4 * width, 1)
        self.bn3 = BatchNorm(4 * width)
        self.downsample = (
            nnx.List([Conv(inputs, 4 * width, 1, stride=stride), BatchNorm(4 * width)])
            if inputs != 4 * width
            else None
        )

    def __call__(self, x: Array, mode: Mode) -> Array:
        y = nnx.relu(self.bn1(self.conv1(x), mode))
        y = nnx.relu(self.bn2(self.conv2(y), mode))
        y = self.bn3(self.conv3(y), mode)
        if self.downsample is not None:
            conv, norm = self.downsample
            x = norm(conv(x), mode)
        return materialized(nnx.relu(x + y))


class ResNet(nnx.Module):
    def __init__(self, spec: NetworkSpec) -> None:
        width, self.style = spec.width, spec.style

        def stage(inputs: int, width: int, count: int, stride: int, dilation: int) -> nnx.List:
            # torchvision's first block keeps the dilation of the stage before.
            first_dilation = dilation if spec.style == "caffe" else max(dilation // 2, 1)
            first = Bottleneck(inputs, width, stride, first_dilation, spec.style)
            rest = [Bottleneck(4 * width, width, 1, dilation, spec.style) for _ in range(count - 1)]
            return nnx.List([first, *rest])

        self.conv1 = Conv(3, width, 7, stride=2)
        self.bn1 = BatchNorm(width)
        self.layer1 = stage(width, width, spec.blocks[0], stride=1, dilation=1)
        self.layer2 = stage(4 * width, 2 * width, spec.blocks[1], stride=2, dilation=1)
        self.layer3 = stage(8 * width, 4 * width, spec.blocks[2], stride=1, dilation=2)
        self.layer4 = stage(16 * width, 8 * width, spec.blocks[3], stride=1, dilation=4)
        self.channels = 32 * width

    def __call__(self, images: Array, mode: Mode) -> Array:
        x = normalize(images, self.style).astype(mode.dtype)
        x = relu_and_pool(self.bn1(self.conv1(x), mode), 3, padding=1, ceil=self.style == "caffe")
        for index, blocks in enumerate(self.by_stage()[1:], 1):
            for block in blocks:
                x = run_block(block, x, mode.in_stage(index))
        return x

    def by_stage(self) -> list[list[nnx.Module]]:
        layers = self.layer1, self.layer2, self.layer3, self.layer4
        return [[self.conv1, self.bn1], *map(list, layers)]
