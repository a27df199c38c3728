"""Writes an ONNX file, and keeps it only if ONNX Runtime agrees with the network."""

import json
import logging
import os
from pathlib import Path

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

    from cosda_jax.weights.onnx_export.any_size import IMAGE, for_any_size
    from cosda_jax.weights.onnx_export.graph import INPUT, UntranslatableError
    from cosda_jax.weights.onnx_export.translation import translate
except ImportError as error:
    raise CosdaError(
        f"An ONNX file needs onnx and onnxruntime ({error}): pip install 'cosda-jax[onnx]'."
    ) from None

TOLERANCE = 1e-3  # as a share of the largest logit
_INSTEAD = "End --out in .safetensors to export the weights alone."

_log = logging.getLogger(__name__)


def export_onnx(checkpoint: Checkpoint, path: Path, input_size: tuple[int, ...] = ()) -> None:
    """Write a file that predicts images of any size or, with `input_size`, the bare network."""
    spec, arrays = checkpoint.spec, jax.device_get(checkpoint.network_arrays)
    width, height = input_size or spec.input_size
    _check_weights(arrays, path)

    def logits(arrays: Arrays, images: jax.Array) -> jax.Array:
        output = forward(spec, arrays, images, Mode())[0]
        return output.logits if input_size or spec.scale else output.scores

    images = _test_images(height, width, spec.channels).astype(spec.pixel_type)
    with all_or_nothing(path) as scratch:
        try:
            model = translate(logits, arrays, images.shape[1:], spec.pixel_type)
        except UntranslatableError as error:
            raise CosdaError(
                f"{path} was not written: this network uses {error}, for which there is no ONNX "
                f"rule. {_INSTEAD}"
            ) from error
        actual = _run(model, {INPUT: images}, path)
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
        if not input_size:
            model = for_any_size(model, spec)
            _run(model, {IMAGE: images[1, :16]}, path)
        onnx.helper.set_model_props(model, _metadata(spec))
        scratch.write_bytes(model.SerializeToString())
    sides = f"N, {height}, {width}" if input_size else "H, W"
    _log.info(
        "The file takes %s [%s, %d]. In ONNX Runtime its logits differ from the network's by %.1g "
        "of the largest.",
        *(images.dtype, sides, images.shape[3], difference),
    )


def _check_weights(arrays: Arrays, path: Path) -> None:
    if broken := [name for name, array in arrays.items() if not np.isfinite(array).all()]:
        raise CosdaError(
            f"{path} was not written: the checkpoint is not finite at {some(broken, 3)}. Give "
            "another --checkpoint."
        )
    if sum(array.nbytes for array in arrays.values()) > onnx.checker.MAXIMUM_PROTOBUF:
        raise CosdaError(f"{path} was not written: one ONNX file holds at most 2 GiB. {_INSTEAD}")


def _metadata(spec: NetworkSpec) -> dict[str, str]:
    metadata = {
        "class_names": spec.classes.names,
        "scale": spec.scale,
        "pixel_size": spec.pixel_size,
        "contrast": spec.contrast,
        "bands": spec.bands,
    }
    return {key: json.dumps(value) for key, value in metadata.items()}


def _test_images(height: int, width: int, channels: int) -> np.ndarray:
    """Make one image of noise, which shows any shift, and one of flat patches.

    There are two so that a mix-up within the batch shows.
    """
    shape = 2, height, width, channels
    noise, colors = np.random.default_rng(0).integers(0, 256, shape, np.uint8)
    return np.stack([noise, colors[np.arange(height) // 12][:, np.arange(width) // 12]])


def _run(model: onnx.ModelProto, inputs: dict[str, np.ndarray], path: Path) -> np.ndarray:
    options = onnxruntime.SessionOptions()
    options.log_severity_level = 4  # what matters is raised too
    options.enable_cpu_mem_arena = False  # or the result would hold on to all that the run used
    content = model.SerializeToString()
    try:
        session = onnxruntime.InferenceSession(content, options, ["CPUExecutionProvider"])
        return session.run(None, inputs)[0]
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
