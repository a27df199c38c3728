"""Finds the real size of a file's pixels, from a source that cannot mean anything else."""

import contextlib
import functools
import logging
import math
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cosda_jax import texts
from cosda_jax.data.pictures import maps, nifti, stacks, volumes
from cosda_jax.data.pictures.formats import is_tiff
from cosda_jax.data.pictures.stacks import ome_pixels
from cosda_jax.errors import CosdaError

METRES = {
    "pm": 1e-12, "angstrom": 1e-10, "nm": 1e-9, "um": 1e-6, "mm": 1e-3, "cm": 1e-2, "m": 1.0,
    "km": 1e3, "inch": 0.0254, "ft": 0.3048,
}  # fmt: skip
_SPELLINGS = {
    "um": r"(µ|μ|\\u00b5)m|microns?|micromet(er|re)s?",
    "nm": "nanomet(er|re)s?",
    "mm": "millimet(er|re)s?",
    "cm": "centimet(er|re)s?",
    "m": "met(er|re)s?",
    "angstrom": r"å|\\u00c5|angstroms",
    "inch": "in|inches",
    "": "pixels?|px|reference frame",
}
_RESOLUTION_UNITS = {2: "inch", 3: "cm", 4: "mm", 5: "um"}  # by TIFF's code
_FINEST_PRINT = 2.5e-6  # metres; about 10,000 dpi
_PRINT_DPI = np.array([72, 96, 100, 120, 144, 150, 180, 200, 240, 300, 350, 360, 400, 600, 1200])
_KNOTS = (65, 17)  # rows and columns at which the ground under a map's pixel is measured
_TRUE_TO_SCALE = 0.005  # a projection that keeps areas this well is taken at its word, as UTM is
_GIVEN = re.compile(r"([\d.]+(?:e-?\d+)?(?:\s*[,x]\s*[\d.]+(?:e-?\d+)?){0,2})\s*(\D+)")

_log = logging.getLogger(__name__)


class PixelSize(NamedTuple):
    """The sides of a rectangle of a pixel's area, and the distance between slices, in `unit`."""

    width: float
    height: float
    unit: str
    depth: float | None = None
    # Where a map's scale varies: factors of the area, on an even grid over the pixels as stored.
    factors: np.ndarray | None = None


def parse_pixel_size(text: str) -> PixelSize:
    """Reads --pixel-size: one side, or the width and height, or those and the slices' distance."""
    with contextlib.suppress(ValueError):
        if (match := _GIVEN.fullmatch(text.strip())) and (unit := _unit(match[2])) in METRES:
            sides = [float(side) for side in re.split("[,x]", match[1])]
            # In 0,5um the comma is a decimal point, so no side may be 0.
            if all(0 < side < math.inf for side in sides):
                return PixelSize(sides[0], sides[:2][-1], unit, sides[2] if sides[2:] else None)
    raise CosdaError(
        "--pixel-size needs a length, as in 0.25um, or a width, a height and the distance between "
        f"slices, as in 0.5,0.5,2um, not {text!r}. The units are {', '.join(METRES)}."
    )


def pixel_size(path: str) -> PixelSize | None:
    """Returns None if the file gives no certain size. A bad file is reported when it is read."""
    with contextlib.suppress(Exception):  # decoders raise many types
        size = _of_file(path, nifti.version_of(path))
        if size and 0 < size.width * size.height * (size.depth or 1) < math.inf:
            return size
    return None


def in_metres(size: PixelSize | None) -> tuple[float, ...]:
    """Returns a pixel's width and height in metres, or nothing if its unit is not known."""
    if not (size and size.unit in METRES):
        return ()
    return tuple(float(f"{side * METRES[size.unit]:.6g}") for side in (size.width, size.height))


def as_text(*metres: float) -> str:
    """Writes a pixel's sides in a unit that suits them, as in "0.5 x 2 um"."""
    unit = next((unit for unit in ("m", "mm", "um") if metres[0] >= 0.1 * METRES[unit]), "nm")
    return " x ".join(dict.fromkeys(f"{side / METRES[unit]:.3g}" for side in metres)) + f" {unit}"


@functools.lru_cache(maxsize=4096)
def _of_file(path: str, _version: object) -> PixelSize | None:
    if volumes.is_volume(path):
        return _of_volume(path)
    if grid := maps.grid_of(path):
        return _of_map(grid)
    if not is_tiff(path):
        return None
    own = _of_tiff(path)
    return own if own and own.depth else _of_spacing_file(path) or own


def _of_volume(path: str) -> PixelSize | None:
    """The header states the size twice, in the affine and in pixdim. Either may be left at 1."""
    layout = nifti.layout_of(path)
    header, edges = layout.header, layout.affine[:3, :3].T
    stored = np.linalg.norm(header.get_best_affine()[:3, :3], axis=0)
    zooms = np.abs(header["pixdim"][1:4])
    order, millimetres = np.argsort(layout.to_slices[:, 0]), layout.spacing.max() / stored.max()
    area = float(np.linalg.norm(np.cross(edges[1], edges[2])))
    depth, width = abs(float(np.linalg.det(edges))) / area, float(layout.spacing[2])
    size = PixelSize(width, area / width, "mm", depth if header["dim"][0] > 2 else None)
    if np.allclose(zooms, 1) or not zooms.all():
        is_placed = header["xyzt_units"] % 8 or header.get_best_affine()[:3, 3].any()
        is_declared = header["sform_code"] or header["qform_code"]
        return None if np.allclose(stored, 1) and not (is_placed and is_declared) else size
    # In a sheared volume, pixdim may give the slices' distance, or the longer edge between them.
    if np.allclose(zooms, stored, 1e-2) or np.isclose(
        zooms.prod() * millimetres**3, area * depth, 1e-2
    ):
        return size
    if np.allclose(stored, 1):
        depth, height, width = (zooms[order] * millimetres).tolist()
        return PixelSize(width, height, "mm", size.depth and depth)
    sizes = (" x ".join(f"{side:.4g}" for side in sides) for sides in (stored, zooms))
    _log.warning("The voxels of %s are %s by its affine, but %s by its pixdim.", path, *sizes)
    return None


