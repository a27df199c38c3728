"""Writes an ONNX file, and keeps it only if ONNX Runtime agrees with the network."""

import json
import logging
import os
from pathlib import Path

import jax
import numpy as np

from cosda_jax import sealing
from cosda_jax.errors import CosdaError
from cosda_jax.migrations.checkpoints import TAGGED_OR_FIRST
from cosda_jax.models.networks import Arrays, forward
from cosda_jax.models.spec import Mode, NetworkSpec
from cosda_jax.weights.store import Checkpoint

# ONNX Runtime reports its use over the network, unless it reads this as it loads.
os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
try:
    import onnx
    import onnxruntime

    from cosda_jax.weights.onnx_export.any_size import IMAGE, for_any_size
    from cosda_jax.weights.onnx_export.graph import INPUT
    from cosda_jax.weights.onnx_export.translation import translate
except ImportError as error:
    raise CosdaError(
        f"An ONNX file needs onnx and onnxruntime ({error}): pip install 'cosda-jax[onnx]'."
    ) from None

TOLERANCE = 1e-3  # as a share of the largest logit

_log = logging.getLogger(__name__)


def export_onnx(checkpoint: Checkpoint, path: Path, input_size: tuple[int, ...] = ()) -> None:
    """Write a file that predicts images of any size or, with `input_size`, the bare network."""
    spec, arrays = checkpoint.spec, jax.device_get(checkpoint.network_arrays)
    width, height = input_size or spec.input_size

    def logits(arrays: Arrays, images: jax.Array) -> jax.Array:
        output = forward(spec, arrays, images, Mode())[0]
        return output.logits if input_size or spec.scale else output.scores

    images = _test_images(height, width, spec.channels).astype(spec.pixel_type)
    with sealing.output(path) as scratch:
        # A GPU would otherwise round its products to about the tolerance.
        with jax.default_matmul_precision("highest"):
            expected = np.asarray(jax.jit(logits)(arrays, images))
        if not np.isfinite(expected).all():
            raise CosdaError("This network's logits are not finite. Give another --checkpoint.")
        try:
            model = translate(logits, arrays, images.shape[1:], spec.pixel_type)
            difference = _checked_difference(_run(model, {INPUT: images}), expected)
            if not input_size:
                model = for_any_size(model, spec)
                _run(model, {IMAGE: images[1, :16]})
        except Exception as error:  # those of ONNX and of its runtime have no common base
            raise CosdaError(
                f"{path} was not written: {str(error)[:200]}. If memory ran out, pass a smaller "
                f"--input-size. Otherwise try another onnxruntime than {onnxruntime.__version__}, "
                "or end --out in .safetensors to export the weights alone."
            ) from error
        onnx.helper.set_model_props(model, _metadata(spec))
        model.doc_string = sealing.BLANK
        scratch.write_bytes(model.SerializeToString())
    sides = f"N, {height}, {width}" if input_size else "H, W"
    _log.info(
        "The file takes %s [%s, %d]. In ONNX Runtime its logits differ from the network's by %.1g "
        "of the largest.",
        *(images.dtype, sides, images.shape[3], difference),
    )


def _metadata(spec: NetworkSpec) -> dict[str, str]:
    metadata = {
        "class_names": spec.classes.names,
        "scale": spec.scale,
        "pixel_size": spec.pixel_size,
        "contrast": spec.contrast,
        "bands": () if spec.bands == TAGGED_OR_FIRST else spec.bands,
    }
    return {key: json.dumps(value) for key, value in metadata.items()}


def _test_images(height: int, width: int, channels: int) -> np.ndarray:
    """Make one image of noise, which shows any shift, and one of flat patches.

    There are two so that a mix-up within the batch shows.
    """
    shape = 2, height, width, channels
    noise, colors = np.random.default_rng(0).integers(0, 256, shape, np.uint8)
    return np.stack([noise, colors[np.arange(height) // 12][:, np.arange(width) // 12]])


def _run(model: onnx.ModelProto, inputs: dict[str, np.ndarray]) -> np.ndarray:
    options = onnxruntime.SessionOptions()
    options.log_severity_level = 4  # what matters is raised too
    options.enable_cpu_mem_arena = False  # or the result would hold on to all that the run used
    content = model.SerializeToString()  # which fails above 2 GiB
    return onnxruntime.InferenceSession(content, options, ["CPUExecutionProvider"]).run(
        None, inputs
    )[0]


def _checked_difference(actual: np.ndarray, expected: np.ndarray) -> float:
    difference = float(np.abs(actual - expected).max()) / (float(np.abs(expected).max()) or 1)
    if actual.shape != expected.shape or not difference <= TOLERANCE:
        raise ValueError(f"its logits differ from the network's by {difference:.2g} of the largest")
    return difference
