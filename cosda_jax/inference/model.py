"""Defines the model that `cosda_jax.load` gives to users."""

import itertools
import logging
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jax import Array
from PIL import Image

from cosda_jax import devices
from cosda_jax.data.pictures.decoded import Picture
from cosda_jax.data.pictures.files import File, Part
from cosda_jax.data.pictures.photos import photo_from_memory, read_photo
from cosda_jax.data.pictures.pixels import AnyImage
from cosda_jax.data.pictures.stacks import pages_of
from cosda_jax.errors import CosdaError
from cosda_jax.inference.contrast import contrast_for
from cosda_jax.inference.segmenter import Segmenter, require_trained
from cosda_jax.models.module import SegmentationModule
from cosda_jax.models.networks import Arrays, head_part
from cosda_jax.models.spec import NetworkSpec
from cosda_jax.weights import store

_log = logging.getLogger(__name__)


class _Place(NamedTuple):
    image: int  # its index among those given
    is_page: bool  # of a stack


_Photo = tuple[_Place, AnyImage]
_Result = tuple[_Place, np.ndarray]


class Model:
    """A segmentation network with its weights, its classes, and the size at which it sees."""

    def __init__(self, checkpoint: store.Checkpoint, name: str) -> None:
        self._spec, self._name = checkpoint.spec, name
        self._new_head = None if checkpoint.trained_head else head_part(checkpoint.network_arrays)
        # The module owns the weights, so the model follows when a user trains it.
        self.module = SegmentationModule(checkpoint.spec, checkpoint.network_arrays)
        self._last: tuple[tuple, Arrays, Segmenter] | None = None

    @property
    def class_names(self) -> tuple[str, ...]:
        return self._spec.classes.names

    def logits(self, images: Any) -> Array:
        """Maps uint8 RGB images [N, H, W, 3] to float32 logits [N, H, W, C].

        A network of 16-bit, float or many bands also takes float32 [N, H, W, channels], 0 to 255.
        The images are not brought to the run's size or scale, so the argmax differs from `predict`.
        """
        images = images if isinstance(images, Array) else np.asarray(images)
        kind, channels = self._spec.pixel_type, self._spec.channels
        if (
            images.dtype not in ("uint8", kind)
            or images.shape[3:] != (channels,)
            or not images.size
        ):
            raise CosdaError(
                f"Expected {kind}{' RGB' * (kind == 'uint8')} of shape [N, H, W, {channels}], not "
                f"{images.dtype} {images.shape}. Pass pixels from 0 to 255, channels last; the "
                "network normalises them itself."
            )
        return Segmenter(self._spec, self.module.arrays()).logits(images)

    def predict(self, image: Any, *, mirror: bool = False, dtype: str = "float32") -> Any:
        """Segments an image of any size into uint8 class ids [H, W], as `cosda predict` does.

        `image` is a path, a Pillow image, or an array [H, W] or [H, W, bands] of 8-bit, 16-bit or
        float pixels. The path of a stack gives [pages, H, W]. A list of images gives a list, and
        its images share batches.
        """
        segmenter = self.segmenter(mirror, dtype)

        def classes(photos: Iterable[_Photo]) -> Iterator[_Result]:
            requests = ((place, segmenter.request(photo)) for place, photo in photos)
            return ((place, own.classes) for place, own in segmenter.predict_all(requests))

        return self._apply(classes, image)

    def probabilities(self, image: Any, *, mirror: bool = False, dtype: str = "float32") -> Any:
        """Returns float32 class probabilities [H, W, C], whose argmax is `predict(image)`."""
        method = self.segmenter(mirror, dtype).probabilities
        return self._apply(lambda photos: ((place, method(x)) for place, x in photos), image)

    def checkpoint(self) -> store.Checkpoint:
        """Returns the weights as they are now. A new head counts as trained once it has changed."""
        arrays, new = self.module.arrays(), self._new_head
        is_trained = new is None or any(not np.array_equal(arrays[n], new[n]) for n in new)
        return store.Checkpoint.of_network(self._spec, arrays, trained_head=is_trained)

    def trained_checkpoint(self) -> store.Checkpoint:
        return require_trained(self.checkpoint(), self._name)

    def segmenter(self, mirror: bool = False, dtype: str = "float32") -> Segmenter:
        if dtype not in ("float32", "bfloat16"):
            raise CosdaError(f'dtype must be "float32" or "bfloat16", not {dtype!r}.')
        arrays = self.trained_checkpoint().network_arrays
        # Placing the weights takes longer than a small image does. Holding them keeps their ids.
        key, last = (mirror, dtype, *map(id, arrays.values())), self._last
        if not last or last[0] != key:
            devices.enable_compilation_cache()
            last = self._last = key, arrays, Segmenter(self._spec, arrays, (), mirror, dtype)
        return last[2]

    def _apply(self, method: Callable[[Iterable[_Photo]], Iterable[_Result]], given: Any) -> Any:
        """Runs `method` on every page of one image or of a list, and stacks each stack's pages."""
        is_list = isinstance(given, list | tuple)
        images, results = given if is_list else [given], []
        photos = (
            (_Place(index, is_page), photo)
            for index, image in enumerate(images)
            for is_page, photo in _photos_of(image, self._spec)
        )
        for place, group in itertools.groupby(method(photos), key=lambda result: result[0]):
            pages = [page for _, page in group]
            if len({page.shape for page in pages}) > 1:
                raise CosdaError(
                    f"The pages of {images[place.image]} differ in size. Pass each as an array."
                )
            results.append(np.stack(pages) if place.is_page else pages[0])
        return results if is_list else results[0]


