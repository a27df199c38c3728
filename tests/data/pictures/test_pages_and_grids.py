"""Which pages of a TIFF are images, and where a picture lies, against GDAL."""

import numpy as np
import pytest
import rasterio
import tifffile
from PIL import Image

from cosda_jax.data.pictures import stacks
from cosda_jax.data.pictures.formats import read_picture, stored_size
from cosda_jax.data.pictures.grids import grid_of
from cosda_jax.data.pictures.photos import read_photo
from tests.helpers import noise, save_picture

CHANNELS = noise(3, 41, 65)
PHOTO = np.ascontiguousarray(np.moveaxis(CHANNELS, 0, 2))
THUMBNAILS = {
    "marked": (noise(8, 8, 3, seed=1), {"subfiletype": 1}),
    "skipped": (PHOTO[::4, ::4], {}),
    "one channel, halved": (CHANNELS[1, ::2, ::2], {}),
    "averaged": (np.asarray(Image.fromarray(PHOTO).resize((16, 10), Image.Resampling.BOX)), {}),
    "blank": (np.zeros((10, 16), np.uint8), {}),
    "named": (noise(8, 8, seed=1), {"metadata": {"Name": "thumbnail"}}),
}


def images_of(path):
    return [read_picture(file).content for file in stacks.pages_of(str(path)) or [str(path)]]


@pytest.mark.parametrize("name", ["a.ome.tif", "a.tif"])
@pytest.mark.parametrize("kind", THUMBNAILS)
def test_a_thumbnail_does_not_split_the_channels(tmp_path, name, kind):
    with tifffile.TiffWriter(tmp_path / name) as writer:
        writer.write(CHANNELS, photometric="minisblack", metadata={"axes": "CYX"})
        writer.write(THUMBNAILS[kind][0], **THUMBNAILS[kind][1])
    np.testing.assert_equal(images_of(tmp_path / name), [PHOTO])


@pytest.mark.parametrize("name", ["a.ome.tif", "a.tif"])
def test_a_thumbnail_may_come_first(tmp_path, name):
    with tifffile.TiffWriter(tmp_path / name) as writer:
        writer.write(PHOTO[::4, ::4], subfiletype=1)
        writer.write(CHANNELS, photometric="minisblack", metadata={"axes": "CYX"})
    np.testing.assert_equal(images_of(tmp_path / name), [PHOTO])
    assert stored_size(str(tmp_path / name)) == (65, 41)


@pytest.mark.parametrize("name", ["a.ome.tif", "a.tif"])
@pytest.mark.parametrize("shape", [(41, 32), (20, 32), (10, 16)])
def test_a_small_second_image_is_kept(tmp_path, name, shape):
    second = noise(*shape, 3, seed=1)
    with tifffile.TiffWriter(tmp_path / name) as writer:
        for image in PHOTO, PHOTO[::4, ::4], second:
            writer.write(image)
    np.testing.assert_equal(images_of(tmp_path / name), [PHOTO, second])


def test_pages_marked_as_channels_may_be_slices(tmp_path):
    tifffile.imwrite(path := str(tmp_path / "a.tif"), noise(5, 8, 9), imagej=True)
    assert "If they are slices" in read_photo(path).notice and read_picture(path).may_be_slices
    tifffile.imwrite(path, CHANNELS, imagej=True, metadata={"axes": "CYX", "mode": "composite"})
    assert not read_picture(path).may_be_slices


def transform_by_gdal(path):
    with rasterio.open(path) as file:
        return pytest.approx(tuple(file.transform)[:6])


@pytest.mark.parametrize("scale", [(2, 3), (2, -3), (-2, -3)])
@pytest.mark.parametrize("raster_type", [1, 2])
def test_a_pixel_scale_of_any_sign(tmp_path, scale, raster_type):
    keys = (1, 1, 0, 3, 1024, 0, 1, 1, 1025, 0, 1, raster_type, 3072, 0, 1, 32633)
    tags = [(33550, "d", 3, (*scale, 0)), (33922, "d", 6, (4, 5, 0, 5e5, 4e6, 0))]
    tifffile.imwrite(path := tmp_path / "a.tif", PHOTO, extratags=[*tags, (34735, "H", 16, keys)])
    assert grid_of(str(path)).transform == transform_by_gdal(path)


@pytest.mark.parametrize(
    ("picture", "world"),
    [("a.png", "a.PGW"), ("a.PNG", "a.pgw"), ("Tile.png", "TILE.Pgw"), ("a.tif", "a.WLD")],
)
@pytest.mark.parametrize("ending", ["\n", " metres\r\n", "\n\n"])
@pytest.mark.parametrize("more", [b"", b"EPSG:32633\n", b"0\n", b"caf\xe9 7\n"])
def test_world_files_as_gdal_reads_them(tmp_path, picture, world, ending, more):
    save_picture(path := tmp_path / picture, PHOTO)
    numbers = "2", "0.5", "-.25", "-3.0", "5e5", "4.1E+6"
    (tmp_path / world).write_bytes("".join(n + ending for n in numbers).encode() + more)
    assert grid_of(str(path)).transform == transform_by_gdal(path)
