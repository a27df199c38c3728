"""Opens and checks everything that a run reads, and batches it."""

import dataclasses
import logging
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import numpy as np

from cosda_jax.class_files import read_classes
from cosda_jax.classes import CITYSCAPES, Classes
from cosda_jax.data.bad_files import BadFiles
from cosda_jax.data.checks import sanity
from cosda_jax.data.checks.overlap import refuse_overlap
from cosda_jax.data.checks.survey import quick_check
from cosda_jax.data.feeding import sampling
from cosda_jax.data.feeding.batches import Batches, Stream
from cosda_jax.data.pictures.bands import Bands
from cosda_jax.data.pictures.contrast import Contrast
from cosda_jax.data.sets.address import Address
from cosda_jax.data.sets.dataset import Dataset
from cosda_jax.data.sets.opening import open_dataset, open_validation, with_pseudo_labels
from cosda_jax.errors import CosdaError
from cosda_jax.models.spec import NetworkSpec
from cosda_jax.report.baseline import Baseline, read_baseline
from cosda_jax.run import workdir
from cosda_jax.run.image_record import checked_thumbnails
from cosda_jax.run.sizes import View, choose_views, views_like
from cosda_jax.run.start import network_spec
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
    order: int  # runs begun in format 1 keep their order of images
    labelled_target: Dataset | None = None
    thumbnails: Mapping[str, list[str]] = dataclasses.field(default_factory=dict)  # by set

    @property
    def has_source(self) -> bool:
        return self.source is not self.target

    @property
    def contrast(self) -> Contrast:
        """The range of deep pixel values that the network is shown, now and in predictions."""
        return (self.target and self.target.contrast) or self.source.contrast

    @property
    def bands(self) -> Bands:
        """The bands that are read from every set, and from what is predicted later."""
        return self.source.bands

    def new_spec(self, settings: Settings) -> NetworkSpec:
        """Describes a new network for these inputs."""
        spec, scale = (
            network_spec(settings, self.classes, self.target_view.size),
            self.target_view.scale,
        )
        return dataclasses.replace(spec, contrast=self.contrast, bands=self.bands, scale=scale)

    def with_pseudo_labels(self, folder: Path) -> "Inputs":
        """Returns these inputs with the target labelled from `folder`."""
        assert self.target
        target = with_pseudo_labels(self.target, folder)
        quick_check(target, self.bad_files)
        return dataclasses.replace(self, target=target)

    def fingerprint(self) -> dict[str, object]:
        """Lists what must not change during a run, since batches and labels depend on it."""
        return {
            "classes": list(self.classes.names),
            "class colours": list(map(list, self.classes.colors)),
            "class values": list(map(list, self.classes.values)),
            "class ranges": list(map(list, self.classes.ranges)),
            "bands": list(self.bands),
            "input sizes": [list(self.source_view.size), list(self.target_view.size)],
            "usual sizes": [list(self.source_view.shape), list(self.target_view.shape)],
            "scales": [self.source_view.scale, self.target_view.scale],
            "source images": len(self.source),
            "target images": len(self.target or ()),
            "labelled target images": len(self.labelled_target or ()),
            "contrasts": [list(self.source.contrast), list(self.contrast)],
            "order": self.order,
            **{f"thumbnails of the {name}": own for name, own in self.thumbnails.items()},
        }


