"""Defines the model that `cosda_jax.load` gives to users."""

import copy
import os
from pathlib import Path
from typing import Any

import numpy as np
from jax import Array
from PIL import Image

from cosda_jax.data.pictures.photos import photo_from_memory
from cosda_jax.errors import CosdaError
from cosda_jax.evaluation.segmenter import Segmenter, load_segmenter


class Model:
    """A trained segmentation network."""

    def __init__(self, segmenter: Segmenter) -> None:
        self._segmenter = segmenter

    @property
    def class_names(self) -> tuple[str, ...]:
        return self._segmenter.spec.classes.names

    def logits(self, images: Any) -> Array:
        """Maps uint8 RGB images [N, H, W, 3] to float32 logits [N, H, W, C], with no resizing."""
        return self._segmenter.logits(_checked(images, "[N, H, W, 3]", 4))

    def predict(self, image: Any, *, mirror: bool = False) -> np.ndarray:
        """Segments uint8 RGB [H, W, 3] or a Pillow image, of any size, into class ids [H, W].

        A Pillow image is turned upright and given its bands and contrast, as `cosda predict` does
        to a file.
        """
        spec = self._segmenter.spec
        bands = spec.bands if isinstance(image, Image.Image) else ()
        if not isinstance(image, Image.Image):
            image = Image.fromarray(np.asarray(_checked(image, "[H, W, 3]", 3)))
        segmenter = copy.copy(self._segmenter)
        segmenter.mirror = mirror
        return segmenter.predict(photo_from_memory(image, spec.contrast, bands).image)


def load(path: str | os.PathLike[str]) -> Model:
    """Load a work directory's newest checkpoint, one checkpoint, or a converted folder."""
    return Model(load_segmenter(Path(path)))


def _checked(images: Any, shape: str, rank: int) -> Any:
    images = images if isinstance(images, Array) else np.asarray(images)
    if images.dtype != np.uint8 or images.ndim != rank or images.shape[-1] != 3 or not images.size:
        raise CosdaError(
            f"Expected uint8 RGB of shape {shape}, not {images.dtype} {images.shape}. "
            "Pass pixels from 0 to 255, channels last; the network normalises them itself."
        )
    return images
