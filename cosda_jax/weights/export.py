"""From a checkpoint of ours to safetensors that the reference PyTorch networks load."""

import json
import logging
from pathlib import Path

import numpy as np
import safetensors.numpy

from cosda_jax.files import all_or_nothing
from cosda_jax.models.spec import STANDARD_RATES, NetworkSpec
from cosda_jax.weights import naming
from cosda_jax.weights.convert import METADATA_KEY
from cosda_jax.weights.store import Checkpoint, describe_spec

_log = logging.getLogger(__name__)


def reference_tensors(checkpoint: Checkpoint) -> dict[str, np.ndarray]:
    spec = checkpoint.spec
    tensors = {
        naming.reference_name(spec.network, name): np.ascontiguousarray(naming.to_torch_axes(array))
        for name, array in checkpoint.network_arrays.items()
    }
    if spec.network == "fcn8s":
        for name, size in naming.UPSAMPLERS.items():
            tensors[name] = naming.bilinear_upsampler(len(spec.classes), size)
    else:
        # The reference always stores four branches; zeros add nothing to its sum.
        for branch in range(len(spec.aspp_rates), len(STANDARD_RATES)):
            for kind in ("weight", "bias"):
                first = tensors[f"layer5.conv2d_list.0.{kind}"]
                tensors[f"layer5.conv2d_list.{branch}.{kind}"] = np.zeros_like(first)
    return tensors


def export(checkpoint: Checkpoint, path: Path) -> None:
    spec = checkpoint.spec
    metadata = {"format": "pt", METADATA_KEY: json.dumps(describe_spec(spec))}
    with all_or_nothing(path) as scratch:
        scratch.write_bytes(safetensors.numpy.save(reference_tensors(checkpoint), metadata))
    if differences := _unlike_reference(spec):
        _log.warning(
            "Names cannot show this, so set it in the tool that loads %s: %s.",
            path,
            "; ".join(differences),
        )


def _unlike_reference(spec: NetworkSpec) -> list[str]:
    usual = NetworkSpec(spec.network, "caffe")
    differences = []
    if spec.network != "lite0" and spec.style != usual.style:
        differences.append("the style is torchvision, not the Caffe style of BDL and its kin")
    if spec.aspp_rates != usual.aspp_rates[: len(spec.aspp_rates)]:
        differences.append(f"the ASPP rates are {spec.aspp_rates}")
    if (spec.pool4_scale, spec.pool3_scale) != (usual.pool4_scale, usual.pool3_scale):
        differences.append(f"the pool factors are {spec.pool4_scale} and {spec.pool3_scale}")
    return differences
