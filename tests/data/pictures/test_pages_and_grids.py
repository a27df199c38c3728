"""Which pages of a TIFF are images, and where a picture lies, against GDAL."""

import os

import numpy as np
import pytest
import rasterio
import tifffile
from PIL import Image
from rasterio.control import GroundControlPoint

from cosda_jax.data.bad_files import BadFileError
from cosda_jax.data.pictures import stacks
from cosda_jax.data.pictures.formats import read_picture, stored_size
from cosda_jax.data.pictures.maps import georeference_of, grid_of
from cosda_jax.data.pictures.photos import read_photo
from tests.helpers import noise, save_map, save_picture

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
    with pytest.raises(BadFileError, match="If they are slices"):
        read_photo(path)
    tifffile.imwrite(path, CHANNELS, imagej=True, metadata={"axes": "CYX", "mode": "composite"})
    assert not read_picture(path).may_be_slices


@pytest.mark.parametrize(
    ("picture", "world"),
    [("a.png", "a.PGW"), ("a.PNG", "a.pgw"), ("Tile.png", "TILE.Pgw"), ("a.tif", "a.WLD")],
)
def test_a_world_file_and_a_prj_place_a_picture(tmp_path, picture, world):
    save_picture(path := tmp_path / picture, PHOTO)
    (tmp_path / world).write_text("2\n0\n0\n-3\n500001\n4099998.5\n")
    path.with_suffix(".prj").write_text(rasterio.CRS.from_epsg(32633).to_wkt(version="WKT1_ESRI"))
    grid = grid_of(str(path))
    assert (grid.bounds, grid.crs.to_epsg()) == ((500_000, 4_099_877, 500_130, 4_100_000), 32633)


def test_a_map_keeps_its_place_whatever_its_name(tmp_path):
    for name in (os.fsdecode(b"caf\xe9.tif"), "a?b#c!d %20.tif"):
        path = save_map(tmp_path / "a.tif", PHOTO).rename(tmp_path / name)
        assert grid_of(str(path)).bounds == (500_000, 4_099_959, 500_065, 4_100_000)


def test_control_points_place_an_output_but_are_no_grid(tmp_path):
    points = [GroundControlPoint(y, x, 15 + x / 99, 37 - y / 99) for x in (0, 9) for y in (0, 9)]
    path = str(save_map(tmp_path / "a.tif", PHOTO, crs="EPSG:4326", transform=None, gcps=points))
    assert grid_of(path) is None and len(georeference_of(path)["gcps"]) == 4


def test_alpha_and_masks_are_no_data_in_maps_alone(tmp_path):
    alpha = np.uint8(np.clip(np.arange(41) * 20 - 180, 0, 255))[:, None].repeat(65, 1)
    colors = ["red", "green", "blue", "undefined", "undefined", "alpha"]
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=False):
        paths = [save_map(tmp_path / "msk.tif", PHOTO, mask=alpha > 0)]
    paths += [
        save_map(tmp_path / "feathered.tif", np.dstack([PHOTO, alpha])),
        save_map(tmp_path / "six.tif", np.dstack([PHOTO, PHOTO[..., :2], alpha]), colors=colors),
        save_map(
            tmp_path / "fourth.tif",
            np.dstack([PHOTO, alpha, PHOTO]),
            colors=[*colors[:3], "alpha", *["undefined"] * 3],
        ),
        save_picture(tmp_path / "world.png", np.dstack([PHOTO, alpha])),
    ]
    (tmp_path / "world.pgw").write_text("2\n0\n0\n-2\n9\n9\n")
    for path in paths:
        np.testing.assert_array_equal(read_photo(str(path)).gaps, alpha == 0, path.name)
    plain = save_picture(tmp_path / "plain.png", np.dstack([PHOTO, alpha]))
    infrared = save_map(tmp_path / "infrared.tif", np.dstack([PHOTO, PHOTO[..., 0]]))
    assert read_photo(str(plain)).gaps is None and read_photo(str(infrared)).gaps is None
