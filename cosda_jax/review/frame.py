"""Draws the sampling frame: many random pixels of the target, from which checks are asked.

It is drawn once and stored, since an answer counts by the stratum that its spot was drawn from.
"""

import dataclasses
import functools
import logging
import math
import zipfile
from collections.abc import Collection, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.ndimage
from PIL import Image
from tqdm import tqdm

from cosda_jax import files
from cosda_jax.answers.journal import Spot
from cosda_jax.encoded.cache import digest
from cosda_jax.errors import CosdaError
from cosda_jax.method.estimates import Population
from cosda_jax.method.spots import weighted_order
from cosda_jax.method.strata import Strata, stratify
from cosda_jax.review.reviewed_run import Model, ReviewedRun, predict
from cosda_jax.review.target import Region, Target

FORMAT_VERSION = 1
_PIXELS = 2**18
# Of a larger set, a sample is predicted: about so many pixels as the network sees them.
_SEEN_PIXELS, _FEWEST_REGIONS, _MOST_REGIONS = 2**25, 64, 512
_DOUBT_REACH = 4  # in seen pixels, as a Gaussian's deviation
_RIVAL_REACHES = np.geomspace(1, 64, 24)  # in seen pixels

_log = logging.getLogger(__name__)


@dataclasses.dataclass(frozen=True)
class Frame:
    """N pixels in random order."""

    regions: dict[int, Region]  # by their numbers
    places: np.ndarray  # [3, N]: each pixel's region, x and y
    population: Population
    images: int  # that the target had
    digest: str  # by which asked spots name the frame that they came from
    # From nothing, the classes [N] that the taught model predicted when the strata were made.
    basis: np.ndarray | None

    def only(self, images: Collection[str]) -> "Frame":
        """Leaves out the pixels of all other images. The rest are still a random sample."""
        regions = {number: own for number, own in self.regions.items() if own.image in images}
        kept, (strata, *columns, coverage) = np.isin(self.places[0], [*regions]), self.population
        areas, rivals, clusters = (column[kept] for column in columns)
        strata = strata._replace(of_pixel=strata.of_pixel[kept])
        population = Population(strata, areas, rivals, clusters, coverage)
        basis = None if self.basis is None else self.basis[kept]
        return Frame(regions, self.places[:, kept], population, self.images, self.digest, basis)

    def cache_key(self, kind: str, model: Model) -> str:
        """Names what is computed from these pixels and a model."""
        return f"{kind}-{self.digest}-{digest({model.digest: self.places})}"

    def spot(self, pixel: int) -> Spot:
        region, x, y = self.places[:, pixel].tolist()
        return Spot(self.regions[region].image, x, y)

    def pixels_at(self, spots: Iterable[Spot]) -> np.ndarray:
        """Returns the indices of those spots that are in the frame."""
        return np.array([self._index[spot] for spot in spots if spot in self._index], int)

    @functools.cached_property
    def _index(self) -> dict[tuple[str, int, int], int]:
        places = enumerate(zip(*self.places.tolist(), strict=True))
        return {(self.regions[region].image, x, y): pixel for pixel, (region, x, y) in places}


class _Sample(NamedTuple):
    """N random pixels of predicted regions."""

    places: np.ndarray  # [3, N]
    predicted: np.ndarray  # [models, N]
    rivals: np.ndarray
    doubt: np.ndarray
    areas: np.ndarray


