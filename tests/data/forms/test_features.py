"""Which class a GeoJSON feature has, which outlines the labelled area, and GeoJSON in pixels."""

import warnings

import numpy as np
import pytest

from cosda_jax.classes import Classes
from cosda_jax.data.checks.survey import inspect
from cosda_jax.errors import CosdaError
from tests.data.forms.writers import (
    PHOTO,
    collection,
    feature,
    label_of,
    labels_of,
    opened,
    painted,
    rectangle,
    save,
)
from tests.helpers import save_map, save_picture

TWO = Classes(("background", "building"))
FIRST, SECOND, AREA = (4, 3, 12, 9), (16, 12, 22, 18), (2, 1, 30, 20)
BOTH = painted((1, *FIRST), (1, *SECOND))
WITHIN_AREA = painted((0, *AREA), (1, *FIRST), (1, *SECOND), blank=255)


def box(corners, **properties):
    return feature(rectangle(1, *corners).points, properties)


@pytest.fixture
def root(tmp_path):
    save_map(tmp_path / "images/a.tif", PHOTO)
    return tmp_path


def report(root, classes=TWO):
    return str(inspect(opened(root, classes)))


@pytest.mark.parametrize(
    "file", ["aoi.geojson", "labels/a_AOI.geojson", "aoi/a.geojson", "Area of Interest.json"]
)
def test_outside_an_area_of_interest_is_void(root, file):
    save(root / "labels/shapes.geojson", collection([box(FIRST, fid=0), box(SECOND, fid=1)]))
    save(root / file, collection([box(AREA, fid=0)]))
    np.testing.assert_array_equal(label_of(root, TWO), WITHIN_AREA)
    out = report(root)
    assert file in out and "No problems" in out


@pytest.mark.parametrize("others", [{}, {"class": "building"}])
def test_an_outline_that_may_be_an_area_or_an_object_is_refused_until_it_says(root, others):
    def with_outline(**properties):
        features = [box(FIRST, **others), box(SECOND, **others), box(AREA, **properties)]
        save(root / "x.geojson", collection(features))
        return label_of(root, TWO)

    with pytest.raises(CosdaError, match=r"x\.geojson.*If it is an object.*`class` aoi"):
        with_outline()
    for properties in ({"name": "AOI"}, {"class": "aoi"}, {"class": "study area"}):
        np.testing.assert_array_equal(with_outline(**properties), WITHIN_AREA)
    others = {"class": "building"}
    np.testing.assert_array_equal(with_outline(**others), painted((1, *AREA)))


def test_tiles_outside_the_extent_of_the_features_are_void(root):
    for name, east in (("between", 100), ("b", 200), ("beyond", 300)):
        save_map(root / f"images/{name}.tif", PHOTO, (500_000 + east, 4_100_000))
    far = feature(rectangle(1, *FIRST).points, {}, (500_200, 4_100_000))
    save(root / "x.geojson", collection([box(FIRST), far]))
    found = labels_of(root, TWO)
    assert not found["between"].any() and (found["beyond"] == 255).all()
    assert "are void: beyond" in report(root)


def test_an_area_serves_many_classes_and_voids_tiles_off_it(root):
    save_map(root / "images/b.tif", PHOTO, (500_100, 4_100_000))
    save(
        root / "x.geojson", collection([box(FIRST, kind="wéed"), box((34, 2, 38, 6), kind="crop")])
    )
    save(root / "aoi.geojson", collection([box(AREA)]))
    expected = {"a": painted((0, *AREA), (2, *FIRST), blank=255), "b": painted(blank=255)}
    np.testing.assert_equal(labels_of(root), expected)


def test_the_smaller_feature_wins_also_in_another_coordinate_system(root):
    save(root / "crop.geojson", collection([box(AREA)]))
    ring = np.array(rectangle(1, *FIRST).points) * (1, -1) + (500_000, 4_100_000)
    small = {"type": "Polygon", "coordinates": [ring.tolist()]}
    save(root / "wéed.geojson", collection([small], crs={"properties": {"code": 32633}}))
    np.testing.assert_array_equal(label_of(root), painted((1, *AREA), (2, *FIRST)))


def test_a_place_may_have_aoi_in_its_name(root):
    save(root / "AOI_2_Vegas_img1.geojson", collection([box(FIRST)]))
    save(root / "AOI_2_Vegas_img2.geojson", collection([box(SECOND)]))
    np.testing.assert_array_equal(label_of(root, TWO), BOTH)
    assert "No problems" in report(root)


@pytest.mark.parametrize(
    ("key", "on", "off"),
    [
        ("cover", 1, 0),
        ("gridcode", 1.0, 0.0),
        ("LandCover", "1", "0"),
        ("building", "house", "no"),
        ("building", True, False),
        ("what", None, "background"),
    ],
)
def test_a_feature_whose_own_column_says_no_is_background(root, key, on, off):
    features = [box(FIRST, id=0, **{key: on}), box(SECOND, id=1, **{key: off})]
    save(root / "x.geojson", collection(features))
    np.testing.assert_array_equal(label_of(root, TWO), painted((1, *FIRST)))
    out = report(root)
    assert repr(key) in out and "No problems" in out


@pytest.mark.parametrize(
    ("key", "first", "second"), [("partial", 0, 1), ("cover", 1, 2), ("what", "building", "lawn")]
)
def test_a_column_that_may_hold_classes_is_refused_unless_the_folder_names_one(
    root, key, first, second
):
    features = collection(
        [box(FIRST, by="x", **{key: first}), box(SECOND, by="x", **{key: second})]
    )
    path = save(root / "x.geojson", features)
    with pytest.raises(
        CosdaError, match=f"{key!r} in .* may hold classes|'lawn', which is no class"
    ):
        opened(root, TWO)
    path.unlink()
    save(root / "building/x.geojson", features)
    np.testing.assert_array_equal(label_of(root, TWO), BOTH)


