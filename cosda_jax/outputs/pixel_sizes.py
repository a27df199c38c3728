"""Reads the real size of pixels from the metadata of a map, a microscope or a scanner."""

import contextlib
from typing import Any, NamedTuple

import numpy as np
import tifffile

from cosda_jax.data.pictures import stacks, volumes
from cosda_jax.data.pictures.formats import is_tiff
from cosda_jax.data.pictures.grids import Grid, grid_of

_RADIUS, _ECCENTRICITY_SQUARED = 6378137.0, 0.00669437999014  # of WGS 84, in metres
_GEOGRAPHIC, _DEGREE, _WEB_MERCATOR = 2, 9102, (3857, 3785)
_METRES_IN = {9001: 1.0, 9002: 0.3048, 9003: 1200 / 3937}  # by EPSG's code for a unit
_SPELLINGS = dict.fromkeys(("µm", "μm", "\\u00B5m", "micron", "microns"), "um")
_PRINTERS_DPI = (72, 96, 150, 300)  # programs write these when they know no size


class PixelSize(NamedTuple):
    """The area of a pixel, in the square of `unit`, and the distance between a stack's slices."""

    area: float | np.ndarray  # or [H, 1] for the rows as stored, where it changes with latitude
    unit: str
    depth: float | None = None


def pixel_size(path: str) -> PixelSize | None:
    """Returns None if the file gives no size. A bad file is reported when it is read."""
    if voxel := volumes.voxel_size(path):
        return PixelSize(voxel[0] * voxel[1], "mm", voxel[2])
    with contextlib.suppress(Exception):  # tifffile raises many types
        grid = grid_of(path)
        if not is_tiff(path):
            return _on_the_ground(grid, {}) if grid else None
        with stacks.opened(path) as file:
            if grid:
                return _on_the_ground(grid, file.geotiff_metadata or {})
            return _from_ome(file.ome_metadata) if file.is_ome else _from_resolution(file)
    return None


def _on_the_ground(grid: Grid, keys: dict[str, Any]) -> PixelSize:
    a, b, _, d, e, f = grid.transform
    area, (width, height) = abs(a * e - b * d), grid.size
    y = d * width / 2 + e * (np.arange(height)[:, None] + 0.5) + f
    is_geographic = keys.get("GTModelTypeGeoKey") == _GEOGRAPHIC
    if is_geographic and keys.get("GeogAngularUnitsGeoKey", _DEGREE) == _DEGREE:
        return PixelSize(area * np.radians(1) ** 2 * _square_radian(np.radians(y)), "m")
    if grid.epsg in _WEB_MERCATOR:  # whose metres are true only at the equator
        latitude = np.arctan(np.sinh(y / _RADIUS))
        return PixelSize(area * np.cos(latitude) / _RADIUS**2 * _square_radian(latitude), "m")
    metres = _METRES_IN.get(keys.get("ProjLinearUnitsGeoKey", 0)) or _metres_in_unit(grid.epsg)
    return PixelSize(area * metres**2, "m") if metres else PixelSize(area, "map unit")


def _square_radian(latitude: np.ndarray) -> np.ndarray:
    """Returns the ground's square metres for each square radian of latitude and longitude."""
    bulge = 1 - _ECCENTRICITY_SQUARED * np.sin(latitude) ** 2
    return _RADIUS**2 * (1 - _ECCENTRICITY_SQUARED) * np.cos(latitude) / bulge**2


def _metres_in_unit(epsg: int | None) -> float | None:
    if epsg and epsg // 100 in (326, 327):  # UTM
        return 1.0
    with contextlib.suppress(ImportError, ValueError):
        import rasterio  # an optional extra

        with rasterio.Env():  # which keeps GDAL from printing its errors
            return rasterio.CRS.from_epsg(epsg).linear_units_factor[1] if epsg else None
    return None


def _from_ome(xml: str) -> PixelSize | None:
    images = tifffile.xml2dict(xml)["OME"]["Image"]
    sizes = {_of_ome_image(own["Pixels"]) for own in np.atleast_1d(images)} - {None}
    return sizes.pop() if len(sizes) == 1 else None


def _of_ome_image(pixels: dict[str, Any]) -> PixelSize | None:
    x, y, z = (pixels.get(f"PhysicalSize{axis}") for axis in "XYZ")
    x_unit, y_unit, z_unit = (pixels.get(f"PhysicalSize{axis}Unit", "µm") for axis in "XYZ")
    if not (x and y and x_unit == y_unit):
        return None
    depth = z if z_unit == x_unit and pixels["SizeZ"] > 1 else None
    return PixelSize(x * y, _SPELLINGS.get(x_unit, x_unit), depth)


def _from_resolution(file: Any) -> PixelSize | None:
    """Inches count only if ImageJ names them, since they are nearly always a printer's setting."""
    page, imagej = file.pages.first, file.imagej_metadata or {}
    if "XResolution" not in page.tags:
        return None
    across, down = page.resolution
    unit = imagej.get("unit", "pixel")
    if unit not in ("pixel", "pixels") and imagej.get("yunit", unit) == unit:
        has_depth = imagej.get("slices", 1) > 1 and imagej.get("zunit", unit) == unit
        depth = imagej.get("spacing") if has_depth else None
        return PixelSize(1 / (across * down), _SPELLINGS.get(unit, unit), depth)
    unit = {3: "cm", 4: "mm", 5: "um"}.get(page.resolutionunit)
    is_printers = unit == "cm" and round(across * 2.54) in _PRINTERS_DPI
    return PixelSize(1 / (across * down), unit) if unit and not is_printers else None