def draw_frame(path: Path, run: ReviewedRun, named: Mapping[str, Model], seed: int) -> None:
    """Predicts the target or a sample of it, stratifies random pixels of that, and stores them."""
    target, spec = run.target, (models := list(named.values()))[0].spec
    most = min(max(_SEEN_PIXELS // math.prod(spec.input_size), _FEWEST_REGIONS), _MOST_REGIONS)
    drawn, coverage = target.sample_regions(most, seed)
    part = "all" if coverage == 1 else f"a random {coverage:.2%}"
    _log.info("Predicting %s of the target. This is done once.", part)
    places, predicted, rivals, doubt, areas = _sample_pixels(target, models, drawn, seed)
    strata = stratify(predicted, rivals, doubt, areas, len(spec.classes), spec.classes.background)

    # What was sampled is images or, if every image is there, their regions.
    names, image_of = np.unique([region.image for region in drawn], return_inverse=True)
    clusters = places[0] if len(names) == len(target.names) else image_of[places[0]]
    optional: dict[str, Any] = {"basis": predicted[0]} if run.is_from_nothing else {}
    with files.all_or_nothing(path) as scratch, scratch.open("wb") as file:
        np.savez_compressed(
            file,
            format_version=FORMAT_VERSION,
            images=len(target.names),
            names=[region.image for region in drawn],
            boxes=[region.box for region in drawn],
            places=places.astype(np.int32),
            strata=strata.of_pixel.astype(np.int16),
            levels=strata.levels,
            shares=strata.shares,
            areas=areas,
            rivals=rivals,
            clusters=clusters.astype(np.int16),
            coverage=coverage,
            **optional,
        )
    frame = read_frame(path)
    for model, classes in zip(models, predicted, strict=True):
        run.cache.put(frame.cache_key("classes", model), classes)


def _sample_pixels(
    target: Target, models: Sequence[Model], regions: dict[Region, float], seed: int
) -> _Sample:
    """Draws equally many pixels of each region, and orders them all at random by their areas."""
    rng, parts = np.random.default_rng(seed), []
    for number, region in enumerate(tqdm(regions, "Predicting", leave=False, disable=None)):
        (left, top, _, _), (image, no_data) = region.box, target.view(region)
        predictions = [predict(model.segmenter, image, confidence=True) for model in models]
        area, seen = math.prod(image.size), target.seen_size(region.image, image.size)
        picks = rng.choice(area, count := min(_PIXELS // len(regions), area), replace=False)
        y, x = np.divmod(picks if no_data is None else picks[~no_data.flat[picks]], image.width)
        part = _Sample(
            places=np.stack([np.full(len(x), number), left + x, top + y]),
            predicted=np.stack([own.classes[y, x] for own in predictions]),
            rivals=_rivals(rng, predictions[0].classes, x, y, image.width / seen[0]),
            doubt=np.mean([_doubt(own.confidence, x, y, seen) for own in predictions], 0),
            areas=np.full(len(x), regions[region] * area / count, np.float32),
        )
        parts.append(part)
    whole = _Sample(*(np.concatenate(column, -1) for column in zip(*parts, strict=True)))
    if not whole.areas.size:
        raise CosdaError(f"The images of {target.dataset.name} hold next to no data.")
    order, classes = weighted_order(rng, whole.areas), len(models[0].spec.classes)
    whole = _Sample(*(column[..., order] for column in whole))
    # Far from any other class, a mistake may be any of them.
    others = (whole.predicted[0] + rng.integers(1, max(classes, 2), len(order))) % classes
    np.copyto(whole.rivals, others.astype(np.uint8), where=whole.rivals == whole.predicted[0])
    return whole


def predicted_classes(run: ReviewedRun, frame: Frame, model: Model) -> np.ndarray:
    """Returns the class [N] that a model predicts at each of the frame's pixels."""
    if (cached := run.cache.get(key := frame.cache_key("classes", model))) is not None:
        return cached
    (numbers, x, y), classes = frame.places, np.zeros(frame.places.shape[1], np.uint8)
    for number, region in tqdm(frame.regions.items(), "Predicting", leave=False, disable=None):
        inside, (left, top, _, _) = np.flatnonzero(numbers == number), region.box
        whole = model.segmenter.predict(run.target.view(region).image)
        classes[inside] = whole[y[inside] - top, x[inside] - left]
    run.cache.put(key, classes)
    return classes


def read_frame(path: Path) -> Frame:
    try:
        with np.load(path) as file:
            own = dict(file)
        if own["format_version"] > FORMAT_VERSION:
            raise CosdaError(f"{path} is from a later release. Upgrade cosda-jax.")
        boxes = map(tuple, own["boxes"].tolist())
        regions = dict(enumerate(map(Region, own["names"].tolist(), boxes)))
        strata = Strata(own["strata"], own["levels"], own["shares"])
        clusters, coverage = own["clusters"].astype(int), float(own["coverage"])
        population = Population(strata, own["areas"], own["rivals"], clusters, coverage)
        name = digest({key: own[key] for key in ("names", "places", "strata")})
        return Frame(regions, own["places"], population, int(own["images"]), name, own.get("basis"))
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
        raise CosdaError(
            f"Cannot read {path} ({error}). Restore it, or delete it to start the checks again."
        ) from error


def _doubt(confidence: np.ndarray, x: np.ndarray, y: np.ndarray, seen: Sequence[int]) -> np.ndarray:
    """Adds the chance of another class at each pixel and near it."""
    small = np.asarray(Image.fromarray(confidence).resize((seen[0], seen[1]), Image.Resampling.BOX))
    near = scipy.ndimage.gaussian_filter(1 - small, _DOUBT_REACH)
    height, width = confidence.shape
    return 1 - confidence[y, x] + near[y * seen[1] // height, x * seen[0] // width]


def _rivals(
    rng: np.random.Generator, classes: np.ndarray, x: np.ndarray, y: np.ndarray, unit: float
) -> np.ndarray:
    """Probes ever further from each pixel for another class. Without one, it gives its own."""
    steps = unit * _RIVAL_REACHES * np.exp(2j * np.pi * rng.random((len(x), len(_RIVAL_REACHES))))
    rows = np.rint(y[:, None] + steps.imag).clip(0, len(classes) - 1).astype(int)
    columns = np.rint(x[:, None] + steps.real).clip(0, classes.shape[1] - 1).astype(int)
    probed = classes[rows, columns]
    return probed[np.arange(len(x)), (probed != classes[y, x, None]).argmax(1)]