def open_inputs(
    settings: Settings,
    folder: Path | None = None,
    choose_views: Callable[..., tuple[View, View]] = choose_views,
    earlier: NetworkSpec | None = None,
) -> Inputs:
    """Opens and checks a run's data sets. What a run under way in `folder` decided still stands.

    A run that goes on from an `earlier` network needs no source.
    """
    data, recorded = settings.data, workdir.recorded_data(folder) if folder else {}
    network_spec(settings, CITYSCAPES, ())  # so that a mistake in it need not wait for the data
    if not (data.source or earlier) or (uses_target(settings) and not data.target):
        name = "target" if data.source or earlier else "source"
        raise CosdaError(f"Training needs {name} images. Pass --{name} FOLDER (data.{name}).")
    known = recorded.get("classes", earlier.classes.names if earlier else ())
    classes = read_classes(data.classes, known)
    classes = earlier.classes if earlier and not data.classes else classes
    bad_files = BadFiles(data.skip_bad_files)
    inherited = store.trained_bands(Path(settings.init)) if settings.init else ()
    data = dataclasses.replace(data, bands=data.bands or tuple(recorded.get("bands", inherited)))
    source, target, val = _open_sets(data, classes, recorded.get("contrasts", ((), ())))
    surveys = {
        own: quick_check(own, bad_files) for own in dict.fromkeys((source, target, val)) if own
    }
    counts = surveys[source].counts
    if not earlier:
        notes = sanity.absent_classes(source, sanity.search_for_classes(source, counts))
        for note in notes + (sanity.shared_images(source, val) if val else []):
            _log.warning(note)
    shapes = recorded.get("usual sizes") or [
        # A run that began without this record keeps the rule by which its sizes were chosen.
        own.image_sizes.most_common(1)[0][0] if recorded else own.usual_size
        for own in (surveys[source], surveys[target or source])
    ]
    if earlier:
        views = views_like(earlier, settings, tuple(shapes[1]), recorded.get("scales", [0])[-1])
    else:
        views = choose_views(settings, tuple(shapes[0]), tuple(shapes[1]) if target else None)
    baseline = None
    if settings.baseline:
        baseline = read_baseline(settings.baseline, classes, views[1].size)
    same_bands = tuple(recorded.get("bands", data.bands)) == data.bands
    thumbnails = {
        # A change in the number of images, or in their bands, has a plainer error of its own.
        name: checked_thumbnails(own, recorded.get(f"thumbnails of the {name}"))
        for name, own in (("source", source), ("target", target))
        if own and recorded.get(f"{name} images", len(own)) == len(own) and same_bands
    }
    sets, order = (classes, source, target, val), recorded.get("order", 2)
    inputs = Inputs(*sets, views[0], views[1], bad_files, baseline, counts, order, None, thumbnails)
    return _with_labelled_target(inputs, data) if data.labelled_target else inputs


def _with_labelled_target(inputs: Inputs, data: DataSettings) -> Inputs:
    dataset = open_dataset(
        data.labelled_target,
        inputs.classes,
        labels="required",
        ignore_labels=_ignored_in(data.labelled_target, data),
        contrast=inputs.contrast,
        bands=inputs.bands,
    )
    if data.val_classes:
        _log.warning("The labels of --labelled-target are read by --classes, not --val-classes.")
    quick_check(dataset, inputs.bad_files)
    if inputs.val:
        refuse_overlap(dataset, inputs.val)
    return dataclasses.replace(inputs, labelled_target=dataset)


def _ignored_in(address: str, data: DataSettings) -> tuple[int, ...]:
    """Returns a set's void values. A folder's may be a real class among a public set's ids."""

    def has_own_ids(text: str) -> bool:
        return bool(text) and Address.parse(text).kind.numbering is None

    labelled = data.source, data.val, data.labelled_target
    return data.ignore_labels if has_own_ids(address) or not any(map(has_own_ids, labelled)) else ()


def _open_sets(
    data: DataSettings, classes: Classes, contrasts: Sequence[Sequence[float]]
) -> tuple[Dataset, Dataset | None, Dataset | None]:
    source = target = val = None
    if data.source:
        source = open_dataset(
            data.source,
            classes,
            labels="required",
            ignore_labels=_ignored_in(data.source, data),
            images=data.source_images,
            contrast=tuple(contrasts[0]),
            bands=data.bands,
        )
    if data.target:  # its own labels are never read
        target = open_dataset(
            data.target,
            classes,
            labels="unread",
            contrast=tuple(contrasts[1]),
            bands=data.bands,
        )
        if data.pseudo_labels:
            target = with_pseudo_labels(target, Path(data.pseudo_labels))
    source = source or target
    assert source
    if data.val:
        stored = read_classes(data.val_classes, classes.names) if data.val_classes else None
        contrast = (target and target.contrast) or source.contrast
        ignored = _ignored_in(data.val, data)
        val = open_validation(data.val, classes, stored, ignored, contrast, data.bands)
    return source, target, val


def make_batches(settings: Settings, inputs: Inputs) -> Batches:
    """Builds the batches of a whole network's training, as a function of the step's number."""

    def stream(dataset: Dataset, view: View, seed: int, temperature: float = 0) -> Stream:
        if temperature:
            shares = sampling.class_shares(dataset, settings.data.workers)
            sampler = sampling.rare_classes_first(shares, temperature, seed)
        else:
            epochs = sampling.overlapping_epochs if inputs.order == 1 else sampling.shuffled_epochs
            sampler = epochs(len(dataset), seed)
        if view.scale:
            crops = sampling.crops_per_visit(len(dataset), view.shape, view.scale, view.size)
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
        )

    seed, temperature = 2 * settings.seed, settings.data.rare_class_temperature
    source, target = stream(inputs.source, inputs.source_view, seed, temperature), None
    if inputs.target and uses_target(settings):
        target = stream(inputs.target, inputs.target_view, seed + 1)
    return Batches(source, target, settings.batch_size)
