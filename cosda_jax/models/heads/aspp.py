"""Defines DeepLabV2's head, atrous spatial pyramid pooling: a sum of dilated 3x3 classifiers."""

import itertools
import re
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from flax import nnx
from jax import Array

from cosda_jax.kernels.products import as_rows, product
from cosda_jax.models.backbones.base import Backbone, Maps, Tensors
from cosda_jax.models.heads.base import Head
from cosda_jax.models.layers import Conv
from cosda_jax.models.resize import UPSAMPLERS
from cosda_jax.models.spec import STANDARD_RATES, Mode, NetworkSpec


class DilatedSum(nnx.Module):
    """Adds up parallel 3x3 convolutions, one for each dilation rate."""

    def __init__(self, inputs: int, outputs: int, rates: tuple[int, ...], std: float) -> None:
        self.conv2d_list = nnx.List(
            [Conv(inputs, outputs, 3, dilation=rate, bias=True, std=std) for rate in rates]
        )

    def summed(self, x: Array) -> Array:
        """Apply all branches as one matrix product and shifted sums, which reads x only once."""
        n, height, width, inputs = x.shape
        kernels = jnp.stack([conv.weight[...] for conv in self.conv2d_list]).astype(x.dtype)
        kernels = jnp.moveaxis(kernels, 3, 0)
        taps = product(as_rows(x), kernels.reshape(inputs, -1))
        taps = taps.reshape(n, height, width, *kernels.shape[1:])
        scores = jnp.zeros((n, height, width, kernels.shape[-1]))
        for branch, conv in enumerate(self.conv2d_list):
            rate = conv.dilation
            padded = jnp.pad(taps[:, :, :, branch], [(0, 0), *[(rate, rate)] * 2, *[(0, 0)] * 3])
            for i, j in itertools.product(range(3), repeat=2):
                scores += padded[:, i * rate : i * rate + height, j * rate : j * rate + width, i, j]
            scores = conv.add_bias(scores)
        return scores


class ASPP(DilatedSum, Head):
    title = "DeepLabV2's head"
    fits = ("aligned", "centred")
    classifier = r"layer5\."
    layer_names = r"layer[56]\."
    torch_prefix = "layer5."
    spare_tensors = (r"layer[56]\.conv2d_list\.[1-3]\.",)  # the branches beyond its rates
    keys = ("aspp_rates",)
    wants_dilation = True

    def __init__(self, spec: NetworkSpec, backbone: Backbone) -> None:
        channels, self.cells = backbone.channels, backbone.cells
        super().__init__(channels[max(channels)], len(spec.classes), spec.aspp_rates, std=0.01)

    def __call__(self, maps: Maps, images: Array, mode: Mode) -> tuple[Array, Array]:
        scores = self.summed(maps[max(maps)])
        logits = UPSAMPLERS[self.cells](scores, *images.shape[1:3])
        return logits, scores if self.cells == "aligned" else logits

    @classmethod
    def standard_names(cls, names: Sequence[str]) -> dict[str, str]:
        """In AdaptSegNet and its kin, layer5 is an auxiliary head and layer6 the main one."""
        if any(name.startswith("layer6.") for name in names):
            names = [name for name in names if not name.startswith("layer5.")]
        return {re.sub(r"^layer6\.", "layer5.", name): name for name in names}

    @classmethod
    def question(cls, spec: NetworkSpec, tensors: Tensors) -> str:
        last = (x for name, x in tensors.items() if re.match(r"layer5\.conv2d_list\.[23]\.", name))
        if not any(tensor.any() for tensor in last):  # so both readings give the same sum
            return ""
        return (
            "its head stores four ASPP branches, and the file cannot tell how many were used. Pass "
            "--aspp-rates 6,12 for AdaptSegNet, SIM and BDL before July 2020, which add two, or "
            "--aspp-rates 6,12,18,24 for all four. When training, the flag is "
            "--config.model.aspp_rates"
        )

    @classmethod
    def fixed_tensors(cls, spec: NetworkSpec, tensors: Tensors) -> Tensors:
        """The reference always stores four branches; zeros add nothing to its sum."""
        name = "layer5.conv2d_list.{}.{}".format
        return {
            name(branch, kind): np.zeros_like(tensors[name(0, kind)])
            for branch in range(len(spec.aspp_rates), len(STANDARD_RATES))
            for kind in ("weight", "bias")
        }

    @classmethod
    def export_remarks(cls, spec: NetworkSpec) -> list[str]:
        are_usual = spec.aspp_rates == STANDARD_RATES[: len(spec.aspp_rates)]
        return [] if are_usual else [f"the ASPP rates are {spec.aspp_rates}"]
