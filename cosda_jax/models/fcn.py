"""FCN-8s on VGG16, with the original's padding of 100 and its crop offsets."""

import jax
import jax.numpy as jnp
from flax import nnx
from jax import Array

from cosda_jax.models.layers import Conv, normalize, relu_and_pool, run_block
from cosda_jax.models.resize import interpolate
from cosda_jax.models.spec import Mode, NetworkSpec, Output


class Stage(nnx.Module):
    def __init__(self, inputs: int, outputs: int, count: int, first_padding: int = 1) -> None:
        first = Conv(inputs, outputs, 3, padding=first_padding, bias=True)
        rest = [Conv(outputs, outputs, 3, bias=True) for _ in range(count - 1)]
        self.convs = nnx.List([first, *rest])

    def __call__(self, x: Array, mode: Mode) -> Array:
        *first, last = self.convs
        for conv in first:
            x = nnx.relu(conv(x))
        return relu_and_pool(last(x), 2, padding=0, ceil=True)


class VGG16(nnx.Module):
    def __init__(self, width: int) -> None:
        self.stages = nnx.List(
            [
                Stage(3, width, 2, first_padding=100),
                Stage(width, 2 * width, 2),
                Stage(2 * width, 4 * width, 3),
                Stage(4 * width, 8 * width, 3),
                Stage(8 * width, 8 * width, 3),
            ]
        )
        self.fc6 = Conv(8 * width, 64 * width, 7, padding=0, bias=True)
        self.fc7 = Conv(64 * width, 64 * width, 1, bias=True)

    def __call__(self, x: Array, mode: Mode) -> tuple[Array, Array, Array]:
        """fc7 before its dropout, pool4 and pool3."""
        pools = []
        for stage in self.stages:
            x = run_block(stage, x, mode)
            pools.append(x)
        x = _drop_channels(nnx.relu(self.fc6(x)), mode, layer=6)
        return nnx.relu(self.fc7(x)), pools[3], pools[2]

    def by_stage(self) -> list[list[nnx.Module]]:
        return [[stage] for stage in self.stages]


class SkipHead(nnx.Module):
    def __init__(self, spec: NetworkSpec) -> None:
        classes = len(spec.classes)
        self.score_fr = Conv(64 * spec.width, classes, 1, bias=True, std=0)
        self.score_pool4 = Conv(8 * spec.width, classes, 1, bias=True, std=0)
        self.score_pool3 = Conv(4 * spec.width, classes, 1, bias=True, std=0)
        self.pool4_scale, self.pool3_scale = spec.pool4_scale, spec.pool3_scale

    def __call__(self, fc7: Array, pool4: Array, pool3: Array) -> Array:
        scores = self.score_fr(fc7)
        for skip, offset in (
            (self.score_pool4(self.pool4_scale * pool4), 5),
            (self.score_pool3(self.pool3_scale * pool3), 9),
        ):
            height, width = (2 * length + 2 for length in scores.shape[1:3])
            scores = _upscore(scores, 2, 0, height, width) + _crop(skip, offset, height, width)
        return scores


class FCN8s(nnx.Module):
    def __init__(self, spec: NetworkSpec) -> None:
        self.style = spec.style
        self.backbone = VGG16(spec.width)
        self.head = SkipHead(spec)
        width = spec.width
        # Deepest first: each later map has a higher threshold.
        self.feature_channels = {"fc7": 64 * width, "pool4": 8 * width, "pool3": 4 * width}

    def __call__(self, images: Array, mode: Mode) -> Output:
        height, width = images.shape[1:3]
        fc7, pool4, pool3 = self.backbone(normalize(images, self.style).astype(mode.dtype), mode)
        scores = self.head(_drop_channels(fc7, mode, layer=7), pool4, pool3)
        logits = _upscore(scores, 8, 31, height, width)
        if mode.crop_features:
            pool4 = _crop(pool4, 6, -(-height // 16), -(-width // 16))
            pool3 = _crop(pool3, 12, -(-height // 8), -(-width // 8))
        return Output(logits, logits, {"fc7": fc7, "pool4": pool4, "pool3": pool3})


def _crop(x: Array, offset: int, height: int, width: int) -> Array:
    return x[:, offset : offset + height, offset : offset + width]


def _upscore(x: Array, stride: int, offset: int, height: int, width: int) -> Array:
    """A crop of the transposed convolution with a bilinear kernel of twice the stride."""
    rows, columns = ((jnp.arange(n) + offset + 0.5) / stride - 1 for n in (height, width))
    return interpolate(x, rows, columns)


def _drop_channels(x: Array, mode: Mode, layer: int) -> Array:
    if mode.dropout_key is None or not mode.dropout:
        return x
    key = jax.random.fold_in(mode.dropout_key, layer)
    kept = jax.random.bernoulli(key, 1 - mode.dropout, (len(x), 1, 1, x.shape[-1]))
    return jnp.where(kept, x / (1 - mode.dropout), 0)
