"""Notices when a run's images were replaced between a stop and a resume.

A run records tiny thumbnails of a few images. Unlike checksums, they survive moving or saving the
files again, and another version of a decoder.
"""

import contextlib

import numpy as np
from PIL import Image

from cosda_jax.data.bad_files import BadFileError
from cosda_jax.data.pictures.photos import read_photo
from cosda_jax.data.prefetch import DEFAULT_WORKERS, prefetched, spread_over
from cosda_jax.data.sets.dataset import Dataset
from cosda_jax.errors import CosdaError

_IMAGES, _SIZE, _TOLERANCE = 8, (6, 6), 3


def checked_thumbnails(dataset: Dataset, recorded: list[str] | None) -> list[str]:
    """Returns the thumbnails to record, and refuses a set if most differ from `recorded`.

    A few may differ, so that a bad file can be mended.
    """

    def thumbnail(index: int) -> str:
        with contextlib.suppress(BadFileError):
            photo = read_photo(dataset.samples[index].image, dataset.contrast, dataset.bands)
            return photo.image.resize(_SIZE, Image.Resampling.BOX).tobytes().hex()
        return ""

    found = list(prefetched(thumbnail, spread_over(dataset, _IMAGES), DEFAULT_WORKERS))
    changed = [_differ(*pair) for pair in zip(found, recorded or (), strict=False) if all(pair)]
    if 2 * sum(changed) > len(changed):
        raise CosdaError(
            f"The images of {dataset.name} are not those that this run began with. Restore them to "
            "resume it, or choose another --workdir."
        )
    return recorded or found


def _differ(one: str, other: str) -> bool:
    first, second = (np.array(list(bytes.fromhex(own))) for own in (one, other))
    return bool(np.abs(first - second).max() > _TOLERANCE)