def test_two_properties_with_classes_must_agree(root):
    save(root / "x.geojson", collection([box(FIRST, old="crop", new="Crop", class_id=7)]))
    np.testing.assert_array_equal(label_of(root), painted((1, *FIRST)))
    save(root / "x.geojson", collection([box(FIRST, old="crop", new="wéed")]))
    with pytest.raises(
        CosdaError, match=r"To read 'old', remove 'new'.*To read 'new', remove 'old'"
    ):
        opened(root)


def test_a_files_name_may_give_its_class(root):
    save(root / "crops.geojson", collection([box(FIRST)]))
    save(root / "wéed_2024.geojson", collection([box(SECOND)]))
    np.testing.assert_array_equal(label_of(root), painted((1, *FIRST), (2, *SECOND)))
    with pytest.raises(CosdaError, match=r"wéed_2024\.geojson has a feature with no class"):
        opened(root, Classes(("background", "crop")))
    with pytest.raises(CosdaError, match=r"crops\.geojson, .*2024\.geojson.*a folder named after"):
        opened(root, TWO)


def test_a_feature_without_the_class_that_others_state_is_void(root):
    save(root / "x.geojson", collection([box(FIRST, label="building"), box(SECOND, label=None)]))
    np.testing.assert_array_equal(label_of(root, TWO), painted((1, *FIRST), (255, *SECOND)))
    assert "have no class" in report(root)


def test_a_dropped_geometry_is_never_no_problem(root):
    line = {"type": "Feature", "geometry": {"type": "LineString", "coordinates": [[15, 37]] * 2}}
    nested = box(FIRST)
    nested["geometry"]["coordinates"] = [nested["geometry"]["coordinates"]]
    save(root / "x.geojson", collection([nested, line]))
    np.testing.assert_array_equal(label_of(root, TWO), painted((1, *FIRST)))
    out = report(root)
    assert "left out: LineString" in out and "No problems" not in out


def test_no_warning_of_rasterio_escapes_its_threads(tmp_path):
    for number in range(40):
        at = (500_000 + 100 * number, 4_100_000)
        save_map(tmp_path / f"images/{number}.tif", PHOTO, at)
        shape = feature(rectangle(1, *FIRST).points, {}, at)
        save(tmp_path / f"labels/{number}.geojson", collection([shape]))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = inspect(opened(tmp_path, TWO))
    assert (found.counts[1], [str(warning.message) for warning in caught]) == (40 * 48, [])


def in_pixels(name, *boxes):
    rings = [(points := rectangle(1, *corners).points) + points[:1] for corners in boxes]
    properties = {"objectType": "annotation", "classification": name and {"name": name}}
    geometry = {"type": "Polygon", "coordinates": rings}
    return {"type": "Feature", "geometry": geometry, "properties": properties}


@pytest.mark.parametrize("file", ["labels/a.geojson", "images/a.png.geojson", "a.png - 1.json"])
@pytest.mark.parametrize("wrap", [list, collection])
def test_qupath_draws_in_pixels_with_holes(tmp_path, file, wrap):
    for name in "ab":
        save_picture(tmp_path / f"images/{name}.png", PHOTO)
    features = [in_pixels("Crop", AREA, FIRST), in_pixels("Ignore*", SECOND)]
    save(tmp_path / file, wrap(features))
    save(tmp_path / "labels/b.geojson", wrap([in_pixels("wéed", FIRST), in_pixels(None, AREA)]))
    expected = {
        "a": painted((1, *AREA), (0, *FIRST), (255, *SECOND)),
        "b": painted((0, *AREA), (2, *FIRST), blank=255),
    }
    np.testing.assert_equal(labels_of(tmp_path), expected)


def test_qupaths_detections_lie_in_regions_and_may_be_nested_in_them(tmp_path):
    save_picture(tmp_path / "a.png", PHOTO)
    region, cells = in_pixels(None, AREA), [in_pixels(None, FIRST), in_pixels(None, SECOND)]
    for cell in cells:
        cell["properties"]["objectType"] = "detection"
    region["properties"]["childObjects"] = cells
    save(tmp_path / "a.geojson", [region])
    np.testing.assert_array_equal(label_of(tmp_path, TWO), WITHIN_AREA)
    outside = (33, 22, 38, 28)
    save(
        tmp_path / "a.geojson",
        [in_pixels("building", b) for b in (FIRST, outside)] + [in_pixels(None, AREA)],
    )
    expected = painted((0, *AREA), (1, *FIRST), (1, *outside), blank=255)
    np.testing.assert_array_equal(label_of(tmp_path, TWO), expected)


def test_pixels_are_those_of_the_original_and_not_of_a_translated_image(tmp_path):
    save_picture(tmp_path / "set/images/a.png", PHOTO)
    save_picture(tmp_path / "styled/a.png", PHOTO[::2, ::2])
    save(tmp_path / "set/a.geojson", [in_pixels("crop", FIRST)])
    label = label_of(tmp_path / "set", images=str(tmp_path / "styled"))
    np.testing.assert_array_equal(label, painted((1, *FIRST)))


def test_degrees_are_not_taken_for_pixels(tmp_path):
    save_picture(tmp_path / "images/a.png", PHOTO)
    save(tmp_path / "labels/a.geojson", collection([box(FIRST)]))
    with pytest.raises(CosdaError, match=r"a\.geojson cannot be placed.*no coordinates"):
        opened(tmp_path, TWO)
