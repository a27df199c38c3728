"""The files that rasters go to: PNG, GeoTIFF, a TIFF hyperstack and NIfTI."""

import contextlib
import errno
import gzip
import itertools
import math
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import tifffile
from PIL import Image, PngImagePlugin

from cosda_jax import sealing, stamps
from cosda_jax.data.pictures import maps, nifti, volumes
from cosda_jax.data.pictures.pixel_sizes import METRES, PixelSize
from cosda_jax.data.pictures.pixels import turned_back
from cosda_jax.data.pictures.stacks import axes_of
from cosda_jax.data.spool import Spool
from cosda_jax.errors import CosdaError
from cosda_jax.outputs.writer import Predicted, Source

_TILE = 256
_GDAL_NODATA = 42113
_MOST_CLASSIC_BYTES = 2**31  # of pixels; a TIFF that may pass 4 GB must be a BigTIFF
_GZIP_COMMENT = b"\x10"  # the flag that makes the text in a gzip header a comment, and not a name
# The fields that place the voxels. Others, such as the scaling, describe the source's values.
_GEOMETRY = (
    "pixdim", "xyzt_units", "qform_code", "sform_code", "quatern_b", "quatern_c", "quatern_d",
    "qoffset_x", "qoffset_y", "qoffset_z", "srow_x", "srow_y", "srow_z",
)  # fmt: skip


class Raster(NamedTuple):
    """What one image's pixels hold."""

    planes: Iterable[np.ndarray]  # one upright [H, W] for each band; each is used before the next
    names: tuple[str, ...]  # of the bands
    no_data: float | None = None
    mark: str = ""
    is_rgb: bool = False


class Container:
    """A file that takes the rasters of one source."""

    suffix = ""  # if empty, the source's

    def __init__(self, path: Path, source: Source) -> None:
        self.path, self.source = path, source

    def add(self, raster: Raster, predicted: Predicted) -> None:
        raise NotImplementedError

    def close(self) -> None:
        """Writes whatever had to wait for the last raster."""


class Png(Container):
    suffix = ".png"

    def add(self, raster: Raster, predicted: Predicted) -> None:
        info = stamped(predicted.with_void(), raster.mark)
        info.add_text(sealing.KEY, sealing.BLANK)
        bands = [Image.fromarray(plane) for plane in raster.planes]
        picture = Image.merge("RGB", bands) if raster.is_rgb else bands[0]
        # On a photo, the usual level is much slower, and saves little.
        picture.save(self.path, "PNG", pnginfo=info, compress_level=1 if raster.is_rgb else 6)


def stamped(labels: np.ndarray, mark: str) -> PngImagePlugin.PngInfo:
    """Returns PNG metadata that holds the stamp of `labels`, and a mark."""
    info = PngImagePlugin.PngInfo()
    info.add_text(stamps.KEY, stamps.stamp_of(labels))
    info.add_text("Software", mark or "cosda-jax")
    return info


class GeoTiff(Container):
    """Lies on its image's grid, which is that of the pixels as they are stored."""

    suffix = ".tif"

    def add(self, raster: Raster, predicted: Predicted) -> None:
        planes = (turned_back(plane, predicted.turn) for plane in raster.planes)
        first, is_later_page = next(planes), self.path.exists()
        size = first.nbytes * len(raster.names) * max(self.source.pages, 1)
        profile = {
            "height": first.shape[0], "width": first.shape[1], "count": len(raster.names),
            "dtype": first.dtype, "nodata": raster.no_data, "compress": "deflate",
            "photometric": "rgb" if raster.is_rgb else "minisblack", "interleave": "band",
            "tiled": True, "blockxsize": _TILE, "blockysize": _TILE,
            "bigtiff": "yes" if size > _MOST_CLASSIC_BYTES else "no",
        }  # fmt: skip
        profile |= self.source.georeference | (
            {"append_subdataset": "yes"} if is_later_page else {}
        )
        tags = {stamps.KEY: f"{stamps.stamp_of(predicted.with_void())} {raster.mark}".strip()}
        with (
            maps.gdal() as rasterio,
            rasterio.Env(GDAL_TIFF_INTERNAL_MASK=True),
            rasterio.open(self.path, "w", "GTiff", **profile) as file,
        ):
            file.update_tags(**tags, **({} if is_later_page else {sealing.KEY: sealing.BLANK}))
            file.descriptions = raster.names
            for band, plane in enumerate(itertools.chain([first], planes), 1):
                for _, window in file.block_windows():  # whole bands would fill GDAL's cache
                    file.write(plane[window.toslices()], band, window)
            if raster.is_rgb and predicted.gaps is not None:
                file.write_mask(turned_back(~predicted.gaps, predicted.turn))

    def close(self) -> None:
        """Checks that every tile arrived, since GDAL raises no error while it closes a file."""
        if (sidecar := Path(f"{self.path}.aux.xml")).exists():  # where GDAL puts what does not fit
            sidecar.unlink()
            raise CosdaError(
                f"A GeoTIFF cannot hold the coordinate system of {self.source.path}. Reproject it "
                "to a usual one, as with gdalwarp."
            )
        with contextlib.suppress(ValueError, IndexError), tifffile.TiffFile(self.path) as file:
            pages = [page.aspage() for page in file.pages]
            ends = np.concatenate([np.add(p.dataoffsets, p.databytecounts) for p in pages])
            if ends.min() > 0 and ends.max() <= file.filehandle.size:
                return
        raise OSError(errno.EIO, "the GeoTIFF is incomplete")


