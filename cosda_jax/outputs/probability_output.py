"""Writes class probabilities, or the confidence, as a float32 TIFF, one tile at a time."""

import contextlib
import html

import numpy as np
from tifffile import TiffWriter

from cosda_jax import sealing
from cosda_jax.classes import Classes
from cosda_jax.inference.fetching import spans
from cosda_jax.inference.probabilities import Region, match_argmax
from cosda_jax.outputs import rasters
from cosda_jax.outputs.rasters import Predicted, Tags

_GDAL_METADATA = 42112
_MOST_UNTILED = 2**22  # numbers; ImageJ opens no tiled TIFF, so small images are written whole


def probabilities_of(page: Predicted, _: Classes) -> np.ndarray:
    """Returns the whole of one image's probabilities [H, W, C], or its confidence [H, W]."""
    assert page.probabilities
    with contextlib.closing(page.probabilities):
        return _read(page, (slice(0, len(page.classes)), slice(0, page.classes.shape[1])))


def write_page(writer: TiffWriter, page: Predicted, classes: Classes, tags: Tags) -> None:
    """Adds one image to a TIFF. Pixels without data are NaN."""
    assert page.probabilities
    source, gaps = page.probabilities, page.photo.gaps
    turn = page.photo.turn if tags else None  # a map's grid is that of the pixels as stored
    bands = source.shape[2]
    # For each pixel to be written, its row and its column in the upright image.
    upright = np.broadcast_arrays(*np.indices(page.classes.shape, sparse=True))
    places = [rasters.as_stored(axis, turn) for axis in upright]
    height, width = places[0].shape

    def block(region: Region) -> np.ndarray:
        rows, columns = (slice(int(x[region].min()), int(x[region].max()) + 1) for x in places)
        return rasters.as_stored(_read(page, (rows, columns)), turn)

    is_tiled = bool(tags) or height * width * bands > _MOST_UNTILED
    tile_height, tile_width = rasters.TILE
    tiles = (
        block((rows, columns))
        for rows in spans(0, height, tile_height)
        for columns in spans(0, width, tile_width)
    )
    own_tags = [_band_names(classes.names if bands > 1 else ("confidence",))]
    own_tags += [] if gaps is None else [rasters.no_data_tag("nan")]
    writer.write(
        tiles if is_tiled else block((slice(0, height), slice(0, width))),
        shape=(height, width, bands) if bands > 1 else (height, width),
        dtype=np.float32,
        photometric="minisblack",
        planarconfig="contig" if bands > 1 else None,
        compression="zlib",
        tile=rasters.TILE if is_tiled else None,
        maxworkers=1,  # with more, tifffile gathers hundreds of megabytes of tiles
        metadata=None,
        software=sealing.BLANK,
        extratags=[*tags, *own_tags],
    )
    source.close()


def _read(page: Predicted, region: Region) -> np.ndarray:
    assert page.probabilities
    values = page.probabilities[region]
    if has_classes := values.shape[2] > 1:
        match_argmax(values, page.classes[region])
    if page.photo.gaps is not None:
        values[page.photo.gaps[region]] = np.nan
    return values if has_classes else values[..., 0]


def _band_names(names: tuple[str, ...]) -> tuple:
    """Returns the tag from which a GIS takes the bands' names. GDAL unescapes each name twice."""
    items = "".join(
        f'<Item name="DESCRIPTION" sample="{band}" role="description">'
        f"{html.escape(html.escape(name, quote=False), quote=False)}</Item>"
        for band, name in enumerate(names)
    )
    return _GDAL_METADATA, "s", 0, f"<GDALMetadata>{items}</GDALMetadata>".encode(), False
