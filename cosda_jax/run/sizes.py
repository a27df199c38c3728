"""Chooses the sizes at which a run sees its images."""

import dataclasses
import logging
import math
import operator
from collections.abc import Sequence

from cosda_jax.classes import CITYSCAPES
from cosda_jax.config import replaced
from cosda_jax.data.feeding.crops import View
from cosda_jax.data.pictures.files import path_of
from cosda_jax.data.pictures.pixel_sizes import as_text, in_metres, pixel_size
from cosda_jax.data.pictures.pixels import scaled_size
from cosda_jax.data.pictures.scaling import MOST_STRETCH
from cosda_jax.data.prefetch import spread_over
from cosda_jax.data.sets.dataset import Dataset
from cosda_jax.errors import CosdaError
from cosda_jax.models import table
from cosda_jax.models.discriminator import SMALLEST_INPUT
from cosda_jax.models.spec import NetworkSpec
from cosda_jax.settings import DataSettings, Settings

_SIDES, _LARGEST_SCENE, _MOST_ENLARGEMENT = (256, 576), 2048, 2.0
# Attention grows with the square of a tile's area, so a larger image is seen in parts.
_SMALLEST_TILE, _LARGEST_TILE, _PART_TILE = 224, 644, 448
_SAMPLED, _SMALLEST_SIDE = 16, 16
_STRONG_SHRINKING, _STRONG_STRETCHING = 3, 1.4

Shape = tuple[int, int]
Pixel = tuple[float, ...]  # its width and height in metres; empty if they are not known

_log = logging.getLogger(__name__)