class _Stack(Container):
    """Gathers all planes on disk, and writes them once their number and type are known."""

    def __init__(self, path: Path, source: Source) -> None:
        super().__init__(path, source)
        self.spool, self.raster = Spool(path.parent), Raster((), ("",))

    @property
    def note(self) -> str:
        return f"{self.raster.mark or 'cosda-jax'}; {sealing.BLANK}"

    def add(self, raster: Raster, predicted: Predicted) -> None:
        for band, plane in enumerate(raster.planes):
            self.spool[predicted.item.page, band] = plane
        if self.raster.no_data is None:  # the first pages may have no gaps
            self.raster = raster._replace(planes=())

    def close(self) -> None:
        with contextlib.closing(self.spool):
            if len(self.spool.forms) == max(self.source.pages, 1) * len(self.raster.names):
                self.write(np.result_type(*{dtype for _, dtype in self.spool.forms.values()}))

    def write(self, dtype: np.dtype) -> None:
        raise NotImplementedError


class Hyperstack(_Stack):
    """A TIFF with its source's axes and pixel size, and a channel for each band."""

    suffix = ".tif"

    def add(self, raster: Raster, predicted: Predicted) -> None:
        if self.source.pages:
            super().add(raster, predicted)
        else:  # probabilities of one image, which lie on disk already
            self.raster, shapes = raster, [predicted.classes.shape] * len(raster.names)
            self._write(iter(raster.planes), shapes, np.dtype(np.float32))

    def write(self, dtype: np.dtype) -> None:
        planes = (self.spool[key].astype(dtype, copy=False) for key in self.spool.forms)
        self._write(planes, [shape for shape, _ in self.spool.forms.values()], dtype)

    def _write(self, planes: Iterator[np.ndarray], shapes: list[Any], dtype: np.dtype) -> None:
        names, no_data = self.raster.names, self.raster.no_data
        options: dict[str, Any] = {
            "photometric": "minisblack",
            "compression": "zlib",
            "maxworkers": 1,  # with more, tifffile gathers hundreds of megabytes
            "software": self.note,
            "extratags": [] if no_data is None else [(_GDAL_NODATA, "s", 0, str(no_data), False)],
        }
        is_big = sum(map(math.prod, shapes)) * dtype.itemsize > _MOST_CLASSIC_BYTES
        # Pages of several sizes make no hyperstack, and tifffile drops a last axis of length 1.
        if len(set(shapes)) > 1 or shapes[0][1] == 1:
            with tifffile.TiffWriter(self.path, bigtiff=is_big) as file:
                for plane in planes:
                    file.write(plane, metadata=None, **options)
            return
        form, size = axes_of(self.source.path, self.source.pages), self.source.pixel_size()
        axes = form.lengths | ({"C": len(names)} if names[1:] else {})
        if form.is_ome or is_big or "".join(axes).startswith("ZT"):  # ImageJ's own TIFF has neither
            options |= {"ome": True, "metadata": _ome_metadata(size, names)}
        else:
            options |= {"imagej": True} | _imagej_options(size, names)
        options["metadata"] |= form.timing | {"axes": "".join(axes) + "YX"}
        shape = (*axes.values(), *shapes[0])
        tifffile.imwrite(self.path, planes, shape=shape, dtype=dtype, bigtiff=is_big, **options)


def _ome_metadata(size: PixelSize | None, names: tuple[str, ...]) -> dict[str, Any]:
    metadata: dict[str, Any] = {"Channel": {"Name": list(names)}}
    if size and size.unit in METRES:  # OME's default unit is the micrometre
        sides = zip("XYZ", (size.width, size.height, size.depth), strict=True)
        scale = METRES[size.unit] / METRES["um"]
        metadata |= {f"PhysicalSize{axis}": side * scale for axis, side in sides if side}
    return metadata


def _imagej_options(size: PixelSize | None, names: tuple[str, ...]) -> dict[str, Any]:
    metadata: dict[str, Any] = {"Labels": list(names)} if names[1:] else {}
    if not (size and size.unit in METRES):
        return {"metadata": metadata}
    metadata |= {"unit": size.unit} | ({"spacing": size.depth} if size.depth else {})
    return {"metadata": metadata, "resolution": (1 / size.width, 1 / size.height)}


class Nifti(_Stack):
    """Has its source's affine, shape and order of axes. Several bands make a fourth axis."""

    def write(self, dtype: np.dtype) -> None:
        layout, bands = nifti.layout_of(self.source.path), len(self.raster.names)
        volume, shape = np.empty(layout.shape, dtype), layout.header.get_data_shape()
        voxels = nifti.as_stored(volume, layout)  # a view
        if bands > 1:
            shape = (*voxels.shape, bands)
        elif voxels.size != math.prod(shape):  # otherwise it may be 2D, or have axes of length 1
            shape = voxels.shape
        header = type(layout.header)()
        header.set_data_shape(shape)
        header.set_data_dtype(dtype)
        for field in _GEOMETRY:
            header[field] = layout.header[field]
        is_packed = volumes.suffix_of(self.source.path).endswith(".gz")
        header["descrip"] = self.raster.mark if is_packed else self.note
        with self.path.open("wb") as file:
            # The seal must not be compressed, so there it goes into gzip's header.
            stream: Any = gzip.GzipFile(self.note, "wb", 6, file, mtime=0) if is_packed else file
            with stream:
                header.write_to(stream)
                for band in range(bands):
                    for index in range(len(volume)):
                        volume[index] = self.spool[index + 1, band]
                    stream.writelines(plane.tobytes() for plane in voxels.T)  # first axis fastest
        if is_packed:
            with self.path.open("r+b") as file:
                file.seek(3)
                file.write(_GZIP_COMMENT)
