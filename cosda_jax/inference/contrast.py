"""Chooses the range of 16-bit and float pixels that a trained network is shown."""

import dataclasses
import logging
from collections.abc import Sequence

from cosda_jax.data.pictures.contrast import Contrast, choose_contrast, describe
from cosda_jax.data.pictures.files import File
from cosda_jax.data.pictures.formats import is_deep
from cosda_jax.data.sets.dataset import Dataset
from cosda_jax.models.spec import NetworkSpec

_log = logging.getLogger(__name__)


def contrast_for(spec: NetworkSpec, images: Sequence[File]) -> Contrast:
    """Returns the range that maps 16-bit and float pixels to the scale of 0 to 255.

    That is the network's own, or else one that is taken from `images`.
    """
    deep = [] if spec.contrast else list(filter(is_deep, images))
    if deep and (contrast := choose_contrast(deep, spec.bands)):
        _log.info(
            "The network has seen only 8-bit images. Here %s.", describe(contrast, spec.bands)
        )
        return contrast
    return spec.contrast


def as_read_by(spec: NetworkSpec, dataset: Dataset) -> Dataset:
    """Gives a set the bands and the contrast of a network, which may be another run's."""
    if spec.bands == dataset.bands and not spec.contrast:
        return dataset
    contrast = contrast_for(spec, dataset.deep_images)
    return dataclasses.replace(dataset, bands=spec.bands, contrast=contrast)
