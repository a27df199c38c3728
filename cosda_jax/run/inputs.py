"""What a run reads: opened, checked and ready to be batched."""

import dataclasses
import logging
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from cosda_jax.data import sampling, sanity
from cosda_jax.data.address import Address
from cosda_jax.data.batches import Batches, Stream
from cosda_jax.data.class_files import read_classes
from cosda_jax.data.classes import CITYSCAPES, Classes
from cosda_jax.data.opening import open_dataset, open_validation, with_pseudo_labels
from cosda_jax.data.samples import BadFiles, Contrast, Dataset
from cosda_jax.data.survey import quick_check
from cosda_jax.errors import CosdaError
from cosda_jax.models.discriminator import SMALLEST_INPUT
from cosda_jax.report.baseline import Baseline, read_baseline
from cosda_jax.run.start import network_spec
from cosda_jax.settings import DataSettings, Settings
from cosda_jax.step.algorithm import uses_target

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
    order: int  # runs begun in format 1 keep their order of images

    @property
    def contrast(self) -> Contrast:
        """What predictions repeat."""
        return (self.target and self.target.contrast) or self.source.contrast

    def with_pseudo_labels(self, folder: Path) -> "Inputs":
        assert self.target
        target = with_pseudo_labels(self.target, folder)
        quick_check(target, self.bad_files)
        return dataclasses.replace(self, target=target)

    def fingerprint(self) -> dict[str, object]:
        """What must not change during a run, since batches and labels depend on it."""
        return {
            "classes": list(self.classes.names),
            "class colours": list(map(list, self.classes.colors)),
            "class values": list(map(list, self.classes.values)),
            "input sizes": [list(self.source_size), list(self.target_size)],
            "source images": len(self.source),
            "target images": len(self.target or ()),
            "contrasts": [list(self.source.contrast), list(self.contrast)],
            "order": self.order,
        }


def open_inputs(settings: Settings, recorded: Mapping[str, Any] | None = None) -> Inputs:
    """`recorded` is the fingerprint of a run under way, whose decisions stand."""
    data, recorded = settings.data, recorded or {}
    network_spec(settings, CITYSCAPES, ())  # so that a mistake in it need not wait for the data
    if not data.source or (uses_target(settings) and not data.target):
        name = "target" if data.source else "source"
        raise CosdaError(f"Training needs {name} images. Pass --{name} FOLDER (data.{name}).")
    classes, bad_files = read_classes(data.classes), BadFiles(data.skip_bad_files)
    source, target, val = _open_sets(data, classes, recorded.get("contrasts", ((), ())))
    of_source, *others = (quick_check(d, bad_files) for d in (source, target, val) if d)
    notes = sanity.absent_classes(source, sanity.search_for_classes(source, of_source.counts))
    notes += sanity.shared_images(source, val) if val else []

    crop, shapes = settings.augment.crop_size, [of_source.usual_size]
    shapes.append(others[0].usual_size if target else shapes[0])
    source_size = _completed(data.source_size, shapes[0], crop)
    target_size = _completed(data.target_size, shapes[1], crop)
    _check_sizes(settings, source_size, target_size)
    for name, shape, size in (
        ("source", shapes[0], source_size),
        ("target", shapes[1], target_size),
    ):
        if name == "source" or target:
            _log.info("Resizing %s images from %dx%d to %dx%d.", name, *shape, *size)
            notes += sanity.distortion(name, shape, size)
    for note in notes:
        _log.warning(note)
    baseline = read_baseline(settings.baseline, classes, target_size) if settings.baseline else None
    order = recorded.get("order", 2)
    return Inputs(
        classes, source, target, val, source_size, target_size, bad_files, baseline, order
    )


def _open_sets(
    data: DataSettings, classes: Classes, contrasts: Sequence[Sequence[float]]
) -> tuple[Dataset, Dataset | None, Dataset | None]:
    # A folder's void value may be a real class among a public set's label ids.
    is_folder = [Address.parse(text).kind == "folder" for text in (data.source, data.val) if text]
    ignored = [data.ignore_labels if own or not any(is_folder) else () for own in is_folder]
    source = open_dataset(
        data.source,
        classes,
        labels="required",
        ignore_labels=ignored[0],
        images=data.source_images,
        contrast=tuple(contrasts[0]),
    )
    target = val = None
    if data.target:  # its own labels are never read
        target = open_dataset(data.target, classes, labels="unread", contrast=tuple(contrasts[1]))
        if data.pseudo_labels:
            target = with_pseudo_labels(target, Path(data.pseudo_labels))
    if data.val:
        stored = read_classes(data.val_classes) if data.val_classes else None
        contrast = (target and target.contrast) or source.contrast
        val = open_validation(data.val, classes, stored, ignored[1], contrast)
    return source, target, val


def make_batches(settings: Settings, inputs: Inputs) -> Batches:
    def stream(dataset: Dataset, size: tuple[int, ...], seed: int, temperature: float) -> Stream:
        if temperature:
            shares = sampling.class_shares(dataset, settings.data.workers)
            sampler = sampling.rare_classes_first(shares, temperature, seed)
        else:
            epochs = sampling.overlapping_epochs if inputs.order == 1 else sampling.shuffled_epochs
            sampler = epochs(len(dataset), seed)
        crop_size, flip = settings.augment.crop_size, settings.augment.flip
        return Stream(dataset, sampler, size, inputs.bad_files, seed, crop_size, flip)

    seed, temperature = 2 * settings.seed, settings.data.rare_class_temperature
    source, target = stream(inputs.source, inputs.source_size, seed, temperature), None
    if inputs.target and uses_target(settings):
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
