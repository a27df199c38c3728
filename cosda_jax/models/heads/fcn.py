"""Defines the head of FCN-8s, with the original's crop offsets."""

from dataclasses import replace

import numpy as np
from jax import Array

from cosda_jax.models.backbones.base import Backbone, Maps, Tensors
from cosda_jax.models.heads.base import Head
from cosda_jax.models.layers import Conv, crop, drop_channels
from cosda_jax.models.resize import interpolate
from cosda_jax.models.spec import Mode, NetworkSpec

# The reference's fixed upsamplers, with their kernel sizes.
_UPSAMPLERS = {"upscore2.weight": 4, "upscore_pool4.weight": 4, "upscore8.weight": 16}
# The factors on pool4 and pool3, by style. Caffe's are the reference's, and tame its large
# activations. torchvision's are small already: these give both maps about the size of fc7.
_POOL_FACTORS = {"caffe": (0.01, 0.0001), "torchvision": (0.25, 0.125)}


class SkipHead(Head):
    title = "FCN-8s"
    fits = ("padded",)
    classifier = r"score_"
    layer_names = r"score_|upscore"
    keys = ("pool4_scale", "pool3_scale")

    def __init__(self, spec: NetworkSpec, backbone: Backbone) -> None:
        self.score_fr, self.score_pool4, self.score_pool3 = (
            Conv(backbone.channels[stride], len(spec.classes), 1, bias=True, std=0)
            for stride in (32, 16, 8)
        )
        self.pool4_scale, self.pool3_scale = spec.pool4_scale, spec.pool3_scale

    def __call__(self, maps: Maps, images: Array, mode: Mode) -> tuple[Array, Array]:
        scores = self.score_fr(drop_channels(maps[32], mode, layer=7))
        for skip, offset in (
            (self.score_pool4(self.pool4_scale * maps[16]), 5),
            (self.score_pool3(self.pool3_scale * maps[8]), 9),
        ):
            height, width = (2 * length + 2 for length in scores.shape[1:3])
            scores = _upscore(scores, 2, 0, height, width) + crop(skip, offset, height, width)
        logits = _upscore(scores, 8, 31, *images.shape[1:3])
        return logits, logits

    @classmethod
    def as_new(cls, spec: NetworkSpec) -> NetworkSpec:
        pool4, pool3 = _POOL_FACTORS[spec.style]
        return replace(spec, pool4_scale=pool4, pool3_scale=pool3)

    @classmethod
    def check(cls, spec: NetworkSpec, tensors: Tensors) -> None:
        for name in (name for name in tensors if name.startswith("upscore")):
            tensor = tensors[name].astype(np.float32)
            expected = _bilinear_upsampler(len(spec.classes), _UPSAMPLERS.get(name, 2))
            # Half precision rounds the kernel by up to this share; zeros must stay zero.
            rounding = 1e-6 if tensors[name].itemsize > 2 else 2**-8
            if tensor.shape != expected.shape or not np.allclose(tensor, expected, rounding, 1e-6):
                raise ValueError(
                    f"its {name} is not the fixed bilinear upsampler, so our FCN-8s would predict "
                    "differently. Remove the score_* tensors to use the backbone alone"
                )

    @classmethod
    def fixed_tensors(cls, spec: NetworkSpec, tensors: Tensors) -> Tensors:
        return {n: _bilinear_upsampler(len(spec.classes), size) for n, size in _UPSAMPLERS.items()}

    @classmethod
    def export_remarks(cls, spec: NetworkSpec) -> list[str]:
        factors = spec.pool4_scale, spec.pool3_scale
        are_usual = factors == _POOL_FACTORS["caffe"]
        return [] if are_usual else ["the pool factors are {} and {}".format(*factors)]


def _upscore(x: Array, stride: int, offset: int, height: int, width: int) -> Array:
    """Compute a crop of the transposed convolution with a bilinear kernel of twice the stride."""
    rows, columns = ((np.arange(n) + offset + 0.5) / stride - 1 for n in (height, width))
    return interpolate(x, rows, columns)


def _bilinear_upsampler(classes: int, size: int) -> np.ndarray:
    """Return the weight of the transposed convolution that `_upscore` equals."""
    ramp = (2 * np.arange(size // 2) + 1) / size
    taps = np.concatenate([ramp, ramp[::-1]])
    return np.einsum("io,h,w->iohw", np.eye(classes), taps, taps).astype(np.float32)
