"""Writes the formats that have a value for each pixel, into the file that suits their image."""

from itertools import chain
from pathlib import Path

import numpy as np
import scipy  # which loads each part only when it is used
from PIL import Image

from cosda_jax import stamps
from cosda_jax.classes import IGNORE, LABEL_IDS, Classes
from cosda_jax.data.pictures import volumes
from cosda_jax.data.pictures.pixels import colorize, for_people
from cosda_jax.errors import CosdaError
from cosda_jax.outputs.containers import Container, GeoTiff, Hyperstack, Nifti, Png, Raster
from cosda_jax.outputs.writer import Item, Predicted, Source, Writer

_PIXELS_PER_LINE_WIDTH, _LIGHT = 1000, 140


class RasterWriter(Writer):
    """A format that only has to say what each pixel holds."""

    plain: type[Container] = Png  # for an image that is neither a map nor a stack
    keeps_stacks = False  # otherwise each page gets a file
    _container: Container | None = None

    def raster(self, predicted: Predicted) -> Raster:
        raise NotImplementedError

    @classmethod
    def destination(cls, item: Item, out: Path) -> Path:
        kind, source = cls._container_for(item.source), item.source
        stem = item.name if item.page and not cls.keeps_stacks else source.stem
        return out / f"{stem}{kind.suffix or volumes.suffix_of(source.path)}"

    def add(self, predicted: Predicted) -> None:
        source = predicted.item.source
        self._container = self._container or self._container_for(source)(self.path, source)
        self._container.add(self.raster(predicted), predicted)

    def close(self) -> None:
        if self._container:
            self._container.close()

    @classmethod
    def _container_for(cls, source: Source) -> type[Container]:
        if source.georeference:
            return GeoTiff
        if source.pages and cls.keeps_stacks:
            return Nifti if volumes.is_volume(source.path) else Hyperstack
        return cls.plain


class Color(RasterWriter):
    def raster(self, predicted: Predicted) -> Raster:
        picture = np.asarray(self.picture(predicted))
        return Raster(np.moveaxis(picture, 2, 0), ("red", "green", "blue"), is_rgb=True)

    def picture(self, predicted: Predicted) -> Image.Image:
        return colorize(predicted.with_void(), self.classes)


class Overlay(Color):
    def picture(self, predicted: Predicted) -> Image.Image:
        assert predicted.image
        tinted = Image.blend(for_people(predicted.image), super().picture(predicted), 0.5)
        return with_outlines(tinted, predicted.with_void(), self.classes.background)


class TrainIds(RasterWriter):
    def raster(self, predicted: Predicted) -> Raster:
        return _numbers(predicted, tuple(range(len(self.classes))), stamps.INDICES)


class LabelIds(RasterWriter):
    @classmethod
    def check(cls, classes: Classes) -> None:
        if not classes.is_cityscapes:
            raise CosdaError("Only the Cityscapes classes have label ids. Use --format train-ids.")

    def raster(self, predicted: Predicted) -> Raster:
        return _numbers(predicted, LABEL_IDS, stamps.LABEL_IDS)


class Values(RasterWriter):
    keeps_stacks = True

    def raster(self, predicted: Predicted) -> Raster:
        values = self.classes.value_of_class
        are_indices = values == tuple(range(len(values)))
        return _numbers(predicted, values, stamps.INDICES if are_indices else stamps.VALUES)


class Probabilities(RasterWriter):
    plain, keeps_stacks, probabilities = Hyperstack, True, "all"

    def raster(self, predicted: Predicted) -> Raster:
        assert predicted.probabilities
        gaps = predicted.gaps

        def with_gaps(plane: np.ndarray) -> np.ndarray:
            if gaps is not None:
                plane[gaps] = np.nan
            return plane

        planes = map(with_gaps, predicted.probabilities.planes(predicted.classes))
        return Raster(planes, self.classes.names, None if gaps is None else np.nan)


class Confidence(Probabilities):
    probabilities = "highest"

    def raster(self, predicted: Predicted) -> Raster:
        return super().raster(predicted)._replace(names=("confidence",))


def _numbers(predicted: Predicted, values: tuple[int, ...], mark: str) -> Raster:
    """Gives each class its value, and pixels without data one that is read back as void."""
    spare = next(own for own in chain([IGNORE], reversed(range(2**16))) if own not in values)
    no_data = None if predicted.gaps is None else spare
    table = np.full(IGNORE + 1, no_data or 0, np.min_scalar_type(max(*values, no_data or 0)))
    table[: len(values)] = values
    return Raster([table[predicted.with_void()]], ("class",), no_data, mark)


def with_outlines(picture: Image.Image, labels: np.ndarray, background: int | None) -> Image.Image:
    """Draws the borders between classes: white where the picture is dark, and black where light.

    A line lies in the background, or else in the earlier class, so that thin objects stay visible.
    """
    order = labels + np.uint8(1)
    if background is not None:
        order[labels == background] = 0
    width = max(round(max(labels.shape) / _PIXELS_PER_LINE_WIDTH), 1)
    is_line = scipy.ndimage.maximum_filter(order, 2 * width + 1) > order
    # One ink for all the lines in a class, since choosing it by pixel would speckle them.
    under, levels = labels[is_line], np.asarray(picture.convert("L"))[is_line]
    is_light = np.bincount(under, levels) > _LIGHT * np.bincount(under)
    outlined = picture.copy()
    outlined.paste("white", mask=Image.fromarray(is_line))
    is_line[is_line] = is_light[under]
    outlined.paste("black", mask=Image.fromarray(is_line))
    return outlined
