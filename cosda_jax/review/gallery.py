"""Orders the target's images for the gallery, least stable first, and draws the page's pictures."""

import contextlib
import io

import numpy as np
from PIL import Image, ImageOps

from cosda_jax.data.pictures.pixels import colorize
from cosda_jax.evaluation.segmenter import Segmenter
from cosda_jax.review.models import Model, save_to_cache
from cosda_jax.review.reviewed_run import CACHE_FOLDER
from cosda_jax.review.session import Session
from cosda_jax.review.target import Box, Region, Target


class Ranking:
    """Measures, region by region, how far the run's prediction changes when it is mirrored."""

    def __init__(self, session: Session) -> None:
        self._target, self._model = session.run.target, session.run.adapted
        self._regions = session.frame.regions
        name = f"stability-{session.frame.digest}-{self._model.digest}.npy"
        self._path, self._agreement = session.run.folder / CACHE_FOLDER / name, list[float]()
        with contextlib.suppress(OSError, ValueError, EOFError):
            self._agreement = np.load(self._path).tolist()
        self._uncached: Segmenter | None = None  # a mirror's tokens are not worth keeping

    @property
    def remaining(self) -> int:
        return len(self._regions) - len(self._agreement)

    def measure_next(self) -> None:
        model, image = self._model, self._target.view(self._regions[len(self._agreement)]).image
        self._uncached = self._uncached or Segmenter(model.spec, model.arrays)
        size = self._target.seen_size(image.size)
        plain = _predict(model.segmenter, image, size)
        mirrored = _predict(self._uncached, ImageOps.mirror(image), size)[:, ::-1]
        self._agreement.append(_agreement(plain, mirrored))
        save_to_cache(self._path, np.array(self._agreement))

    def images(self) -> dict[str, Box | None]:
        """Lists every image, the measured ones first and with their least stable region."""
        listed: dict[str, Box | None] = {}
        for index in np.argsort(self._agreement, kind="stable"):
            listed.setdefault(*self._regions[index])
        return listed | {name: None for name in self._target.names if name not in listed}


def photo_file(target: Target, name: str, box: Box | None, side: int) -> tuple[bytes, str]:
    """Encodes a part of an image, shrunk to `side` if it is larger. Returns it with its type."""
    image = target.read(name).image
    box = box or (0, 0, *image.size)
    size = _fitted(box, side)
    if size == (box[2] - box[0], box[3] - box[1]):  # single pixels can be seen, so none may change
        return _encoded(image.crop(box), "PNG", compress_level=1)
    shrunk = image.resize(size, Image.Resampling.BILINEAR, box, reducing_gap=2)
    return _encoded(shrunk, "JPEG", quality=92)


def overlay_file(target: Target, model: Model, region: Region, side: int) -> tuple[bytes, str]:
    """Encodes a prediction to lay over its region: tinted, outlined, and clear on background."""
    classes, (image, no_data) = model.spec.classes, target.view(region)
    predicted = _predict(model.segmenter, image, size := _fitted(region.box, side))
    padded = np.pad(predicted, 1, "edge")
    around = padded[:-2, 1:-1], padded[2:, 1:-1], padded[1:-1, :-2], padded[1:-1, 2:]
    opacity = np.where((around != predicted).any(0), np.uint8(210), np.uint8(105))
    opacity[predicted == classes.background] = 0
    if no_data is not None:
        opacity[np.asarray(Image.fromarray(no_data).resize(size))] = 0
    picture = colorize(predicted, classes)
    picture.putalpha(Image.fromarray(opacity))
    return _encoded(picture, "PNG", compress_level=1)


def _agreement(plain: np.ndarray, mirrored: np.ndarray) -> float:
    return float((plain == mirrored).mean())


def _predict(segmenter: Segmenter, image: Image.Image, size: tuple[int, ...]) -> np.ndarray:
    ((_, prediction),) = segmenter.predict_all([(None, segmenter.request(image, size[::-1]))])
    return prediction.classes


def _fitted(box: Box, side: int) -> tuple[int, int]:
    width, height = box[2] - box[0], box[3] - box[1]
    scale = min(side / max(width, height), 1)
    return max(round(width * scale), 1), max(round(height * scale), 1)


def _encoded(image: Image.Image, form: str, **options: int) -> tuple[bytes, str]:
    image.info = {}  # a colour profile or a transparent colour would change what is shown
    image.save(file := io.BytesIO(), form, **options)
    return file.getvalue(), Image.MIME[form]
