"""Reading samples: an upright image with the label that lines up with it."""

import contextlib
import functools
import os
from collections.abc import Callable, Generator, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import grain
import numpy as np
from PIL import Image

from cosda_jax.data import labels
from cosda_jax.data.folders import stem_of
from cosda_jax.data.layouts import TRAIN_IDS_SUFFIX
from cosda_jax.data.pictures import Photo, read_photo, read_stored_label
from cosda_jax.data.samples import BadFileError, BadFiles, Dataset, File, location
from cosda_jax.errors import CosdaError

DEFAULT_WORKERS = min(max(os.cpu_count() or 1, 4), 16)
_FORM_SAMPLE = 64
_QUARTER_TURNS = (
    Image.Transpose.ROTATE_90,
    Image.Transpose.ROTATE_270,
    Image.Transpose.TRANSPOSE,
    Image.Transpose.TRANSVERSE,
)

_Result = TypeVar("_Result")


class Example(NamedTuple):
    name: str
    image: Image.Image
    label: np.ndarray | None  # class indices, at the label's own size


class Label(NamedTuple):
    classes: np.ndarray
    was_turned: bool
    could_be_train_ids: bool


def read_label(dataset: Dataset, file: File) -> Label:
    decoded, turn = _decode(dataset, file, lambda: _form_of(dataset))
    return Label(_turned(decoded.classes, turn), turn is not None, decoded.could_be_train_ids)


def spread_over(dataset: Dataset, most: int) -> range:
    return range(0, len(dataset), -(-len(dataset) // most))


def read_example(dataset: Dataset, index: int) -> Example:
    name, image_file, label_file = dataset.samples[index]
    photo = read_photo(image_file)
    if label_file is None:
        return Example(name, photo.image, None)
    label = read_label(dataset, label_file)
    # Ours are upright, at the network's input size. Another tool's may follow the stored photo.
    is_sideways = photo.turn in _QUARTER_TURNS and label.classes.shape == photo.image.size
    if dataset.pseudo_labelled and not is_sideways:
        return Example(name, photo.image, label.classes)
    return Example(name, photo.image, _aligned(label, photo, image_file, label_file))


def prefetched(
    function: Callable[[int], _Result], indices: Sequence[int], workers: int
) -> Generator[_Result, None, None]:
    """`map`, running ahead in threads. Decoders release the interpreter lock."""

    def guarded(index: int) -> tuple[Any, CosdaError | None]:
        try:
            return function(index), None
        except CosdaError as error:  # Grain would add its own text to the message
            return None, error

    if not indices:
        return
    options = grain.ReadOptions(num_threads=workers, prefetch_buffer_size=2 * workers)
    iterator = iter(grain.MapDataset.source(indices).map(guarded).to_iter_dataset(options))
    try:
        for result, error in iterator:
            if error:
                raise error
            yield result
    finally:
        iterator.close()


def read_all(
    function: Callable[[int], _Result],
    indices: Sequence[int],
    bad_files: BadFiles,
    workers: int = DEFAULT_WORKERS,
) -> Iterator[_Result]:
    """`prefetched`, with bad files left to the user's policy."""

    def attempt(index: int) -> list[_Result]:
        try:
            return [function(index)]
        except BadFileError as error:
            bad_files.report(str(error))
            return []

    for results in prefetched(attempt, indices, workers):
        yield from results


def _decode(
    dataset: Dataset, file: File, form_of_set: Callable[[], labels.Form]
) -> tuple[labels.Decoded, Image.Transpose | None]:
    stored = read_stored_label(file)
    is_twin = isinstance(file, str) and stem_of(file).endswith(TRAIN_IDS_SUFFIX)
    numbering = "train" if is_twin else dataset.numbering
    coding = labels.Coding(dataset.classes, numbering, dataset.ignore_labels)
    return labels.decode(stored, location(file), coding, form_of_set), stored.turn


@functools.lru_cache(maxsize=4)
def _form_of(dataset: Dataset) -> labels.Form:
    """The form of the first label, among some spread over the set, that shows its form."""
    for index in spread_over(dataset, _FORM_SAMPLE):
        with contextlib.suppress(BadFileError):
            file = dataset.samples[index].label
            if file and (form := _decode(dataset, file, lambda: None)[0].form):
                return form
    return None


def _turned(classes: np.ndarray, turn: Image.Transpose | None) -> np.ndarray:
    return classes if turn is None else np.asarray(Image.fromarray(classes).transpose(turn))


def _aligned(label: Label, photo: Photo, image_file: File, label_file: File) -> np.ndarray:
    """A label may follow the photo as shown or as stored. Only its shape can tell which."""
    height, width = label.classes.shape
    agreement = np.sign(width - height) * np.sign(photo.image.width - photo.image.height)
    if photo.turn is not None and not label.was_turned:
        if photo.turn not in _QUARTER_TURNS or agreement == 0:
            raise BadFileError(
                f"{location(image_file)} is turned by its EXIF orientation, and nothing shows "
                f"whether {location(label_file)} follows it. Save both upright, without the tag."
            )
        return label.classes if agreement > 0 else _turned(label.classes, photo.turn)
    if agreement < 0:
        raise BadFileError(
            f"{location(label_file)} is {width}x{height} but its image is {photo.image.width}x"
            f"{photo.image.height}, so one seems rotated. Save both upright."
        )
    return label.classes
