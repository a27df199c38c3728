"""Shapes that could be misread or lost: each is read by evidence, refused, or warned of."""

import json
import logging

import numpy as np
import pytest
from PIL import Image, ImageDraw

from cosda_jax.classes import Classes
from cosda_jax.data.checks.survey import survey
from cosda_jax.data.labels.shapes import Canvas
from cosda_jax.data.sets.dataset import read_example
from cosda_jax.errors import CosdaError
from tests.data.forms import writers
from tests.data.forms.writers import (
    HEIGHT,
    PHOTO,
    WIDTH,
    WRITERS,
    coco_content,
    cvat_content,
    label_of,
    labelme_content,
    labels_of,
    opened,
    painted,
    rectangle,
    save,
)
from tests.helpers import save_picture

SMALL, WIDE = rectangle(1, 4, 3, 12, 9), rectangle(1, 4, 3, 38, 9)
ON_SMALL = painted((1, 4, 3, 12, 9))
TOOLS = pytest.mark.parametrize("form", ["coco", "labelme", "cvat"])


def report(address, *classes):
    dataset = opened(address, *classes)
    return str(survey(dataset, range(len(dataset))))


def tag(root, orientation, name="a.png"):
    """Store the photo so that the tag turns it back to PHOTO's size."""
    exif = Image.Exif()
    exif[0x0112] = orientation
    pixels = np.rot90(PHOTO) if orientation > 4 else PHOTO
    save_picture(next(root.rglob(name)), pixels, exif=exif)


