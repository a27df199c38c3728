"""Orders the target's images for the gallery, least stable first, and draws the page's pictures."""

import io

import numpy as np
from PIL import Image, ImageOps

from cosda_jax.data.pictures.pixels import colorize, resize_label
from cosda_jax.method.consistency import agreement_counts, class_agreement
from cosda_jax.review.models import Model, predict
from cosda_jax.review.session import Session
from cosda_jax.review.target import Box, Region, Target

_SPECK_SHARE = 0.005  # of a region: a class with fewer pixels does not count there


class Ranking:
    """Measures, region by region, how far the run's prediction changes when it is mirrored."""

    def __init__(self, session: Session) -> None:
        self._target, self._model = session.run.target, session.run.adapted
        self._regions = session.frame.regions
        self._cache = session.run.cache
        self._key = session.frame.cache_key("stability", self._model)
        cached = self._cache.get(self._key)
        self._agreement: list[float] = [] if cached is None else cached.tolist()

    @property
    def remaining(self) -> int:
        return len(self._regions) - len(self._agreement)

    def measure_next(self) -> None:
        """Averages the agreement of the classes that either prediction shows."""
        image, no_data = self._target.view(region := self._regions[len(self._agreement)])
        size = self._target.seen_size(region.image, image.size)
        plain = predict(self._model.segmenter, image, size).classes
        mirrored = predict(self._model.uncached_segmenter, ImageOps.mirror(image), size).classes
        has_data = ... if no_data is None else ~resize_label(no_data, size)
        counts = agreement_counts(
            plain[has_data], mirrored[:, ::-1][has_data], len(self._model.spec.classes)
        )
        shown = counts.sum(0) + counts.sum(1) > _SPECK_SHARE * counts.sum()
        self._agreement.append(class_agreement(counts)[shown].mean() if shown.sum() > 1 else 1)
        self._cache.put(self._key, np.array(self._agreement))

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
    predicted = predict(model.segmenter, image, size := _fitted(region.box, side)).classes
    padded = np.pad(predicted, 1, "edge")
    around = padded[:-2, 1:-1], padded[2:, 1:-1], padded[1:-1, :-2], padded[1:-1, 2:]
    opacity = np.where(np.not_equal(around, predicted).any(0), np.uint8(210), np.uint8(105))
    opacity[predicted == classes.background] = 0
    if no_data is not None:
        opacity[resize_label(no_data, size)] = 0
    picture = colorize(predicted, classes)
    picture.putalpha(Image.fromarray(opacity))
    return _encoded(picture, "PNG", compress_level=1)


def _fitted(box: Box, side: int) -> tuple[int, int]:
    width, height = box[2] - box[0], box[3] - box[1]
    scale = min(side / max(width, height), 1)
    return max(round(width * scale), 1), max(round(height * scale), 1)


def _encoded(image: Image.Image, form: str, **options: int) -> tuple[bytes, str]:
    image.info = {}  # a colour profile or a transparent colour would change what is shown
    image.save(file := io.BytesIO(), form, **options)
    return file.getvalue(), Image.MIME[form]
