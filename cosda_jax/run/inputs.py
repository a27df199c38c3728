"""Opens and checks everything that a run reads, and batches it."""

import dataclasses
import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from cosda_jax.class_files import read_classes
from cosda_jax.classes import CITYSCAPES, Classes
from cosda_jax.data.bad_files import BadFiles
from cosda_jax.data.checks import sanity
from cosda_jax.data.checks.overlap import refuse_overlap
from cosda_jax.data.checks.survey import quick_check
from cosda_jax.data.feeding import sampling
from cosda_jax.data.feeding.batches import Batches, Stream
from cosda_jax.data.pictures.bands import Bands, channels_of
from cosda_jax.data.pictures.contrast import HIGH_BYTE, Contrast
from cosda_jax.data.sets.address import Address
from cosda_jax.data.sets.calibration import calibrated
from cosda_jax.data.sets.dataset import Dataset
from cosda_jax.data.sets.opening import open_dataset, with_pseudo_labels
from cosda_jax.errors import CosdaError
from cosda_jax.inference.contrast import as_read_by
from cosda_jax.models.spec import NetworkSpec
from cosda_jax.pace import FULL, Pace
from cosda_jax.report.baseline import Baseline, read_baseline
from cosda_jax.run.plan import DataPlan, label_counts, thumbnails
from cosda_jax.run.sizes import View, choose_views, usual_pixel, views_like
from cosda_jax.run.start import network_spec
from cosda_jax.run_folder import RunFolder
from cosda_jax.scoring.image_scores import refuse_predictions_as_labels
from cosda_jax.settings import DataSettings, Settings
from cosda_jax.step.algorithm import uses_target
from cosda_jax.weights import store

_log = logging.getLogger(__name__)


@dataclasses.dataclass(frozen=True)
class Inputs:
    """A run's data sets, with the sizes at which it sees them."""

    classes: Classes
    source: Dataset  # in a run without one, the target stands in
    target: Dataset | None
    val: Dataset | None
    source_view: View
    target_view: View
    bad_files: BadFiles
    baseline: Baseline | None
    source_counts: np.ndarray  # pixels of each class, in a sample of its labels
    plan: DataPlan
    labelled_target: Dataset | None = None

    @property
    def has_source(self) -> bool:
        return self.source is not self.target

    @property
    def contrast(self) -> Contrast:
        """The range of deep pixel values that the network is shown, now and in predictions."""
        return _shown_contrast(self.source, self.target)

    @property
    def bands(self) -> Bands:
        """The bands that are read from every set, and from what is predicted later."""
        return self.source.bands

    def new_spec(self, settings: Settings) -> NetworkSpec:
        """Describes a new network for these inputs."""
        view = self.target_view
        spec = network_spec(settings, self.classes, view.size)
        spec = dataclasses.replace(spec, scale=view.scale, pixel_size=view.pixel_size)
        return dataclasses.replace(
            spec, contrast=self.contrast, bands=self.bands, channels=channels_of(self.bands)
        )

    def with_pseudo_labels(self, folder: Path) -> "Inputs":
        """Returns these inputs with the target labelled from `folder`."""
        assert self.target
        target = with_pseudo_labels(self.target, folder)
        quick_check(target, self.bad_files)
        return dataclasses.replace(self, target=target)


