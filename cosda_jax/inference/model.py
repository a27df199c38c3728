"""Defines the model that `cosda_jax.load` gives to users."""

import copy
import logging
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from jax import Array
from PIL import Image

from cosda_jax.data.pictures.decoded import Picture
from cosda_jax.data.pictures.files import File, Part
from cosda_jax.data.pictures.photos import photo_from_memory, read_photo
from cosda_jax.data.pictures.stacks import pages_of
from cosda_jax.errors import CosdaError
from cosda_jax.inference.contrast import contrast_for
from cosda_jax.inference.segmenter import Segmenter, load_segmenter

_log = logging.getLogger(__name__)


class Model:
    """A trained segmentation network."""

    def __init__(self, segmenter: Segmenter) -> None:
        self._segmenter = segmenter

    @property
    def class_names(self) -> tuple[str, ...]:
        return self._segmenter.spec.classes.names

    def logits(self, images: Any) -> Array:
        """Maps uint8 RGB images [N, H, W, 3] to float32 logits [N, H, W, C].

        The images are not brought to the run's size or scale, so the argmax differs from `predict`.
        """
        images = images if isinstance(images, Array) else np.asarray(images)
        if images.dtype != np.uint8 or images.shape[3:] != (3,) or not images.size:
            raise CosdaError(
                f"Expected uint8 RGB of shape [N, H, W, 3], not {images.dtype} {images.shape}. "
                "Pass pixels from 0 to 255, channels last; the network normalises them itself."
            )
        return self._segmenter.logits(images)

    def predict(self, image: Any, *, mirror: bool = False) -> np.ndarray:
        """Segments an image of any size into uint8 class ids [H, W], as `cosda predict` does.

        `image` is a path, a Pillow image, or an array [H, W] or [H, W, bands] of 8-bit, 16-bit or
        float pixels. The path of a stack gives [pages, H, W].
        """
        return self._apply(Segmenter.predict, image, mirror)

    def probabilities(self, image: Any, *, mirror: bool = False) -> np.ndarray:
        """Returns float32 class probabilities [H, W, C], whose argmax is `predict(image)`."""
        return self._apply(Segmenter.probabilities, image, mirror)

    def _apply(
        self, method: Callable[[Segmenter, Image.Image], np.ndarray], image: Any, mirror: bool
    ) -> np.ndarray:
        segmenter, spec = copy.copy(self._segmenter), self._segmenter.spec
        segmenter.mirror = mirror
        if isinstance(image, Image.Image):
            return method(segmenter, photo_from_memory(image, spec.contrast, spec.bands).image)
        pages: Sequence[File] = ()
        if isinstance(image, str | os.PathLike):
            file: File = os.fspath(image)
            pages = pages_of(os.fspath(image))
        elif (pixels := _checked(image)).dtype == np.uint8 and pixels.shape[2:] == (3,):
            return method(segmenter, Image.fromarray(pixels))  # RGB, whatever the run's bands
        else:
            unused = 0 if pixels.ndim == 2 else pixels.shape[2] - (3 if pixels.shape[2] > 2 else 1)
            picture = Picture(pixels, unused_bands=unused)
            file = Part("The image", lambda: picture, is_deep=pixels.dtype != np.uint8)
        contrast, results, notices = contrast_for(spec, pages or [file]), [], set()
        for own in pages or [file]:
            photo = read_photo(own, contrast, spec.bands)
            notices.add(photo.notice)
            results.append(method(segmenter, photo.image))
        for notice in filter(None, notices):
            _log.warning(notice)
        if len({result.shape for result in results}) > 1:
            raise CosdaError(f"The pages of {image} differ in size. Pass each as an array.")
        return np.stack(results) if pages else results[0]


def load(path: str | os.PathLike[str]) -> Model:
    """Loads a work directory, a checkpoint, a converted folder or an exported safetensors file."""
    return Model(load_segmenter(Path(path)))


def _checked(image: Any) -> np.ndarray:
    pixels = np.asarray(image)
    kind, size = pixels.dtype.kind, pixels.dtype.itemsize
    has_pixel_type = kind == "f" or (kind in "iu" and size < 8)
    has_channels_first = pixels.ndim == 3 and pixels.shape[2] > max(len(pixels), 4)
    if not has_pixel_type or pixels.ndim not in (2, 3) or has_channels_first or not pixels.size:
        raise CosdaError(
            f"Expected a path, a Pillow image, or one image as an array, not {pixels.dtype} "
            f"{pixels.shape}. Pass [H, W] or [H, W, bands], of uint8, 16-bit or float pixels."
        )
    return pixels.astype(pixels.dtype.newbyteorder("="), copy=False)
