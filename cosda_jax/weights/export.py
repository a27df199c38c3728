"""Exports a checkpoint as a safetensors file that the reference PyTorch networks can load."""

import json
import logging
from pathlib import Path

import numpy as np
import safetensors.numpy

from cosda_jax import sealing
from cosda_jax.models.table import BACKBONES, HEADS
from cosda_jax.weights import naming
from cosda_jax.weights.store import METADATA_KEY, Checkpoint, describe_spec

_log = logging.getLogger(__name__)


def reference_tensors(checkpoint: Checkpoint) -> dict[str, np.ndarray]:
    """Return the network's weights under the reference code's names, and in torch's layout."""
    spec = checkpoint.spec
    tensors = {
        naming.reference_name(spec, name): np.ascontiguousarray(naming.to_torch_axes(array))
        for name, array in checkpoint.network_arrays.items()
    }
    head = HEADS[spec.head]
    tensors |= head.fixed_tensors(spec, tensors)
    return {head.file_prefix + name: tensor for name, tensor in tensors.items()}


def export(checkpoint: Checkpoint, path: Path) -> None:
    """Write the weights to `path`, with the network's description in the file's metadata."""
    spec = checkpoint.spec
    description = describe_spec(spec) | {"trained_head": checkpoint.trained_head}
    metadata = {"format": "pt", METADATA_KEY: json.dumps(description), sealing.KEY: sealing.BLANK}
    with sealing.output(path) as scratch:
        scratch.write_bytes(safetensors.numpy.save(reference_tensors(checkpoint), metadata))
    parts = BACKBONES[spec.backbone], HEADS[spec.head]
    differences = [remark for part in parts for remark in part.export_remarks(spec)]
    if spec.normalization:
        differences.append(
            "the input's mean and deviation are {} and {}".format(*spec.normalization)
        )
    if differences:
        _log.info(
            "--checkpoint reads %s as it is. If you load it in PyTorch instead, note that %s.",
            path,
            "; ".join(differences),
        )
