"""Finds a few of the source's pixels of each class, to show beside its key."""

import contextlib
import functools

import numpy as np
import scipy.ndimage

from cosda_jax.classes import IGNORE
from cosda_jax.data.bad_files import BadFiles
from cosda_jax.data.pictures.pixels import AnyImage, resize_label
from cosda_jax.data.prefetch import read_all, spread_first
from cosda_jax.data.sets.dataset import read_example
from cosda_jax.errors import CosdaError
from cosda_jax.review.reviewed_run import ReviewedRun
from cosda_jax.review.target import Box
from cosda_jax.run.inputs import reopen_source
from cosda_jax.run.plan import DataPlan
from cosda_jax.run_folder import RunFolder

EXAMPLES, SIDE = 3, 128
_SEEN_SIDE = 84  # of an example, in pixels as the network sees them
_MOST_IMAGES, _SEARCHED_SIDE = 32, 256

At = tuple[float, float]  # a pixel's place in a square, as shares of its side


def glimpse(size: tuple[int, int], x: int, y: int, scale: float) -> tuple[Box, At]:
    """Places a square around a pixel. At an edge it moves inward, so that it stays full."""
    side = min(max(round(_SEEN_SIDE / scale), 1), *size)
    left, top = np.clip(np.array([x, y]) - side // 2, 0, np.subtract(size, side)).tolist()
    at = (x + 0.5 - left) / side, (y + 0.5 - top) / side
    return (left, top, left + side, top + side), at


def of_source(run: ReviewedRun) -> dict[int, list[tuple[AnyImage, At]]]:
    """Cuts squares around pixels deep inside each class. A source that is gone gives none."""
    found: dict[int, list[tuple[AnyImage, At]]] = {}
    if not run.settings.data.source:
        return found
    with contextlib.suppress(CosdaError, OSError):
        plan = DataPlan.of_run(RunFolder(run.workdir))
        source = reopen_source(run.settings.data, run.base.spec.classes, plan)
        scale = (plan.scales or (0, 0))[0] or 1
        read, indices = functools.partial(read_example, source), spread_first(source)[:_MOST_IMAGES]
        for _, image, label, _ in read_all(read, indices, BadFiles(True)):
            assert label is not None
            step = max(max(image.size) // _SEARCHED_SIDE, 1)
            label = resize_label(label, image.size)[::step, ::step]
            for own in np.setdiff1d(label, IGNORE).tolist():
                if len(squares := found.setdefault(own, [])) < EXAMPLES:
                    framed = np.pad(label == own, 1)  # so that the image's edge counts as an edge
                    depth = scipy.ndimage.distance_transform_cdt(framed)[1:-1, 1:-1]
                    y, x = divmod(int(depth.argmax()), depth.shape[1])
                    box, at = glimpse(image.size, step * x, step * y, scale)
                    squares.append((image.crop(box), at))
            if sum(map(len, found.values())) == EXAMPLES * len(source.classes):
                break
    return found