def usual_pixel(dataset: Dataset) -> Pixel:
    """Returns the median pixel of a few images, if most of them declare one."""
    paths = [path_of(dataset.samples[index].image) for index in spread_over(dataset, _SAMPLED)]
    known = sorted(filter(None, (in_metres(pixel_size(path)) for path in paths)), key=math.prod)
    return known[len(known) // 2] if 2 * len(known) > len(paths) else ()


def choose_views(
    settings: Settings,
    source_shape: Shape,
    target_shape: Shape | None,
    pixels: Sequence[Pixel] = ((), ()),
) -> tuple[View, View]:
    """Chooses the views of the source and the target for training a whole network."""
    data, crop = settings.data, settings.augment.crop_size

    def view(name: str, shape: Shape, size: tuple[int, ...], scale: float, pixel: Pixel) -> View:
        size = crop if scale else _completed(size, shape, crop)
        own = View(shape, size, scale, pixel_size=_side(pixel) * data.auto_scale)
        if name == "source" or target_shape:
            _announce(name, own)
        return own

    shapes = source_shape, target_shape or source_shape
    chosen = automatic_scales(*shapes) if data.auto_scale else (0, 0)
    if data.auto_scale and all(pixels):
        chosen = _true_scales(data, shapes, pixels, _SIDES)
    source = view("source", shapes[0], data.source_size, data.source_scale or chosen[0], pixels[0])
    target = view("target", shapes[1], data.target_size, data.target_scale or chosen[1], pixels[1])
    _check_sizes(settings, source.size, target.size)
    # A network that has only seen sharp images fails on enlarged ones.
    softening = target.scale / max(source.scale, 1)
    if target_shape and source.scale and softening > 1:
        _log.info("Softening source crops, as the target is enlarged %.3g times more.", softening)
        source = source._replace(softening=softening)
    return source, target


def tile_views(
    settings: Settings,
    source_shape: Shape,
    target_shape: Shape | None,
    pixels: Sequence[Pixel] = ((), ()),
) -> tuple[View, View]:
    """Chooses views for an encoder that sees both domains in tiles of one size.

    A tile is the whole scaled target image, unless that is too large.
    """
    target_shape, patch = target_shape or source_shape, patch_size(settings)
    data, shapes = settings.data, (source_shape, target_shape)
    sides = [_side(shape) for shape in shapes]
    most = min(settings.auto.largest_side, _MOST_ENLARGEMENT * min(sides))
    common = min(max(sides[0], _SMALLEST_TILE), most)
    chosen = [1.0 if max(sides) > _LARGEST_SCENE else round(common / side, 2) for side in sides]
    if all(pixels):
        chosen = [*_true_scales(data, shapes, pixels, (_SMALLEST_TILE, settings.auto.largest_side))]
    scales = data.source_scale or chosen[0], data.target_scale or chosen[1]
    squaring = tuple(side / _side(pixels[1]) for side in pixels[1]) or (1, 1)
    whole = scaled_size(target_shape, scales[1], squaring)
    if math.prod(whole) > _LARGEST_TILE**2:
        # A chip would fill only a corner of a larger tile.
        chip = max(*scaled_size(source_shape, scales[0]), _SMALLEST_TILE)
        part = min(chip, _PART_TILE) if all(pixels) else _PART_TILE
        whole = tuple(min(length, part) for length in whole)
    lengths = map(max, whole, settings.augment.crop_size)
    size = tuple(-(-length // patch) * patch for length in lengths)
    _log.info(
        "Scaling source images by %.3g and target images by %.3g (data.source_scale, "
        "data.target_scale), into tiles of %dx%d.",
        *(*scales, *size),
    )
    softening = max(scales[1] / max(scales[0], 1), 1)
    source = View(source_shape, size, scales[0], softening, _side(pixels[0]))
    return source, View(target_shape, size, scales[1], 1.0, _side(pixels[1]))


def views_like(
    earlier: NetworkSpec, settings: Settings, shape: Shape, pixel: Pixel
) -> tuple[View, View]:
    """Chooses views for a run without a source, so that images look as large as `earlier` saw them.

    Pixel sizes decide, if both are known. Otherwise its scale stays if its tiles were parts of
    images, or if the new images nearly fill them.
    """
    fitting = math.sqrt(math.prod(earlier.input_size) / math.prod(shape))
    stays = earlier.scale and (
        set(earlier.input_size) == {_PART_TILE} or abs(fitting / earlier.scale - 1) < 0.15
    )
    scale = earlier.scale if stays else round(min(fitting, _MOST_ENLARGEMENT), 2)
    if earlier.scale and earlier.pixel_size and pixel:
        data = dataclasses.replace(settings.data, source_scale=earlier.scale)
        shapes = scaled_size(earlier.input_size, 1 / earlier.scale), shape
        scale = _true_scales(data, shapes, ((earlier.pixel_size,) * 2, pixel), _SIDES)[1]
    scale = settings.data.target_scale or scale
    scaled = replaced(settings, {"data.source_scale": scale, "data.target_scale": scale})
    return tile_views(scaled, shape, shape, (pixel, pixel))


def patch_size(settings: Settings) -> int:
    """Returns the side of the square of pixels that one of the encoder's tokens covers."""
    return table.BACKBONES[table.network_spec(settings.model, CITYSCAPES, ()).backbone].patch


def automatic_scales(*shapes: tuple[int, int]) -> tuple[float, ...]:
    """Chooses the scales of the source and the target from their usual sizes.

    An image's side here is the square root of its area. Whole scenes are taken to show about as
    much in both domains, so they get one side. Images too large to be scenes are taken to share a
    resolution, and keep it.
    """
    sides = [_side(shape) for shape in shapes]
    if max(sides) > _LARGEST_SCENE:
        return 1.0, 1.0
    common = min(max(sides[0], _SIDES[0]), _SIDES[1])
    return tuple(round(min(common / side, _MOST_ENLARGEMENT), 2) for side in sides)


def _true_scales(
    data: DataSettings,
    shapes: Sequence[Sequence[int]],
    pixels: Sequence[Pixel],
    limits: tuple[int, int],
) -> tuple[float, ...]:
    """Chooses scales at which an object is as large in the source as in the target.

    Unless one scale is set, the images that show less get a side within `limits`.
    """
    if data.source_scale and data.target_scale:
        return data.source_scale, data.target_scale
    sides, metres = [_side(shape) for shape in shapes], [_side(pixel) for pixel in pixels]
    extent, pixel = min(zip(map(operator.mul, sides, metres), metres, strict=True))
    if max(sides) > _LARGEST_SCENE:
        seen = pixel
    else:
        seen = extent / min(max(extent / metres[0], limits[0]), limits[1])
    seen = max(seen, max(metres) / _MOST_ENLARGEMENT)  # the metres of a pixel that the network sees
    for own, scale in zip(metres, (data.source_scale, data.target_scale), strict=True):
        seen = own / scale if scale else seen
    scales = tuple(float(f"{own / seen:.3g}") for own in metres)
    sizes = " and ".join(as_text(*pixel) for pixel in pixels)
    is_lost = any(
        s < 1 and s * side < _SMALLEST_SIDE for s, side in zip(scales, sides, strict=True)
    )
    if is_lost or max(scales) > MOST_STRETCH:
        raise CosdaError(
            f"The pixels of the source and the target measure {sizes}, so their images cannot be "
            "seen at one true scale. If the files are wrong, or the objects differ as much, set "
            "both data.source_scale and data.target_scale."
        )
    _log.info("Pixels measure %s, and are scaled so that objects are equally large.", sizes)
    return scales


def _announce(name: str, view: View) -> None:
    """Says how the source or the target is seen, and warns if resizing distorts it strongly."""
    images, size = "{} images of {}x{}".format(name, *view.shape), "{}x{}".format(*view.size)
    if view.scale:
        scaled = f"scaled by {view.scale:.3g} (data.{name}_scale)"
        _log.info("Taking crops of %s from %s, %s.", size, images, scaled)
        return
    change, (across, down) = f"{images} to {size}", map(operator.truediv, view.shape, view.size)
    _log.info("Resizing %s.", change)
    if (factor := math.sqrt(across * down)) >= _STRONG_SHRINKING:
        _log.warning(
            f"Shrinking {change} makes them {factor:.1f} times smaller, and loses thin things. "
            f"Raise data.{name}_size, or train on crops and predict in windows: "
            f"--config.data.{name}_scale=1 --config.augment.crop_size=256,256."
        )
    if (factor := max(across / down, down / across)) >= _STRONG_STRETCHING:
        _log.warning(
            f"Resizing {change} stretches them {factor:.1f} times. A width alone keeps their "
            f"shape: --config.data.{name}_size={view.size[0]}."
        )


def _side(lengths: Sequence[float]) -> float:
    """Returns the side of a square of the same area, or 0 if no lengths are known."""
    return math.sqrt(math.prod(lengths)) if lengths else 0.0


def _completed(
    size: tuple[int, ...], shape: tuple[int, int], crop: tuple[int, ...]
) -> tuple[int, ...]:
    """Give a lone width the height that keeps `shape`, and grow both if the crop needs it."""
    if len(size) == 2:
        return size
    width, height = size[0], _aligned(size[0] * shape[1] / shape[0])
    if crop and height < crop[1]:
        width, height = max(_aligned(crop[1] * shape[0] / shape[1]), width), crop[1]
        _log.info("Resizing to %dx%d, not %d wide, so that the crop fits.", width, height, size[0])
    return width, height


def _aligned(length: float) -> int:
    """Rounds to the nearest 16n + 1, which aligned corners fit."""
    return 16 * max(round((length - 1) / 16), 1) + 1


def _check_sizes(settings: Settings, source: tuple[int, ...], target: tuple[int, ...]) -> None:
    crop = settings.augment.crop_size
    for name, size in (("source", source), ("target", target)):
        if crop and (crop[0] > size[0] or crop[1] > size[1]):
            raise CosdaError(
                f"augment.crop_size={crop} does not fit into {name} images resized to {size}. "
                f"Lower it, or raise data.{name}_size."
            )
    if settings.teacher.mix_weight and not crop and source != target:
        raise CosdaError("Class mixing needs images of one size. Set augment.crop_size.")
    if settings.adversarial.weight and min(crop or (*source, *target)) < SMALLEST_INPUT:
        raise CosdaError(
            f"The discriminator needs {SMALLEST_INPUT} pixels a side. Raise data.source_size, "
            "data.target_size or augment.crop_size."
        )
