"""DeepLabV2: a backbone under a sum of dilated 3x3 classifiers."""

import itertools

import jax.numpy as jnp
from flax import nnx
from jax import Array

from cosda_jax.models.efficientnet import EfficientNetLite
from cosda_jax.models.layers import Conv
from cosda_jax.models.resize import upsample
from cosda_jax.models.resnet import ResNet
from cosda_jax.models.spec import Mode, NetworkSpec, Output


class ASPP(nnx.Module):
    def __init__(self, inputs: int, classes: int, rates: tuple[int, ...]) -> None:
        self.conv2d_list = nnx.List(
            [Conv(inputs, classes, 3, dilation=rate, bias=True, std=0.01) for rate in rates]
        )

    def __call__(self, x: Array) -> Array:
        """One product for every tap, then shifted sums: the wide input is read only once."""
        n, height, width, inputs = x.shape
        kernels = jnp.stack([conv.weight[...] for conv in self.conv2d_list]).astype(x.dtype)
        kernels = jnp.moveaxis(kernels, 3, 0)
        taps = jnp.matmul(
            x.reshape(-1, inputs), kernels.reshape(inputs, -1), preferred_element_type=jnp.float32
        ).reshape(n, height, width, *kernels.shape[1:])
        scores = jnp.zeros((n, height, width, kernels.shape[-1]))
        for branch, conv in enumerate(self.conv2d_list):
            rate = conv.dilation
            padded = jnp.pad(taps[:, :, :, branch], [(0, 0), *[(rate, rate)] * 2, *[(0, 0)] * 3])
            for i, j in itertools.product(range(3), repeat=2):
                scores += padded[:, i * rate : i * rate + height, j * rate : j * rate + width, i, j]
            scores = conv.add_bias(scores)
        return scores


class DeepLabV2(nnx.Module):
    def __init__(self, backbone: ResNet | EfficientNetLite, spec: NetworkSpec) -> None:
        self.backbone = backbone
        self.head = ASPP(backbone.channels, len(spec.classes), spec.aspp_rates)
        self.feature_channels = {"backbone": backbone.channels}

    def __call__(self, images: Array, mode: Mode) -> Output:
        features = self.backbone(images, mode)
        scores = self.head(features)
        return Output(upsample(scores, *images.shape[1:3]), scores, {"backbone": features})