def open_inputs(
    settings: Settings,
    folder: Path | None = None,
    choose_views: Callable[..., tuple[View, View]] = choose_views,
    earlier: NetworkSpec | None = None,
    pace: Pace = FULL,
    needs_source: bool = True,
) -> Inputs:
    """Opens and checks a run's data sets. What a run under way in `folder` decided still stands.

    A run that goes on from an `earlier` network needs no source.
    """
    data, began = settings.data, DataPlan.of_run(RunFolder(folder)) if folder else DataPlan()
    network_spec(settings, CITYSCAPES, ())  # so that a mistake in it need not wait for the data
    lacks_source = needs_source and not (data.source or earlier)
    if lacks_source or (uses_target(settings) and not data.target):
        name = "source" if lacks_source else "target"
        raise CosdaError(f"Training needs {name} images. Pass --{name} FOLDER (data.{name}).")
    if earlier and not data.classes:
        classes = earlier.classes
    else:
        classes = read_classes(
            data.classes, began.classes or (earlier.classes.names if earlier else ())
        )
    source, target, val, labelled = sets = _open_sets(
        data,
        classes,
        began,
        pace,
        _wanted_bands(settings, earlier),
        earlier.contrast if earlier else (),
    )
    bad_files = BadFiles(data.skip_bad_files)
    surveys = {own: quick_check(own, bad_files) for own in dict.fromkeys(sets) if own}
    counts = surveys[source].counts
    if data.source:
        for note in sanity.absent_classes(source, sanity.search_for_classes(source, counts)):
            _log.warning(note)
    # It may read the whole source, so a run under way is not checked again.
    was_checked = folder and began.classes and RunFolder(folder).config()["data"]["val"]
    if val and data.source and not was_checked:
        refuse_overlap(source, val, "--source")
    if labelled and val:
        refuse_overlap(labelled, val)
    if val:
        refuse_predictions_as_labels(val)

    shapes = began.usual_sizes or (surveys[source].usual_size, surveys[target or source].usual_size)
    scales = began.scales or (0, 0)
    are_set = data.target_scale and (data.source_scale or earlier)  # which overrules the files
    pixels = began.pixel_sizes or tuple(
        () if are_set else usual_pixel(own) for own in (source, target or source)
    )
    if earlier:
        views = views_like(earlier, settings, shapes[1], scales[1], pixels[1])
    else:
        data = dataclasses.replace(
            data,
            source_scale=data.source_scale or scales[0],
            target_scale=data.target_scale or scales[1],
        )
        views = choose_views(
            dataclasses.replace(settings, data=data),
            shapes[0],
            shapes[1] if target else None,
            pixels,
        )
    baseline = (
        read_baseline(settings.baseline, classes, views[1].size) if settings.baseline else None
    )
    if baseline and baseline.checkpoint.spec.bands != source.bands:  # the images must have both
        quick_check(as_read_by(baseline.checkpoint.spec, target or source), bad_files)
    plan = dataclasses.replace(_plan_of(source, target, labelled, views), pixel_sizes=pixels)
    return Inputs(classes, source, target, val, *views, bad_files, baseline, counts, plan, labelled)


def reopen_source(data: DataSettings, classes: Classes, plan: DataPlan) -> Dataset:
    """Opens a run's source alone, as the run read it."""
    data = dataclasses.replace(data, target="", val="", labelled_target="")
    return _open_sets(data, classes, plan, FULL)[0]


def _plan_of(
    source: Dataset, target: Dataset | None, labelled: Dataset | None, views: tuple[View, View]
) -> DataPlan:
    classes, (first, second) = source.classes, views
    return DataPlan(
        classes=classes.names,
        class_colours=classes.colors,
        class_values=classes.values,
        class_ranges=classes.ranges,
        bands=source.bands,
        contrasts=(source.contrast, _shown_contrast(source, target)),
        usual_sizes=(first.shape, second.shape),
        input_sizes=(first.size, second.size),
        scales=(first.scale, second.scale),
        source_images=len(source),
        target_images=len(target or ()),
        labelled_target_images=len(labelled or ()),
        thumbnails_of_the_source=thumbnails(source),
        thumbnails_of_the_target=thumbnails(target) if target else None,
        labels_of_the_source=None if source is target else label_counts(source),
        labels_of_the_labelled_target=label_counts(labelled) if labelled else None,
    )


def _wanted_bands(settings: Settings, earlier: NetworkSpec | None) -> Bands | None:
    """Returns the bands of the command, or of its trained weights. None asks for all there are."""
    if earlier:
        return settings.data.bands or earlier.bands
    trained = store.trained_bands(Path(settings.init)) if settings.init else ()
    return settings.data.bands or trained or None