def load(path: str | os.PathLike[str]) -> Model:
    """Loads a work directory, a checkpoint, a converted folder or an exported safetensors file."""
    return Model(store.read_network(Path(path)), os.fspath(path))


def _photos_of(image: Any, spec: NetworkSpec) -> Iterator[tuple[bool, AnyImage]]:
    """Yields each page of an image as the network reads it, with whether the image is a stack."""
    pages: Sequence[File] = ()
    if isinstance(image, Image.Image):
        yield False, photo_from_memory(image, spec.contrast, spec.bands).image
        return
    if isinstance(image, str | os.PathLike):
        file: File = os.fspath(image)
        pages = pages_of(os.fspath(image))
    elif (
        (pixels := _checked(image)).dtype == np.uint8
        and pixels.shape[2:] == (3,)
        and spec.channels == 3
    ):
        yield False, Image.fromarray(pixels)  # RGB, whatever the run's bands
        return
    else:
        is_rgba = pixels.dtype == np.uint8 and pixels.shape[2:] == (4,)
        picture = Picture(pixels, alpha_band=-1 if is_rgba else 0)
        file = Part("The image", lambda: picture, is_deep=pixels.dtype != np.uint8)
    contrast, notices = contrast_for(spec, pages or [file]), set()
    for own in pages or [file]:
        photo = read_photo(own, contrast, spec.bands)
        notices.add(photo.notice)
        yield bool(pages), photo.image
    for notice in filter(None, notices):
        _log.warning(notice)


def _checked(image: Any) -> np.ndarray:
    pixels = np.asarray(image)
    kind, size = pixels.dtype.kind, pixels.dtype.itemsize
    has_pixel_type = kind == "f" or (kind in "iu" and size < 8)
    has_channels_first = pixels.ndim == 3 and pixels.shape[2] > max(len(pixels), 4)
    if not has_pixel_type or pixels.ndim not in (2, 3) or has_channels_first or not pixels.size:
        raise CosdaError(
            f"Expected a path, a Pillow image, or one image as an array, not {pixels.dtype} "
            f"{pixels.shape}. Pass [H, W] or [H, W, bands], of uint8, 16-bit or float pixels, "
            "and several images as a list."
        )
    return pixels.astype(pixels.dtype.newbyteorder("="), copy=False)
