"""What a run reads: opened, checked and ready to be batched."""

import dataclasses
import logging
from pathlib import Path

from cosda_jax.data import sampling
from cosda_jax.data.batches import Batches, Stream
from cosda_jax.data.classes import Classes, read_classes
from cosda_jax.data.layouts import open_dataset, with_pseudo_labels
from cosda_jax.data.samples import BadFiles, Dataset
from cosda_jax.data.survey import quick_check
from cosda_jax.errors import CosdaError
from cosda_jax.models.discriminator import SMALLEST_INPUT
from cosda_jax.settings import Settings
from cosda_jax.training.baseline import Baseline, read_baseline

_log = logging.getLogger(__name__)


@dataclasses.dataclass(frozen=True)
class Inputs:
    classes: Classes
    source: Dataset
    target: Dataset | None
    val: Dataset | None
    source_size: tuple[int, ...]
    target_size: tuple[int, ...]
    bad_files: BadFiles
    baseline: Baseline | None

    def fingerprint(self) -> dict[str, object]:
        """What must not change during a run, since batches and labels depend on it."""
        return {
            "classes": list(self.classes.names),
            "class colours": list(map(list, self.classes.colors)),
            "input sizes": [list(self.source_size), list(self.target_size)],
            "source images": len(self.source),
            "target images": len(self.target or ()),
        }


def open_inputs(settings: Settings) -> Inputs:
    data = settings.data
    if not data.source or (settings.uses_target and not data.target):
        name = "target" if data.source else "source"
        raise CosdaError(f"Training needs {name} images. Pass --{name} KIND:PATH (data.{name}).")
    classes, bad_files = read_classes(data.classes), BadFiles(data.skip_bad_files)
    source = open_dataset(
        data.source,
        classes,
        labels="required",
        ignore_labels=data.ignore_labels,
        images=data.source_images,
    )
    # The target's own labels are never even listed.
    target = open_dataset(data.target, classes, labels="unread") if data.target else None
    if target and data.pseudo_labels:
        target = with_pseudo_labels(target, Path(data.pseudo_labels))
    val = None
    if data.val:
        val = open_dataset(
            data.val,
            classes,
            labels="required",
            default_split="val",
            ignore_labels=data.ignore_labels,
        )
        if source.numbering == "train" != val.numbering:
            val = dataclasses.replace(val, ignore_labels=())
        elif val.numbering == "train" != source.numbering:
            # A folder's void value may be a real class among a public set's label ids.
            source = dataclasses.replace(source, ignore_labels=())
    source_shape, *others = (quick_check(d, bad_files) for d in (source, target, val) if d)
    crop = settings.augment.crop_size
    source_size = _completed(data.source_size, source_shape, crop)
    target_size = _completed(data.target_size, others[0] if target else source_shape, crop)
    _check_sizes(settings, source_size, target_size)
    baseline = read_baseline(settings.baseline, classes, target_size) if settings.baseline else None
    return Inputs(classes, source, target, val, source_size, target_size, bad_files, baseline)


def make_batches(settings: Settings, inputs: Inputs) -> Batches:
    def stream(dataset: Dataset, size: tuple[int, ...], seed: int, temperature: float) -> Stream:
        if temperature:
            shares = sampling.class_shares(dataset, settings.data.workers)
            sampler = sampling.rare_classes_first(shares, temperature, seed)
        else:
            sampler = sampling.shuffled_epochs(len(dataset), seed)
        crop_size, flip = settings.augment.crop_size, settings.augment.flip
        return Stream(dataset, sampler, size, inputs.bad_files, seed, crop_size, flip)

    seed, temperature = 2 * settings.seed, settings.data.rare_class_temperature
    source, target = stream(inputs.source, inputs.source_size, seed, temperature), None
    if inputs.target and settings.uses_target:
        target = stream(inputs.target, inputs.target_size, seed + 1, temperature=0)
    return Batches(source, target, settings.batch_size)


def _completed(
    size: tuple[int, ...], shape: tuple[int, int], crop: tuple[int, ...]
) -> tuple[int, ...]:
    """Give a lone width the height that keeps `shape`, and grow both if the crop needs it."""
    if len(size) == 2:
        return size
    width, height = size[0], _aligned(size[0] * shape[1] / shape[0])
    if crop and height < crop[1]:
        width, height = max(_aligned(crop[1] * shape[0] / shape[1]), width), crop[1]
        _log.info("Resizing to %dx%d, not %d wide, so that the crop fits.", width, height, size[0])
    return width, height


def _aligned(length: float) -> int:
    """The nearest 16n + 1, which aligned corners fit."""
    return 16 * max(round((length - 1) / 16), 1) + 1


def _check_sizes(settings: Settings, source: tuple[int, ...], target: tuple[int, ...]) -> None:
    crop = settings.augment.crop_size
    for name, size in (("source", source), ("target", target)):
        if crop and (crop[0] > size[0] or crop[1] > size[1]):
            raise CosdaError(
                f"augment.crop_size={crop} does not fit into {name} images resized to {size}. "
                f"Lower it, or raise data.{name}_size."
            )
    if settings.teacher.mix_weight and not crop and source != target:
        raise CosdaError("Class mixing needs images of one size. Set augment.crop_size.")
    if settings.adversarial.weight and min(crop or (*source, *target)) < SMALLEST_INPUT:
        raise CosdaError(
            f"The discriminator needs {SMALLEST_INPUT} pixels a side. Raise data.source_size, "
            "data.target_size or augment.crop_size."
        )
