"""Georeferenced images and labels, as GDAL writes and reads them."""

import os
import subprocess
import sys

import numpy as np
import pytest
import rasterio
from rasterio import features, warp

from cosda_jax.classes import Classes
from cosda_jax.data.pictures.bands import AS_STORED
from cosda_jax.data.pictures.maps import sidecars_of
from cosda_jax.data.pictures.photos import read_photo
from cosda_jax.data.sets.dataset import read_example
from cosda_jax.errors import CosdaError
from tests.data.forms import writers
from tests.data.forms.test_shapes import random_scene
from tests.data.forms.writers import (
    HEIGHT,
    PHOTO,
    WIDTH,
    collection,
    feature,
    inspected,
    label_of,
    labels_of,
    opened,
    painted,
    rectangle,
    save,
)
from tests.helpers import ROOT, noise, save_map, save_picture

X, Y = 500_000, 4_100_000
WIDE = noise(2 * HEIGHT, 2 * WIDTH, high=3)
TWO = Classes(("background", "building"))
SQUARE = rectangle(1, 4, 3, 12, 9).points


@pytest.fixture
def tile(tmp_path):
    return save_map(tmp_path / "images/a.tif", PHOTO)


@pytest.mark.parametrize("tags", [{}, {"AREA_OR_POINT": "Point"}])
def test_a_label_is_placed_by_its_coordinates(tmp_path, tile, tags):
    save_map(tmp_path / "labels/a.tif", WIDE, (X - 7, Y + 5), tags=tags)
    np.testing.assert_array_equal(label_of(tmp_path), WIDE[5 : 5 + HEIGHT, 7 : 7 + WIDTH])
    save_map(tmp_path / "labels/a.tif", WIDE[:HEIGHT, :WIDTH], (X + 10, Y), 2, tags=tags)
    expected = painted(blank=255)
    expected[:, 10:] = WIDE.repeat(2, 0).repeat(2, 1)[:HEIGHT, : WIDTH - 10]
    np.testing.assert_array_equal(label_of(tmp_path), expected)


def test_a_world_file_places_a_label_too(tmp_path, tile):
    save_picture(tmp_path / "labels/a.png", WIDE)
    save(tmp_path / "labels/a.pgw", f"1\n0\n0\n-1\n{X - 6.5}\n{Y + 4.5}\n")
    np.testing.assert_array_equal(label_of(tmp_path), WIDE[5 : 5 + HEIGHT, 7 : 7 + WIDTH])


def test_sidecars_are_found_without_listing_a_changing_folder_again(tmp_path, monkeypatch):
    image, odd, later = (tmp_path / name for name in ("Tile.TIF", "TILE.Tfw", "Tile.TIF.aux.xml"))
    odd.touch()
    assert sidecars_of(str(image)) == [str(odd)]
    odd.unlink(), later.touch(), os.utime(tmp_path, (1, 1))
    with monkeypatch.context() as patch:
        patch.delattr(os, "listdir")
        assert sidecars_of(str(image)) == [str(later)]


def test_a_label_in_another_system_is_reprojected_as_rasterio_does(tmp_path, tile):
    (x,), (y,) = warp.transform("EPSG:32633", "EPSG:4326", [X - 9], [Y + 9])
    path = save_map(tmp_path / "labels/a.tif", WIDE, (x, y), 1e-5, "EPSG:4326")
    with rasterio.open(path) as label, rasterio.open(tile) as image:
        grid = {"dst_transform": image.transform, "dst_crs": image.crs}
        expected, _ = warp.reproject(rasterio.band(label, 1), painted(), **grid)
    np.testing.assert_array_equal(label_of(tmp_path), expected)


@pytest.mark.parametrize(("at", "crs"), [((X + 900, Y), "EPSG:32633"), ((X, Y), "EPSG:32634")])
def test_a_label_of_other_ground_is_refused_with_both_bounds(tmp_path, tile, at, crs):
    save_map(tmp_path / "labels/a.tif", WIDE[:HEIGHT, :WIDTH], at, crs=crs)
    both = (
        rf"x {at[0]} to {at[0] + 40}, .* in {crs}, but .* x 500000 to 500040, y 4099970 to 4100000"
    )
    with pytest.raises(CosdaError, match=both):
        label_of(tmp_path)