def _of_map(grid: maps.Grid) -> PixelSize:
    """Measures small squares of the map in space, which is right in any projection."""
    side = math.sqrt(abs(grid.transform.determinant))
    rows, columns = (
        np.linspace(0.5, n - 0.5, k) for n, k in zip(grid.size[::-1], _KNOTS, strict=True)
    )
    steps = np.array([[-1, 1, 0, 0], [0, 0, -1, 1]])[..., None, None] / 4
    places = np.array(np.meshgrid(columns, rows))[:, None] + steps
    xs, ys = (
        a * places[0] + b * places[1] + c for a, b, c in np.reshape(grid.transform[:6], (2, 3))
    )
    # A world file names no coordinate system, and a building's or a planet's leads to no Earth.
    with contextlib.suppress(Exception), maps.gdal() as rasterio:
        flat = xs.ravel(), ys.ravel(), np.zeros(xs.size)
        points = np.transpose(rasterio.warp.transform(grid.crs, "EPSG:4978", *flat))
        left, right, top, bottom = points.reshape(4, *_KNOTS, 3)
        areas = 4 * np.linalg.norm(np.cross(right - left, bottom - top), axis=2)
        if np.isfinite(areas).all():
            middle = _KNOTS[0] // 2, _KNOTS[1] // 2
            width = 2 * float(np.linalg.norm((right - left)[middle]))
            stated = (side * grid.crs.linear_units_factor[1]) ** 2 if grid.crs.is_projected else 0
            if np.abs(areas - stated).max() < _TRUE_TO_SCALE * stated:
                width *= math.sqrt(stated / areas[middle])
                return PixelSize(width, stated / width, "m")
            return PixelSize(width, float(areas[middle]) / width, "m", None, areas / areas[middle])
    return PixelSize(side, side, "map unit")


def _of_tiff(path: str) -> PixelSize | None:
    with stacks.opened(path) as file:
        if file.is_ome:
            sizes = set(map(_of_ome_image, ome_pixels(file))) - {None}
            return sizes.pop() if len(sizes) == 1 else None
        page, imagej = file.pages.first, file.imagej_metadata or {}
        if "XResolution" not in page.tags or not all(page.resolution):
            return None
        width, height = (1 / count for count in page.resolution)
        if unit := imagej.get("unit"):
            # ImageJ leaves out a spacing of 1, and units that equal the first.
            depth = imagej.get("spacing", 1) if imagej.get("slices", 1) > 1 else None
            units = (imagej.get(key, unit) for key in ("unit", "yunit", "zunit"))
            return _declared((width, height, depth), *units)
        # A plain resolution may be meant for printing, unless no printer could reach it.
        unit = _RESOLUTION_UNITS.get(page.resolutionunit)
        is_fine = unit and max(width, height) * METRES[unit] < _FINEST_PRINT
        return PixelSize(width, height, unit) if unit and is_fine else None


def _of_ome_image(pixels: dict[str, Any]) -> PixelSize | None:
    width, height, depth = (pixels.get(f"PhysicalSize{axis}") for axis in "XYZ")
    units = (pixels.get(f"PhysicalSize{axis}Unit", "um") for axis in "XYZ")
    return _declared((width, height, depth if pixels["SizeZ"] > 1 else None), *units)


def _declared(sides: tuple[Any, ...], *spellings: str) -> PixelSize | None:
    """Brings three sides to the first one's unit."""
    unit, *_ = units = [_unit(str(spelling)) for spelling in spellings]
    width, height, depth = (
        side if own == unit or not side else side * METRES.get(own, 0) / METRES.get(unit, math.inf)
        for side, own in zip(sides, units, strict=True)
    )
    if not (unit and width and height):
        return None
    # ImageJ and Bio-Formats turn the print resolution of a file that they open into a size.
    dpi = METRES["inch"] / (width * METRES.get(unit, math.inf))
    is_printers = np.isclose(dpi, _PRINT_DPI, 5e-4).any()
    return None if is_printers else PixelSize(width, height, unit, depth or None)


def _of_spacing_file(path: str) -> PixelSize | None:
    """Reads the case.json that nnU-Net keeps beside case_0000.tif. It names no unit."""
    file = Path(path).with_name(re.sub(r"_\d{4}$", "", Path(path).stem) + ".json")
    with contextlib.suppress(CosdaError, LookupError, TypeError, ValueError):
        width, height, depth = map(float, texts.read_json(file)["spacing"])
        # Its manual puts the slices' distance last, and its own converters put it first.
        if width != height == depth:
            width, depth = depth, width
        if not width == height == depth == 1:  # the placeholder
            return PixelSize(width, height, "spacing unit", depth)
    return None


def _unit(spelling: str) -> str:
    """Returns a unit's usual name, "" for pixels, or else the spelling itself."""
    plain = spelling.strip()
    names = (name for name, own in _SPELLINGS.items() if re.fullmatch(own, plain, re.IGNORECASE))
    return next(names, plain)