def _shown_contrast(source: Dataset, target: Dataset | None) -> Contrast:
    return (target and target.contrast) or source.contrast


def _ignored_in(address: str, data: DataSettings) -> tuple[int, ...]:
    """Returns a set's void values. A folder's may be a real class among a public set's ids."""

    def has_own_ids(text: str) -> bool:
        return bool(text) and Address.parse(text).kind.numbering is None

    labelled = data.source, data.val, data.labelled_target
    return data.ignore_labels if has_own_ids(address) or not any(map(has_own_ids, labelled)) else ()


def _open_sets(
    data: DataSettings,
    classes: Classes,
    began: DataPlan,
    pace: Pace,
    bands: Bands | None = None,
    earlier: Contrast = (),
) -> tuple[Dataset, Dataset | None, Dataset | None, Dataset | None]:
    """Opens the source, the target, the validation set and the labelled target."""

    def opened(address: str, **options: Any) -> Dataset:
        dataset = open_dataset(address, classes, **options)
        return dataclasses.replace(dataset, pace=pace)

    def with_labels(address: str, **options: Any) -> Dataset | None:
        if not address:
            return None
        return opened(
            address, labels="required", ignore_labels=_ignored_in(address, data), **options
        )

    undecided = {"contrast": HIGH_BYTE}  # which spares each set from choosing its own
    source = with_labels(data.source, images=data.source_images, **undecided)
    # The target's own labels are never read.
    target = opened(data.target, labels="unread", **undecided) if data.target else None
    if began.bands is not None and began.contrasts:
        source, target = (
            own and dataclasses.replace(own, bands=began.bands, contrast=contrast)
            for own, contrast in zip((source, target), began.contrasts, strict=True)
        )
    else:
        both = calibrated([own for own in (source, target) if own], bands, earlier)
        source, target = source and both[0], target and both[-1]
    if target and data.pseudo_labels:
        target = with_pseudo_labels(target, Path(data.pseudo_labels))
    source = source or target
    assert source
    stored = read_classes(data.val_classes, classes.names) if data.val_classes else None
    as_target = {
        "stored_classes": stored,
        "contrast": _shown_contrast(source, target),
        "bands": source.bands,
    }
    val = with_labels(data.val, default_split="val", **as_target)
    return source, target, val, with_labels(data.labelled_target, **as_target)


def make_batches(settings: Settings, inputs: Inputs) -> Batches:
    """Builds the batches of a whole network's training, as a function of the step's number."""

    def stream(dataset: Dataset, view: View, seed: int, temperature: float = 0) -> Stream:
        if temperature:
            shares = sampling.class_shares(dataset, settings.data.workers)
            sampler = sampling.rare_classes_first(shares, temperature, seed)
        else:
            sampler = sampling.shuffled_epochs(len(dataset), seed)
        if view.scale:
            planes = max(len(dataset.bands), 1)
            crops = sampling.crops_per_visit(
                len(dataset), view.shape, view.scale, view.size, planes
            )
            sampler = sampling.in_visits(sampler, crops)
        has_teacher = dataset is inputs.target and settings.teacher.enabled
        margins = settings.teacher.margins if has_teacher else ()
        return Stream(
            dataset,
            sampler,
            view.size,
            inputs.bad_files,
            seed,
            settings.augment,
            view.scale,
            margins,
            view.softening,
            has_teacher,
            view.pixel_size,
        )

    seed, temperature = 2 * settings.seed, settings.data.rare_class_temperature
    if len(inputs.source.classes) < settings.data.rare_class_min_classes:
        temperature = 0
    source, target = stream(inputs.source, inputs.source_view, seed, temperature), None
    if inputs.target and uses_target(settings):
        target = stream(inputs.target, inputs.target_view, seed + 1)
    return Batches(source, target, settings.batch_size)
