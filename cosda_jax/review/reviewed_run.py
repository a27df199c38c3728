"""Opens a run for review: its settings, its models and its target images."""

import dataclasses
import functools
import logging
from pathlib import Path

import jax

from cosda_jax.answers.taught_note import REVIEW_FOLDER
from cosda_jax.config import from_stored, resolve
from cosda_jax.data.bad_files import BadFiles
from cosda_jax.data.pictures.pixels import AnyImage
from cosda_jax.data.sets.address import Address
from cosda_jax.data.sets.opening import open_dataset
from cosda_jax.encoded.cache import CACHE_FOLDER, Cache, digest
from cosda_jax.encoded.encoder import DecodersSegmenter, Encoder, encoding_dtype
from cosda_jax.errors import CosdaError
from cosda_jax.inference.deciding import Prediction
from cosda_jax.inference.segmenter import Segmenter
from cosda_jax.models.heads.light import LightDecoder
from cosda_jax.models.networks import backbone_part, head_part
from cosda_jax.models.table import HEADS
from cosda_jax.report.baseline import read_baseline
from cosda_jax.review.blank import ENCODER_FOLDER
from cosda_jax.review.target import Target
from cosda_jax.run.paths import stored_settings
from cosda_jax.run.plan import DataPlan, thumbnails
from cosda_jax.run_folder import RunFolder
from cosda_jax.settings import Settings
from cosda_jax.weights import store

_log = logging.getLogger(__name__)


class Model:
    """One of a run's networks."""

    def __init__(self, path: Path, checkpoint: store.Checkpoint, dtype: str, cache: Cache) -> None:
        self.path, self.spec, self.arrays = path, checkpoint.spec, checkpoint.network_arrays
        self.step, self.decoder = checkpoint.step, head_part(self.arrays)
        self.has_frozen_encoder = issubclass(HEADS[self.spec.head], LightDecoder)
        self._dtype, self._cache = dtype, cache

    @functools.cached_property
    def digest(self) -> str:
        """A short text that changes whenever the weights do."""
        return digest(self.arrays)

    @functools.cached_property
    def encoder(self) -> Encoder:
        return Encoder(self.spec, backbone_part(self.arrays), self._dtype, self._cache)

    @functools.cached_property
    def segmenter(self) -> Segmenter:
        if self.has_frozen_encoder:
            return DecodersSegmenter(self.encoder, [self.decoder])
        return self.uncached_segmenter

    @functools.cached_property
    def uncached_segmenter(self) -> Segmenter:
        """Predicts what is seen only once, whose tokens are not worth keeping."""
        return Segmenter(self.spec, self.arrays, jax.local_devices()[:1])


def predict(
    segmenter: Segmenter, image: AnyImage, size: tuple[int, ...] = (), confidence: bool = False
) -> Prediction:
    """Predicts one image at a width and height, or else at its own."""
    requests = [(None, segmenter.request(image, size[::-1]))]
    ((_, prediction),) = segmenter.predict_all(requests, confidence=confidence)
    return prediction


@dataclasses.dataclass(frozen=True)
class ReviewedRun:
    """What a review reads from a work directory, and never changes."""

    workdir: Path
    settings: Settings
    base: Model  # the adapted model or, from nothing, the bare encoder
    models: dict[str, Model]  # "adapted", and then "control" if there is one; none from nothing
    target: Target
    cache: Cache
    unfinished: dict[str, str]  # the models whose training was stopped, each with a note

    @property
    def folder(self) -> Path:
        return self.workdir / REVIEW_FOLDER

    @property
    def is_from_nothing(self) -> bool:
        return not self.models


def open_run(workdir: Path, skip_bad_files: bool = False) -> ReviewedRun:
    """Opens a run of any recipe. Its control is `control/`, or else its `--baseline`."""
    run = RunFolder(workdir)
    if not (stored := stored_settings(run)):
        raise CosdaError(
            f"{workdir} holds no run. Give the --workdir of `cosda adapt` or `cosda train`, or "
            "start from nothing with --classes FILE and --target DIR."
        )
    settings = resolve(from_stored(stored))
    address, mend = settings.data.target, f"as data.target in {run.config_file}"
    if not address:
        raise CosdaError(f"{workdir} has no target images to review. Name their folder {mend}.")
    if not (root := Address.parse(address).path).is_dir():
        raise CosdaError(f"The target images are no longer in {root}. Name their folder {mend}.")

    is_blank = (workdir / ENCODER_FOLDER).exists()
    checkpoint = store.read_network(workdir / ENCODER_FOLDER if is_blank else workdir)
    # Teaching writes a new checkpoint before it drops the last.
    spare = 3 * sum(array.nbytes for array in checkpoint.network_arrays.values())
    dtype, cache = encoding_dtype(settings), Cache(workdir / CACHE_FOLDER, spare)
    base, spec = Model(workdir, checkpoint, dtype, cache), checkpoint.spec
    models = {} if is_blank else {"adapted": base}
    if store.holds_network(control := run.control.path):
        models["control"] = Model(control, store.read_network(control), dtype, cache)
    elif settings.baseline and models:
        try:
            path, baseline = read_baseline(settings.baseline, spec.classes, spec.input_size)
            models["control"] = Model(path, baseline, dtype, cache)
        except CosdaError:
            _log.warning("The baseline %s is gone or has changed: no control.", settings.baseline)

    dataset = open_dataset(
        address, spec.classes, labels="unread", contrast=spec.contrast, bands=spec.bands
    )
    if address != run.config()["data"]["target"]:  # it was found again, after a move
        found = DataPlan(thumbnails_of_the_target=thumbnails(dataset))
        if DataPlan.of_run(run).changes_in(found):
            raise CosdaError(f"{root} holds other images than the run's. Name their folder {mend}.")
    bad_files = BadFiles(skip_bad_files or settings.data.skip_bad_files)
    bad_files.report(*dataset.problems)
    target, unfinished = Target(dataset, spec, bad_files, cache), {}
    for name, model in models.items():
        own = run if model.path == control else RunFolder(model.path)
        if model.step < (steps := own.config().get("steps", 0)):
            unfinished[name] = (
                f"{model.path} has done only {model.step} of its {steps} steps, so the gain from "
                f"adapting is not known. Finish the run in {own.path}; the checks stay valid."
            )
    return ReviewedRun(workdir, settings, base, models, target, cache, unfinished)
