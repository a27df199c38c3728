"""Converts, evaluates and exports models, for Python callers and for the commands alike."""

import contextlib
import dataclasses
import logging
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from cosda_jax import files, sealing
from cosda_jax.class_files import ClassesLike, read_classes
from cosda_jax.classes import Classes
from cosda_jax.config import checked
from cosda_jax.data.bad_files import BadFiles
from cosda_jax.data.checks.survey import quick_check
from cosda_jax.data.sets.opening import open_validation
from cosda_jax.errors import CosdaError
from cosda_jax.inference.model import Model, load
from cosda_jax.inference.segmenter import Segmenter
from cosda_jax.scoring.evaluate import evaluate_network
from cosda_jax.scoring.scores import Scores
from cosda_jax.weights import convert as converting
from cosda_jax.weights import export as exporting
from cosda_jax.weights import hub, store
from cosda_jax.weights.heads import refuse_moved_names

PathLike = str | os.PathLike[str]

_log = logging.getLogger(__name__)


def convert(
    weights: PathLike,
    out: PathLike | None = None,
    *,
    classes: ClassesLike = None,
    head: str | None = None,
    style: str | None = None,
    aspp_rates: Sequence[int] = (),
    input_size: Sequence[int] | None = None,
    scale: float | None = None,
) -> Model:
    """Makes a model of a name on the hub, or of a torch file or folder, as `cosda convert` does.

    It is also saved in the folder `out`, if that is given. A backbone alone gets a new head, of
    the kind that `head` names or else its usual one.
    """
    conversion = convert_and_save(weights, out, classes, style, aspp_rates, input_size, scale, head)
    _log.info("%s", conversion)
    return Model(conversion.checkpoint, os.fspath(weights))


def convert_and_save(
    weights: PathLike,
    out: PathLike | None,
    classes: ClassesLike,
    style: str | None,
    aspp_rates: Sequence[int] | str | None,
    input_size: Sequence[int] | str | None,
    scale: float | str | None,
    head: str | None = None,
) -> converting.Conversion:
    """Does the work of `convert`, and returns its account too. Numbers may be given as text."""
    if out is not None:
        files.require_vacant(Path(out))
    size, rates = _size(input_size), checked("model.aspp_rates", aspp_rates or ())
    named = read_classes(classes) if classes else None
    name = os.fspath(weights)
    path, revision = hub.locate(name)
    conversion = converting.convert(
        path,
        name=name,
        style=style,
        aspp_rates=rates,
        classes=named,
        # A head may have a COCO file's categories without the background that we put first.
        other_classes=read_classes(classes, named.names[1:]) if named else None,
        input_size=size,
        scale=None if scale is None else checked("data.target_scale", scale),
        head_kind=head,
    )
    spec = conversion.checkpoint.spec
    if style and style != spec.style:
        _log.warning("--style has no effect: the %s backbone has one style.", spec.backbone)
    if rates and spec.head != "aspp":
        _log.warning("--aspp-rates has no effect: the head is %s.", spec.head)
    if out is not None:
        store.save(Path(out), conversion.checkpoint)
    return dataclasses.replace(conversion, revision=revision)


def evaluate(
    model: Model | PathLike,
    data: PathLike,
    *,
    classes: ClassesLike = None,
    val_classes: ClassesLike = None,
    ignore_labels: Sequence[int] = (),
    mirror: bool = False,
    skip_bad_files: bool = False,
) -> dict[str, Any]:
    """Scores a model on labelled images, and returns what `cosda evaluate --json` writes."""
    model, ignored = _as_model(model), checked("data.ignore_labels", ignore_labels)
    segmenter, bad_files = model.segmenter(mirror), BadFiles(skip_bad_files)
    return score(segmenter, os.fspath(data), classes, val_classes, ignored, bad_files).as_json()


def score(
    segmenter: Segmenter,
    data: str,
    classes: ClassesLike,
    val_classes: ClassesLike,
    ignored: tuple[int, ...],
    bad_files: BadFiles,
) -> Scores:
    """Opens a labelled set by the network's classes, or by those given, and scores it."""
    spec, trained = segmenter.spec, segmenter.spec.classes
    stored = read_classes(val_classes, trained.names) if val_classes else None
    scored = trained
    if classes:
        scored, stored = _matched(read_classes(classes, trained.names), trained, stored, classes)
    dataset = open_validation(data, scored, stored, ignored, spec.contrast, spec.bands)
    quick_check(dataset, bad_files, only_scored=True)
    return evaluate_network(segmenter, dataset, bad_files)


def export(
    model: Model | PathLike,
    out: PathLike,
    *,
    input_size: Sequence[int] | str | None = None,
    overwrite: bool = False,
) -> None:
    """Writes a model as safetensors for PyTorch, or as ONNX, by the suffix of `out`."""
    out = Path(out)
    suffix = out.suffix.lower()
    if suffix not in ("", ".safetensors", ".onnx"):
        raise CosdaError(
            f"End {out} in .safetensors or .onnx. `torch.load` reads neither: in PyTorch, use "
            "`safetensors.torch.load_file`."
        )
    if input_size is not None and suffix != ".onnx":
        raise CosdaError(f"--input-size is for ONNX. End {out} in .onnx, or leave it out.")
    sealing.refuse_to_overwrite([out], overwrite)
    if suffix == ".onnx":
        from cosda_jax.weights.onnx_export.writing import export_onnx  # which needs an extra

        size, checkpoint = _size(input_size), _as_model(model).trained_checkpoint()
        export_onnx(checkpoint, out, size)
    else:
        exporting.export(_as_model(model).checkpoint(), out)
    sealing.seal_beside(out)


def _as_model(model: Model | PathLike) -> Model:
    return model if isinstance(model, Model) else load(model)


def _size(given: Sequence[int] | str | None) -> tuple[int, ...]:
    """Reads an input size. The result is empty if none is given."""
    if given is None:
        return ()
    with contextlib.suppress(CosdaError):
        if len(size := checked("data.target_size", given)) == 2:
            return size
    raise CosdaError(
        f"--input-size needs a width and a height from 16 to 8192, as in 1024,512, not {given!r}."
    )


def _matched(
    given: Classes, trained: Classes, stored: Classes | None, where: object
) -> tuple[Classes, Classes | None]:
    """Returns the network's classes, and those that the labels store if they are others."""
    likeness, advice = given.likeness(trained), "To match by name, give it as --val-classes."
    if likeness == "unlike":
        raise CosdaError(
            f"{where} names {len(given)} classes, but the network predicts {len(trained)}. {advice}"
        )
    if likeness == "reordered":
        return trained, stored or given
    if likeness == "renamed":
        refuse_moved_names(given, trained, where, advice)
        _log.warning("%s renames the network's classes. They are matched by position.", where)
    return given, stored
