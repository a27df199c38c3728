"""Opens and checks everything that a run reads, and batches it."""

import dataclasses
import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from cosda_jax.class_files import read_classes
from cosda_jax.classes import CITYSCAPES, Classes
from cosda_jax.config import replaced
from cosda_jax.data.bad_files import BadFiles
from cosda_jax.data.checks.overlap import refuse_overlap
from cosda_jax.data.checks.survey import absent_classes, check_pixel_sizes, quick_check
from cosda_jax.data.feeding.batches import Batches, Stream
from cosda_jax.data.feeding.crops import View
from cosda_jax.data.pictures.bands import TAGGED_OR_FIRST, channels_of
from cosda_jax.data.pictures.contrast import HIGH_BYTE, Contrast
from cosda_jax.data.prefetch import spread_first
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
from cosda_jax.run.sizes import Pixel, choose_views, usual_pixel, views_like
from cosda_jax.run.start import network_spec
from cosda_jax.run_folder import RunFolder
from cosda_jax.scoring.evaluate import refuse_predictions_as_labels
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
        return (self.target or self.source).contrast or self.source.contrast

    def new_spec(self, settings: Settings) -> NetworkSpec:
        """Describes a new network for these inputs."""
        view, bands = self.target_view, self.source.bands
        spec = network_spec(settings, self.classes, view.size)
        spec = dataclasses.replace(spec, scale=view.scale, pixel_size=view.pixel_size, bands=bands)
        return dataclasses.replace(spec, contrast=self.contrast, channels=channels_of(bands))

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
    known = began.classes or (earlier.classes.names if earlier else ())
    classes = earlier.classes if earlier and not data.classes else read_classes(data.classes, known)
    domains = _open_domains(settings, classes, began, earlier, pace)
    source, target = domains[0], domains[-1] if data.target else None
    contrast = domains[-1].contrast or source.contrast
    stored = read_classes(data.val_classes, classes.names) if data.val_classes else None

    def like_the_target(address: str, split: str) -> Dataset | None:
        how = {"stored_classes": stored, "contrast": contrast, "bands": source.bands, "pace": pace}
        return _labelled(address, data, classes, default_split=split, **how) if address else None

    val, labelled = like_the_target(data.val, "val"), like_the_target(data.labelled_target, "train")
    bad_files = BadFiles(data.skip_bad_files)
    surveys = [quick_check(own, bad_files) for own in (*domains, val, labelled) if own]
    counts = surveys[0].counts
    if data.source and (note := absent_classes(source, counts, spread_first(source))):
        _log.warning(note)
    if val:
        # It may read the whole source, so a run under way is not checked again.
        was_checked = folder and began.classes and RunFolder(folder).config()["data"]["val"]
        if data.source and not was_checked:
            refuse_overlap(source, val, "--source")
        if labelled:
            refuse_overlap(labelled, val)
        refuse_predictions_as_labels(val)

    shapes = began.usual_sizes or (surveys[0].usual_size, surveys[len(domains) - 1].usual_size)
    are_set = data.target_scale and (data.source_scale or earlier)  # which overrules the files
    pixels = began.pixel_sizes or tuple(() if are_set else usual_pixel(domains[i]) for i in (0, -1))
    scales = zip(("data.source_scale", "data.target_scale"), began.scales or (), strict=False)
    scaled = replaced(settings, dict(scales))
    if earlier:
        views = views_like(earlier, scaled, shapes[1], pixels[1])
    else:
        views = choose_views(scaled, shapes[0], shapes[1] if target else None, pixels)
    baseline = None
    if settings.baseline:
        baseline = read_baseline(settings.baseline, classes, views[1].size)
        if baseline.checkpoint.spec.bands != source.bands:  # the images must have both
            quick_check(as_read_by(baseline.checkpoint.spec, domains[-1]), bad_files)
    for wanted in {views[1].pixel_size, baseline.checkpoint.spec.pixel_size if baseline else 0}:
        if val and wanted:  # or the run would only fail once it has trained
            check_pixel_sizes(val, wanted, bad_files)
    own = Inputs(classes, source, target, val, *views, bad_files, baseline, counts, began, labelled)
    return dataclasses.replace(own, plan=_plan_of(own, pixels))


def reopen_source(data: DataSettings, classes: Classes, plan: DataPlan) -> Dataset:
    """Opens a run's source alone, as the run read it."""
    return _open_domains(Settings(data=dataclasses.replace(data, target="")), classes, plan)[0]


def make_batches(settings: Settings, inputs: Inputs) -> Batches:
    """Builds the batches of a whole network's training, as a function of the step's number."""
    bad_files, target = inputs.bad_files, None
    source = Stream(settings, inputs.source, inputs.source_view, bad_files, is_target=False)
    if inputs.target and uses_target(settings):
        target = Stream(settings, inputs.target, inputs.target_view, bad_files, is_target=True)
    return Batches(source, target, settings.batch_size)


def _open_domains(
    settings: Settings,
    classes: Classes,
    began: DataPlan,
    earlier: NetworkSpec | None = None,
    pace: Pace = FULL,
) -> list[Dataset]:
    """Opens those of the source and the target that the run has, with their bands and contrasts."""
    data, sets = settings.data, []
    how: Any = {"contrast": HIGH_BYTE, "pace": pace}  # which spares each from choosing a contrast
    if data.source:
        sets.append(_labelled(data.source, data, classes, images=data.source_images, **how))
    if data.target:  # its own labels are never read
        sets.append(open_dataset(data.target, classes, labels="unread", **how))
    if began.bands is not None and began.contrasts:
        planned = zip(sets, began.contrasts, strict=False)
        sets = [dataclasses.replace(own, bands=began.bands, contrast=c) for own, c in planned]
    elif earlier:
        sets = calibrated(sets, data.bands or earlier.bands, earlier.contrast)
    else:  # the bands of the command, or of its trained weights, or else all there are
        trained = store.trained_bands(Path(settings.init)) if settings.init else ()
        chosen = () if trained == TAGGED_OR_FIRST else trained
        sets = calibrated(sets, data.bands or chosen or None)
    if data.target and data.pseudo_labels:
        sets[-1] = with_pseudo_labels(sets[-1], Path(data.pseudo_labels))
    return sets


def _labelled(address: str, data: DataSettings, classes: Classes, **options: Any) -> Dataset:
    """Opens a labelled set. A folder's void value may be a real class among a public set's ids."""
    labelled = filter(None, (data.source, data.val, data.labelled_target))
    folders = [own for own in labelled if Address.parse(own).kind.numbering is None]
    void = data.ignore_labels if address in folders or not folders else ()
    return open_dataset(address, classes, labels="required", ignore_labels=void, **options)


def _plan_of(inputs: Inputs, pixels: tuple[Pixel, ...]) -> DataPlan:
    source, target, labelled = inputs.source, inputs.target, inputs.labelled_target
    classes, first, second = source.classes, inputs.source_view, inputs.target_view
    return DataPlan(
        classes=classes.names,
        class_colours=classes.colors,
        class_values=classes.values,
        class_ranges=classes.ranges,
        bands=source.bands,
        contrasts=(source.contrast, inputs.contrast),
        usual_sizes=(first.shape, second.shape),
        pixel_sizes=pixels,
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