def test_a_label_of_the_same_ground_may_have_any_resolution(tmp_path, tile):
    save_map(tmp_path / "labels/a.tif", WIDE, step=0.5)
    np.testing.assert_array_equal(label_of(tmp_path), WIDE)
    wide = rasterio.Affine(2, 0, X, 0, -1, Y)
    save_map(tmp_path / "labels/a.tif", WIDE[:HEIGHT, : WIDTH // 2], transform=wide)
    np.testing.assert_array_equal(label_of(tmp_path), WIDE[:HEIGHT, : WIDTH // 2].repeat(2, 1))


def test_plain_sets_import_neither_rasterio_nor_shapely(tmp_path, streets):
    writers.coco(tmp_path, writers.SCENE)
    save_picture(tmp_path / "images/a.png", PHOTO, format="JPEG")
    sets = {f"{streets}/source": "../classes.txt", str(tmp_path): "annotations/any name.json"}
    program = f"""
import sys
from cosda_jax.class_files import read_classes
from cosda_jax.data.checks.survey import inspect
from cosda_jax.data.sets.opening import open_dataset
for root, file in {sets}.items():
    assert inspect(open_dataset(root, read_classes(root + "/" + file), labels="required")).images
sys.exit("rasterio" in sys.modules or "shapely" in sys.modules)
"""
    subprocess.run([sys.executable, "-c", program], check=True, cwd=ROOT)


GAPS = painted((1, 0, 0, 9, 30), (1, 0, 0, 40, 4)) > 0
SPECKLED = noise(HEIGHT, WIDTH, 3, high=4) * 60 | np.uint8([0, 0, 1])  # some bands are 0


@pytest.mark.parametrize(
    ("pixels", "options"),
    [
        (SPECKLED * ~GAPS[..., None], {"nodata": 0}),
        (np.where(GAPS[..., None], -9999, np.int16(PHOTO)), {"nodata": -9999}),
        (np.where(GAPS, np.nan, np.float32(PHOTO[..., 0])), {"nodata": np.nan}),
        (PHOTO, {"mask": ~GAPS}),
        (np.dstack([PHOTO, np.uint8(255) * ~GAPS]), {"photometric": "RGB", "alpha": "YES"}),
    ],
    ids=["0", "-9999", "NaN", "mask", "alpha"],
)
def test_no_data_is_void_where_gdal_says_so(tmp_path, pixels, options):
    with rasterio.open(save_map(tmp_path / "images/a.tif", pixels, **options)) as file:
        np.testing.assert_array_equal(file.dataset_mask() == 0, GAPS)
    save_picture(tmp_path / "labels/a.png", WIDE)
    expected = np.where(GAPS.repeat(2, 0).repeat(2, 1), 255, WIDE)
    np.testing.assert_array_equal(label_of(tmp_path), expected)


def test_a_labels_no_data_is_void_also_where_0_is_no_class(tmp_path, tile):
    classes = Classes(("soil", "crop"), values=((10, 0), (20, 1)))
    for gaps in (GAPS, GAPS | True):
        stored = np.where(gaps, -9999, np.int16([10, 20])[PHOTO[..., 0] % 2])
        save_map(tmp_path / "labels/a.tif", stored, nodata=-9999)
        expected = np.where(gaps, 255, PHOTO[..., 0] % 2)
        np.testing.assert_array_equal(label_of(tmp_path, classes), expected)


def test_bands_follow_their_tags_unless_they_are_chosen(tmp_path):
    bands, colors = noise(HEIGHT, WIDTH, 5), ["undefined", "blue", "green", "red", "undefined"]
    path = str(save_map(tmp_path / "a.tif", bands, colors=colors))
    for chosen, shown in {
        (): [3, 2, 1],
        AS_STORED: [0, 1, 2],
        (5, 1, 3): [4, 0, 2],
        (2,): [1] * 3,
    }.items():
        photo = read_photo(path, bands=chosen)
        np.testing.assert_equal((np.array(photo.image), photo.notice), (bands[..., shown], ""))
    with pytest.raises(CosdaError, match=r"a\.tif has .*, but the bands 6, 1, 2 are"):
        read_photo(path, bands=(6, 1, 2))


def test_the_contrast_is_that_of_the_chosen_bands(cosda, tmp_path):
    save_map(tmp_path / "a.tif", noise(HEIGHT, WIDTH, 4) + np.uint16([0, 0, 0, 9000]))
    assert opened(tmp_path, labels="unread", bands=(4,)).contrast == pytest.approx(
        (9000, 9255) * 3, abs=3
    )
    assert "from the band 4" in cosda("inspect", tmp_path, "--bands", "4").succeeded().out
    cosda("inspect", tmp_path, "--bands", "0,1,2").failed_with("numbers from 1")


@pytest.mark.parametrize("crs", ["EPSG:4326", "EPSG:3857", "EPSG:32633"])
def test_geojson_is_exactly_rasterio(tmp_path, crs):
    """Over two tiles, one of them turned, with holes and heights."""
    turned = rasterio.Affine.translation(X + 20, Y - 5) * rasterio.Affine.rotation(20)
    tiles = {
        "a": save_map(tmp_path / "images/a.tif", PHOTO),
        "b": save_map(
            tmp_path / "images/b.tif", PHOTO, transform=turned * rasterio.Affine.scale(0.7, -0.7)
        ),
    }
    for rng in map(np.random.default_rng, range(4)):
        rings = [feature(s.points, {})["geometry"]["coordinates"] for s in random_scene(rng)]
        hole = feature(rectangle(1, 17, 12, 22, 16).points, {})["geometry"]["coordinates"]
        shapes = [
            {"type": "Polygon", "coordinates": rings[0] + hole},
            {
                "type": "MultiPolygon",
                "coordinates": [[[[*p, 9.0] for p in r[0]]] for r in rings[1:]],
            },
        ]
        shapes = warp.transform_geom("EPSG:4326", crs, shapes)
        stated = {
            "type": "name",
            "properties": {"name": f"urn:ogc:def:crs:{crs.replace(':', '::')}"},
        }
        made = [
            {"type": "Feature", "geometry": s, "properties": {"class": n}}
            for n, s in enumerate(shapes, 1)
        ]
        save(tmp_path / "labels/anything.json", collection(made, crs=stated))
        for name, label in labels_of(tmp_path).items():
            with rasterio.open(tiles[name]) as file:
                pairs = zip(warp.transform_geom(crs, file.crs, shapes), (1, 2), strict=True)
                expected = features.rasterize(pairs, file.shape, transform=file.transform)
            np.testing.assert_array_equal(label, expected)


def test_geojson_is_paired_by_ground_and_not_by_name(cosda, tmp_path, tile):
    for name, at in (("b", X + 100), ("c", X + 200)):
        save_map(tmp_path / f"images/{name}.tif", PHOTO, (at, Y))
    save(tmp_path / "labels/a.geojson", collection([feature(SQUARE, {"osm": 7}, (X + 100, Y))]))
    save(tmp_path / "labels/b.geojson", collection([feature(SQUARE, None, (X + 8, Y))]))
    save(tmp_path / "labels/c.geojson", collection([]))
    expected = {"a": painted((1, 12, 3, 20, 9)), "b": painted((1, 4, 3, 12, 9)), "c": painted()}
    np.testing.assert_equal(labels_of(tmp_path, TWO), expected)
    out = inspected(cosda, tmp_path, tmp_path, classes=TWO).succeeded().out
    assert "No problems" in out
    save(tmp_path / "labels/far.geojson", collection([feature(SQUARE, {}, (X + 9000, Y))]))
    out = inspected(cosda, tmp_path, tmp_path, classes=TWO).succeeded().out
    assert "far.geojson" in out and "No problems" not in out


def geometry(kind, coordinates):
    return {"type": "Feature", "geometry": {"type": kind, "coordinates": coordinates}}


@pytest.mark.parametrize(
    ("content", "phrase"),
    [
        (collection([feature(SQUARE, {"osm": 7})]), r"no class among its properties \(osm\)"),
        (collection([feature(SQUARE, {}, (X + 9000, Y))]), r"covers x 15\.1.*x 500000 to 500040"),
        (collection([geometry("Polygon", [[[X, Y], [X + 9, Y], [X, Y - 9]]])]), "not longitudes"),
        (collection([geometry("Polygon", [[[15, 37], [15.1], [15, 38]]])]), "odd number"),
        (collection([geometry("LineString", [[15, 37], [15, 38]])]), "has no polygon"),
        (collection([], crs={"properties": {"name": "/some/file.prj"}}), "unknown `crs`"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_geojson_faults(tmp_path, tile, content, phrase):
    save(tmp_path / "x.geojson", content)
    with pytest.raises(CosdaError, match=rf"x\.geojson.*{phrase}"):
        read_example(opened(tmp_path), 0)
