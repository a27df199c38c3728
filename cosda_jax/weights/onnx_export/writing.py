"""Writes an ONNX file, and keeps it only if ONNX Runtime agrees with the network."""

import json
import logging
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from cosda_jax.errors import CosdaError, some
from cosda_jax.files import all_or_nothing
from cosda_jax.models.networks import Arrays, forward
from cosda_jax.models.spec import Mode, NetworkSpec
from cosda_jax.weights.store import Checkpoint

# ONNX Runtime reports its use over the network, unless it reads this as it loads.
os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
try:
    import onnx
    import onnxruntime

    from cosda_jax.weights.onnx_export.graph import INPUT, OUTPUT, UntranslatableError
    from cosda_jax.weights.onnx_export.translation import translate
except ImportError as error:
    raise CosdaError(
        f"An ONNX file needs onnx and onnxruntime ({error}): pip install 'cosda-jax[onnx]'."
    ) from None

TOLERANCE = 1e-3  # as a share of the largest logit
_INSTEAD = "End --out in .safetensors to export the weights alone."

_log = logging.getLogger(__name__)


def export_onnx(checkpoint: Checkpoint, path: Path, input_size: tuple[int, ...]) -> float:
    """Write the file. Return its logits' greatest error, as a share of the largest logit."""
    spec, arrays = checkpoint.spec, jax.device_get(checkpoint.network_arrays)
    width, height = input_size
    _check_weights(arrays, path)

    def logits(arrays: Arrays, images: jax.Array) -> jax.Array:
        return forward(spec, arrays, images, Mode())[0].logits

    images = _test_images(height, width)
    with all_or_nothing(path) as scratch:
        try:
            scratch.write_bytes(_serialized(logits, arrays, images.shape[1:], spec))
        except UntranslatableError as error:
            raise CosdaError(
                f"{path} was not written: this network uses {error}, for which there is no ONNX "
                f"rule. {_INSTEAD}"
            ) from error
        actual = _run(scratch, images, path)
        # A GPU would otherwise round its products to about the tolerance.
        with jax.default_matmul_precision("highest"):
            expected = np.asarray(jax.jit(logits)(arrays, images))
        difference = _difference(actual, expected)
        if not difference <= TOLERANCE:
            raise CosdaError(
                f"{path} was not written: in ONNX Runtime {onnxruntime.__version__} its logits "
                f"differ from the network's by {difference:.2g} of the largest, and the limit is "
                f"{TOLERANCE:g}. Try another version of onnxruntime. {_INSTEAD}"
            )
    _log.info(
        "The file takes uint8 RGB images [N, %d, %d, 3]. In ONNX Runtime its logits differ from "
        "the network's by %.1g of the largest.",
        *(height, width, difference),
    )
    return difference


def _check_weights(arrays: Arrays, path: Path) -> None:
    if broken := [name for name, array in arrays.items() if not np.isfinite(array).all()]:
        raise CosdaError(
            f"{path} was not written: the checkpoint is not finite at {some(broken, 3)}. Give "
            "another --checkpoint."
        )
    if sum(array.nbytes for array in arrays.values()) > onnx.checker.MAXIMUM_PROTOBUF:
        raise CosdaError(f"{path} was not written: one ONNX file holds at most 2 GiB. {_INSTEAD}")


def _serialized(
    logits: Callable[..., Any], arrays: Arrays, image_shape: tuple[int, ...], spec: NetworkSpec
) -> bytes:
    model = translate(logits, arrays, image_shape)
    metadata = {
        "class_names": spec.classes.names,
        "scale": spec.scale,
        "contrast": spec.contrast,
        "bands": spec.bands,
    }
    onnx.helper.set_model_props(model, {key: json.dumps(value) for key, value in metadata.items()})
    return model.SerializeToString()


def _test_images(height: int, width: int) -> np.ndarray:
    """Make one image of noise, which shows any shift, and one of flat patches.

    There are two so that a mix-up within the batch shows.
    """
    noise, colors = np.random.default_rng(0).integers(0, 256, (2, height, width, 3), np.uint8)
    return np.stack([noise, colors[np.arange(height) // 12][:, np.arange(width) // 12]])


def _run(file: Path, images: np.ndarray, path: Path) -> np.ndarray:
    options = onnxruntime.SessionOptions()
    options.log_severity_level = 4  # what matters is raised too
    options.enable_cpu_mem_arena = False  # or the result would hold on to all that the run used
    try:
        session = onnxruntime.InferenceSession(file, options, ["CPUExecutionProvider"])
        return session.run([OUTPUT], {INPUT: images})[0]
    except Exception as error:  # its types have no common base
        raise CosdaError(
            f"{path} was not written: ONNX Runtime {onnxruntime.__version__} cannot run it "
            f"({str(error)[:200]}). If memory ran out, pass a smaller --input-size; otherwise try "
            "another version of onnxruntime."
        ) from error


def _difference(actual: np.ndarray, expected: np.ndarray) -> float:
    if actual.shape != expected.shape:
        return np.inf
    return float(np.abs(actual - expected).max()) / (float(np.abs(expected).max()) or 1)