def with_stored_size(form, root, shape, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(writers, "WIDTH", HEIGHT)
        patch.setattr(writers, "HEIGHT", WIDTH)
        path = WRITERS[form](root, [shape])
    tag(root, 6)
    return path


@pytest.mark.parametrize("orientation", [5, 6, 8])
def test_label_studios_shares_lie_on_the_upright_photo(tmp_path, monkeypatch, orientation):
    path = with_stored_size("coco", tmp_path, rectangle(1, 3, 4, 9, 12), monkeypatch)
    save(path, json.loads(path.read_text()) | {"info": {"contributor": "Label Studio"}})
    tag(tmp_path, orientation)
    np.testing.assert_array_equal(label_of(tmp_path), ON_SMALL)
    assert "No problems" in report(tmp_path)


@TOOLS
def test_a_swapped_size_needs_evidence(tmp_path, monkeypatch, form):
    with_stored_size(form, tmp_path, SMALL, monkeypatch)
    with pytest.raises(CosdaError, match=r"swapped size 30x40.*a\.png to 40x30"):
        label_of(tmp_path)

    WRITERS[form](tmp_path / "upright", [WIDE])
    with_stored_size(form, tmp_path / "wide", WIDE, monkeypatch)
    np.testing.assert_array_equal(label_of(tmp_path / "wide"), label_of(tmp_path / "upright"))

    with_stored_size(form, tmp_path / "tall", rectangle(1, 4, 3, 12, 38), monkeypatch)
    if form == "coco":  # it may as well hold shares of the upright photo
        with pytest.raises(CosdaError, match="swapped size"):
            label_of(tmp_path / "tall")
    else:
        turned = label_of(tmp_path / "tall")
        assert turned[4:12, 2:37].all() and not turned[14:].any()


def test_a_mask_of_the_stored_size_lies_on_the_stored_pixels(tmp_path, monkeypatch):
    path = with_stored_size("coco", tmp_path, SMALL, monkeypatch)
    content = json.loads(path.read_text())
    content["annotations"][0]["segmentation"] = {"size": [40, 30], "counts": [0, 40, 1160]}
    save(path, content)
    np.testing.assert_array_equal(label_of(tmp_path), painted((1, 0, 0, 40, 1)))
    assert "Both are turned" in report(tmp_path)


@pytest.mark.parametrize("form", ["coco", "labelme", "cvat", "yolo"])
@pytest.mark.parametrize("orientation", [1, 2, 3, 6])
def test_a_tag_that_nothing_settles_is_warned_of(tmp_path, form, orientation):
    WRITERS[form](tmp_path, [SMALL])
    tag(tmp_path, orientation)
    is_settled = orientation == 1 or (orientation == 6 and form != "yolo")
    out = report(tmp_path)
    assert ("orientation tag" in out, "No problems" in out) == (not is_settled, is_settled)
    assert is_settled or "a.png." in out


def test_a_flaw_that_the_first_check_missed_is_logged_once(tmp_path, caplog):
    writers.coco(tmp_path, [SMALL])
    tag(tmp_path, 3)
    dataset = opened(tmp_path)
    logger = logging.getLogger("cosda_jax.data.sets.dataset")
    logger.addHandler(caplog.handler)
    try:
        read_example(dataset, 0)
        count = len(caplog.records)
        read_example(dataset, 0)
    finally:
        logger.removeHandler(caplog.handler)
    assert "orientation tag" in caplog.text and len(caplog.records) == count


INNER, AROUND = rectangle(2, 8, 8, 12, 12), rectangle(1, 2, 2, 30, 20)
NESTED = painted((1, 2, 2, 30, 20), (2, 8, 8, 12, 12))


@pytest.mark.parametrize("form", ["coco", "yolo", "geojson"])
def test_without_an_order_the_smaller_shape_is_drawn_last(tmp_path, form):
    for scene in ([INNER, AROUND], [AROUND, INNER]):
        WRITERS[form](tmp_path, scene)
        np.testing.assert_array_equal(label_of(tmp_path), NESTED)
        assert "No problems" in report(tmp_path)
    WRITERS[form](tmp_path, [INNER, INNER._replace(index=1)])
    assert "wholly covered" in report(tmp_path)


@pytest.mark.parametrize("form", ["labelme", "cvat"])
def test_a_shape_that_a_stated_order_wholly_covers_is_warned_of(tmp_path, form):
    for scene, is_lost in (
        ([INNER, AROUND], True),
        ([INNER, rectangle(1, 2, 2, 10, 20), rectangle(1, 10, 2, 30, 20)], True),
        ([AROUND, INNER], False),
        ([INNER, rectangle(1, 2, 2, 10, 20)], False),
        ([INNER, AROUND._replace(index=2), rectangle(1, 32, 2, 38, 8)], False),
    ):
        WRITERS[form](tmp_path, scene)
        out = report(tmp_path)
        assert ("wholly covered" in out, "No problems" in out) == (is_lost, not is_lost)


@pytest.mark.parametrize("names", [("crop/a", "wéed/a"), ("a_mask", "a_mask_1")])
def test_a_mask_inside_a_later_one_is_kept(tmp_path, names):
    save_picture(tmp_path / "images/a.png", PHOTO)
    save_picture(tmp_path / f"masks/{names[0]}.png", ON_SMALL)
    save_picture(tmp_path / f"masks/{names[1]}.png", painted((1 + ("_" in names[1]), 0, 0, 20, 20)))
    np.testing.assert_array_equal(label_of(tmp_path), painted((2, 0, 0, 20, 20), (1, 4, 3, 12, 9)))


@pytest.mark.parametrize(("area", "is_hole"), [(None, True), (488, True), (504, False)])
def test_a_coco_polygon_inside_another_is_a_hole_unless_the_area_counts_it(tmp_path, area, is_hole):
    parts = [INNER.flat, AROUND.flat, AROUND.flat]
    save(writers.coco(tmp_path, []), coco_content([{"segmentation": parts, "area": area}]))
    np.testing.assert_array_equal(label_of(tmp_path), NESTED == 1 if is_hole else NESTED > 0)
    assert ("No problems" in report(tmp_path)) == is_hole


def test_boxes_among_polygons_are_counted(tmp_path):
    path = writers.yolo(tmp_path / "yolo", [SMALL])
    save(path, path.read_text() + "0 0.5 0.5 0.1 0.1\n0 0.8 0.8 0.1 0.1")
    assert f"Found 2 in {path}" in report(tmp_path / "yolo")
    annotations = [{"segmentation": [SMALL.flat]}, {"bbox": [20, 20, 5, 5]}]
    save(writers.coco(tmp_path / "coco", []), coco_content(annotations))
    out = report(tmp_path / "coco")
    assert "shapes are boxes" in out and "No problems" not in out


@pytest.mark.parametrize(
    "annotation", [{}, {"segmentation": [[1, 1, 9, 9]]}, {"segmentation": [[50, 1, 60, 1, 60, 9]]}]
)
def test_a_shape_that_is_not_drawn_is_never_no_problem(tmp_path, annotation):
    save(writers.coco(tmp_path, []), coco_content([{"segmentation": [SMALL.flat]}, annotation]))
    out = report(tmp_path)
    assert "left out" in out and "No problems" not in out


@pytest.mark.parametrize("degrees", [90, "30.0"])
def test_a_rotated_box_is_the_same_in_cvats_two_exports(tmp_path, degrees):
    box = {"bbox": [10, 12, 20, 6], "segmentation": [], "attributes": {"rotation": degrees}}
    save(writers.coco(tmp_path / "coco", []), coco_content([box]))
    element = f'<box label="crop" xtl="10" ytl="12" xbr="30" ybr="18" rotation="{degrees}"/>'
    save(writers.cvat(tmp_path / "cvat", []), cvat_content([element]))
    expected = painted((1, 17, 5, 23, 25)) if degrees == 90 else label_of(tmp_path / "cvat")
    np.testing.assert_array_equal(label_of(tmp_path / "coco"), expected)


def test_labelme_is_exactly_pillow(tmp_path):
    """LabelMe draws lines 10 pixels wide, and points with a radius of 5."""
    path = writers.labelme(tmp_path, [])
    for rng in map(np.random.default_rng, range(25)):
        expected, shapes = Image.new("L", (WIDTH, HEIGHT)), []
        draw = ImageDraw.Draw(expected)
        for kind, count in rng.permutation([[0, 5], [1, 2], [2, 4], [3, 1]]).tolist():
            points, index = rng.uniform(-12, 52, (count, 2)), int(rng.integers(1, 3))
            kind, flat = ("polygon", "line", "linestrip", "point")[kind], points.ravel().tolist()
            name = writers.CLASSES.names[index]
            shapes.append({"label": name, "shape_type": kind, "points": points.tolist()})
            if kind == "polygon":
                draw.polygon(flat, index, index)
            elif kind == "point":
                draw.ellipse([*(points[0] - 5), *(points[0] + 5)], index, index)
            else:
                draw.line(flat, index, 10)
        save(path, labelme_content(shapes))
        np.testing.assert_array_equal(label_of(tmp_path), expected)


def test_a_patch_is_drawn_where_slicing_puts_it():
    for rng in map(np.random.default_rng, range(40)):
        mask, (left, top) = rng.random((6, 7)) < 0.6, rng.integers(-9, 12, 2).tolist()
        padded = np.zeros((48, 49), np.uint8)
        padded[20 + top : 26 + top, 20 + left : 27 + left] = mask
        canvas = Canvas((9, 8), 0)
        canvas.draw_patch(mask, left, top, 1)
        np.testing.assert_array_equal(canvas.painted(), padded[20:28, 20:29])


@pytest.mark.parametrize(
    "annotation",
    [
        {"segmentation": [[SMALL.flat]]},
        {"segmentation": [[[rectangle(1, 4, 3, 8, 9).flat]], [rectangle(1, 6, 3, 12, 9).flat]]},
        {"segmentation": SMALL.points},
        {"segmentation": [SMALL.points]},
        {"segmentation": [[[point] for point in SMALL.points]]},
        {"segmentation": [SMALL.flat], "image_id": 10.0, "category_id": "7.0"},
    ],
)
def test_coco_as_scripts_write_it(tmp_path, annotation):
    save(writers.coco(tmp_path, []), coco_content([annotation]))
    np.testing.assert_array_equal(label_of(tmp_path), ON_SMALL)


def test_regions_without_a_category_need_two_classes(tmp_path):
    content = coco_content([{"segmentation": SMALL.flat}])
    del content["categories"], content["annotations"][0]["category_id"]
    save(writers.coco(tmp_path, []), content)
    np.testing.assert_array_equal(label_of(tmp_path, Classes(("background", "plant"))), ON_SMALL)
    with pytest.raises(CosdaError, match="Give each region a category"):
        label_of(tmp_path)


@TOOLS
def test_a_path_out_of_the_set_is_matched_by_name_unless_it_is_another_photo(tmp_path, form):
    path = WRITERS[form](tmp_path / "set", [SMALL])
    expected, upwards = (
        label_of(tmp_path / "set"),
        "../" * len(path.relative_to(tmp_path).parts[1:]),
    )
    save(path, path.read_text().replace("a.png", f"{upwards}sibling/a.png"))
    np.testing.assert_array_equal(label_of(tmp_path / "set"), expected)
    save_picture(tmp_path / "sibling/a.png", PHOTO)
    np.testing.assert_array_equal(label_of(tmp_path / "set"), expected)
    save_picture(tmp_path / "sibling/a.png", PHOTO[::-1])
    with pytest.raises(CosdaError, match="differs from"):
        label_of(tmp_path / "set")


def test_one_missing_photo_does_not_stop_a_set_of_foreign_paths(tmp_path):
    names = ["../../tool/a.png", "../../tool/b.png"]
    save(writers.coco(tmp_path, []), coco_content([{"segmentation": [SMALL.flat]}], names))
    np.testing.assert_equal(labels_of(tmp_path), {"a": ON_SMALL})
    assert "not in the set: ../../tool/b.png" in report(tmp_path)


@pytest.mark.parametrize(
    ("file", "content", "name"),
    [
        ("via.json", {"a.png9": {"regions": [{"shape_attributes": {"name": "rect"}}]}}, "VIA"),
        ("via.csv", "filename,region_shape_attributes\na.png,{}", "VIA"),
        ("ann/a.png.json", {"size": {}, "objects": [{"classTitle": "crop"}]}, "Supervisely"),
        ("project.json", [{"result": [{"type": "polygonlabels"}]}], "Label Studio"),
    ],
)
def test_a_known_format_that_is_not_read_is_named(tmp_path, file, content, name):
    save_picture(tmp_path / "images/a.png", PHOTO)
    save(tmp_path / file, content)
    with pytest.raises(CosdaError, match=f"{file} is .*{name}.*COCO"):
        opened(tmp_path, labels="optional")
    assert len(opened(tmp_path, labels="unread")) == 1
