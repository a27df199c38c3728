"""Samples a set's pixels, to choose which three of many bands the encoder sees."""

import logging
from dataclasses import replace

import numpy as np
from PIL import Image

from cosda_jax.classes import IGNORE
from cosda_jax.data.feeding.no_data import no_data_mask, read_unlabelled
from cosda_jax.data.pictures.bands import band_names
from cosda_jax.data.pictures.pixels import Multiband, count_values, resize_label
from cosda_jax.data.prefetch import read_all, spread_over
from cosda_jax.data.sets.dataset import read_example
from cosda_jax.encoded.pools import images_showing_each_class
from cosda_jax.method.band_choice import best_three
from cosda_jax.models.heads.light import COLORS
from cosda_jax.models.spec import NetworkSpec
from cosda_jax.run.inputs import Inputs

_IMAGES, _PIXELS = 64, 500  # that are sampled: of the set, and of each class in an image
_AVERAGED = (32, 32)  # an image without labels is shrunk, since noise would pass for variety

_log = logging.getLogger(__name__)


def with_encoder_bands(spec: NetworkSpec, inputs: Inputs, workers: int) -> NetworkSpec:
    """Chooses the channels that the encoder takes for red, green and blue, and says which.

    Without labels, as in a review from nothing, all pixels count as one class.
    """
    if spec.channels == COLORS:
        return spec
    source = inputs.source

    def sample(index: int) -> tuple[np.ndarray, np.ndarray, tuple[int, ...]]:
        _, image, label, _ = (read_example if source.labelled else read_unlabelled)(source, index)
        assert isinstance(image, Multiband)
        image = image if source.labelled else image.resize(_AVERAGED, Image.Resampling.BOX)
        label = np.zeros(_AVERAGED, np.uint8) if label is None else label
        label, no_data = resize_label(label, image.size), no_data_mask(image)
        label = label if no_data is None else np.where(no_data, np.uint8(IGNORE), label)
        rng, picks = np.random.default_rng(index), list[int]()
        for own in np.flatnonzero(count_values(label)[:IGNORE]):
            picks += list(rng.permutation(np.flatnonzero(label == own))[:_PIXELS])
        pixels = np.stack([np.asarray(plane).take(picks) for plane in image.planes], 1)
        return pixels, label.take(picks), image.colors

    of_each_class = images_showing_each_class(source, workers) if source.labelled else []
    indices = set(spread_over(source, _IMAGES)).union(*of_each_class)
    samples = list(read_all(sample, sorted(indices), inputs.bad_files, workers))
    if not any(labels.size for _, labels, _ in samples):
        return replace(spec, encoder_bands=(2, 1, 0))  # the pools will say what is wrong
    pixels, labels = (np.concatenate([own[part] for own in samples]) for part in (0, 1))
    best, colors = best_three([pixels[labels == own] for own in np.unique(labels)]), samples[0][2]
    # Files list their bands by rising wavelength, as a rule, and the longest is shown as red.
    chosen = colors if set(colors) == set(best) else best[::-1]
    names = band_names(source.bands or ("",) * pixels.shape[1])
    _log.info(
        "The encoder sees the bands %s as red, green and blue, since they %s. The decoder sees "
        "all %d.",
        ", ".join(names[channel] for channel in chosen),
        "part the source's classes best" if source.labelled else "vary most",
        len(names),
    )
    return replace(spec, encoder_bands=chosen)
