"""The commands as Python functions, and the work that the two share."""

import contextlib
import dataclasses
import functools
import logging
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, TypeAlias

from ml_collections import ConfigDict

from cosda_jax import devices, files, sealing
from cosda_jax.class_files import ClassesLike, read_classes
from cosda_jax.classes import Classes
from cosda_jax.config import FIELDS, checked, load_config
from cosda_jax.data.bad_files import BadFiles
from cosda_jax.data.checks.survey import quick_check
from cosda_jax.data.pictures.bands import Bands
from cosda_jax.data.sets.dataset import Dataset
from cosda_jax.data.sets.opening import open_dataset
from cosda_jax.errors import CosdaError
from cosda_jax.inference.model import Model, load
from cosda_jax.models.spec import NetworkSpec
from cosda_jax.scoring.evaluate import evaluate_network
from cosda_jax.weights import convert as converting
from cosda_jax.weights import export as exporting
from cosda_jax.weights import hub, store
from cosda_jax.weights.heads import refuse_moved_names

PathLike = str | os.PathLike[str]
Config: TypeAlias = ConfigDict | PathLike | None

_log = logging.getLogger(__name__)


def train(config: Config, workdir: PathLike, **settings: Any) -> dict | None:
    """Trains in `workdir`, or resumes the run that is there.

    `config` is a config, or its name or file. None stands for the stored run's, or else `default`.
    `settings` change its keys. Those of `data` need no prefix, as in `source="day"` and
    `classes=["background", "crack"]`; write other groups' as `**{"cosine.weight": 0}`.

    Returns the last checkpoint's scores on `val`, as `cosda evaluate` writes them, or None without
    such a set.
    """
    return _run("train", config, Path(workdir), settings)


def adapt(config: Config, workdir: PathLike, **settings: Any) -> dict | None:
    """Like `train`, but a whole network gets the paper's two stages. None stands for `auto`."""
    return _run("adapt", config, Path(workdir), settings)


def distill(checkpoint: PathLike, out: PathLike, **settings: Any) -> dict | None:
    """Trains a small network in `out` on what the model at `checkpoint` predicts, or resumes that.

    `target` names the images, if not those of the model's run. Other `settings` are as in `train`.
    Returns how well the two models agree on held-out images.
    """
    return _run("train", "distill", Path(out), settings | {"student_of": checkpoint})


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
    segmenter, bad_files = _as_model(model).segmenter(mirror), BadFiles(skip_bad_files)
    dataset = open_scored(data, segmenter.spec, classes, val_classes, ignore_labels, bad_files)
    return evaluate_network(segmenter, dataset, bad_files).as_json()


def open_scored(
    data: PathLike,
    spec: NetworkSpec | None,
    classes: ClassesLike,
    val_classes: ClassesLike,
    ignore_labels: Sequence[int],
    bad_files: BadFiles,
    bands: Bands = (),
) -> Dataset:
    """Opens and checks a labelled set, to score the network of `spec` or stored predictions."""
    scored = spec.classes if spec else read_classes(classes)
    stored = read_classes(val_classes, scored.names) if val_classes else None
    if spec and classes:
        scored, stored = _matched(read_classes(classes, scored.names), scored, stored, classes)
    dataset = open_dataset(
        os.fspath(data),
        scored,
        labels="required",
        default_split="val",
        ignore_labels=checked("data.ignore_labels", ignore_labels),
        stored_classes=stored,
        contrast=spec.contrast if spec else (),
        bands=spec.bands if spec else bands or (1,),  # stored predictions need only the sizes
    )
    quick_check(dataset, bad_files, only_scored=True)
    return dataset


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


def run(
    command: str, config: Config, folder: Path, overrides: dict[str, Any], is_dry: bool = False
) -> Any:
    """Trains, or only rehearses that, and returns the recipe's result."""
    # Imported late, so that what does not train starts sooner.
    from cosda_jax.recipes.choice import choose_settings
    from cosda_jax.recipes.table import run_recipe
    from cosda_jax.run.dry_run import dry_run

    loaded = load_config(config) if isinstance(config, str | os.PathLike) else config
    recipe = functools.partial(run_recipe, choose_settings(command, folder, loaded, overrides))
    return dry_run(recipe, folder) if is_dry else recipe(folder)


def _run(command: str, config: Config, folder: Path, given: dict[str, Any]) -> dict | None:
    devices.enable_compilation_cache()
    overrides = {f"data.{k}" if f"data.{k}" in FIELDS else k: value for k, value in given.items()}
    result = run(command, config, folder, overrides)
    return result and result.as_json()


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
