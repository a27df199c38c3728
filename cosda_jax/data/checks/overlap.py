"""Keeps validation images out of the labelled sets that a run trains on."""

import contextlib
import dataclasses
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy
from PIL import Image

from cosda_jax.data.pictures.photos import read_photo
from cosda_jax.data.pictures.pixels import for_people
from cosda_jax.data.prefetch import readable
from cosda_jax.data.sets.dataset import Dataset
from cosda_jax.errors import CosdaError, some

# JPEG keeps the mean of each block of 8 x 8 pixels to within a few grey levels.
_BLOCK, _GREY_LEVELS = 8, 3
_NOISE = 0.1  # the most that a copy differs by, as a share of the image's own deviation


class _Sketch(NamedTuple):
    name: str
    sides: tuple[int, ...]  # the shorter first
    blocks: np.ndarray  # the mean grey level of each
    coarse: np.ndarray  # 16 such means, to look it up by


def refuse_overlap(trained: Dataset, val: Dataset, flag: str = "--labelled-target") -> None:
    """Raise if `val` has images of the set that `flag` gives, even if they were saved again.

    A labelled target is of the validation set's domain, so there a shared name counts too.
    """
    shared, how = [], "name"
    if flag == "--labelled-target":
        shared = sorted({s.name for s in trained.samples} & {s.name for s in val.samples})
    if not (shared or trained.in_records):
        shared, how = _copies(dataclasses.replace(trained, contrast=val.contrast), val), "content"
    if shared:
        raise CosdaError(
            f"{len(shared)} images of {flag} {trained.name} are also in --val {val.name}, by "
            f"{how}: {some(shared, 3)}. Their scores would prove nothing. Take them out of one set"
            f"{', or rename them if they are other images' if how == 'name' else ''}."
        )


def _copies(trained: Dataset, val: Dataset) -> list[str]:
    # Only images of a size that both sets have are decoded.
    ours, theirs = ([_sides(own, index) for index in range(len(own))] for own in (trained, val))
    sizes = set(ours)
    wanted = [i for i, own in enumerate(theirs) if None in sizes or own is None or own in sizes]
    # A blank tile shows nothing that could be learnt by heart.
    if not (known := [own for own in _sketches(val, wanted) if own.blocks.std() > 0]):
        return []
    tree = scipy.spatial.KDTree([own.coarse for own in known])
    sizes = {None, *(own.sides for own in known)}
    copies = []
    for sketch in _sketches(trained, [i for i, own in enumerate(ours) if own in sizes]):
        near = (known[i] for i in tree.query_ball_point(sketch.coarse, _GREY_LEVELS, np.inf))
        if copy := next((own for own in near if _is_copy(own.blocks, sketch.blocks)), None):
            copies.append(f"{sketch.name} as {copy.name}")
    return copies


def _is_copy(one: np.ndarray, other: np.ndarray) -> bool:
    if one.shape != other.shape:
        return False
    difference = one.astype(np.float32) - other
    is_close = np.abs(difference).max() <= _GREY_LEVELS
    return bool(is_close and np.sqrt(np.mean(difference**2)) <= _NOISE * one.std())


def _sides(dataset: Dataset, index: int) -> tuple[int, ...] | None:
    """Return an image's sides, the shorter first, if its header alone tells them."""
    if not dataset.in_records and isinstance(path := dataset.samples[index].image, str):
        with contextlib.suppress(Exception), Image.open(path, formats=("PNG", "JPEG")) as image:
            return tuple(sorted(image.size))
    return None


def _sketches(dataset: Dataset, indices: Sequence[int]) -> Iterator[_Sketch]:
    def sketch(index: int) -> _Sketch:
        name, file, _ = dataset.samples[index]
        grey = for_people(read_photo(file, dataset.contrast, dataset.bands).image).convert("L")
        blocks = grey.reduce(_BLOCK)
        coarse = np.asarray(blocks.resize((4, 4), Image.Resampling.BOX)).ravel()
        return _Sketch(name, tuple(sorted(grey.size)), np.asarray(blocks), coarse)

    return readable(sketch, indices, "Looking for copies")
