"""Objects, specks and polygons, against flood fills and hand-drawn masks."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image, ImageDraw

from cosda_jax.outputs import labelme, objects, rasters
from tests.helpers import noise


def flood_filled(labels):
    """Each object, as its class and its set of pixels."""
    left, found = set(np.ndindex(labels.shape)), []
    while left:
        pending = [left.pop()]
        own = set(pending)
        while pending:
            row, column = place = pending.pop()
            for near in itertools.product(
                (row - 1, row, row + 1), (column - 1, column, column + 1)
            ):
                if near in left and labels[near] == labels[place]:
                    left.remove(near), own.add(near), pending.append(near)
        found.append((labels[place], own))
    return found


def drawn(polygon, shape):
    canvas = Image.new("L", shape[::-1])
    ImageDraw.Draw(canvas).polygon([tuple(point) for point in polygon.tolist()], 1, 1)
    return np.array(canvas, bool)


@given(st.integers(0, 10**6), st.integers(2, 12))
def test_no_speck_is_left_and_no_larger_object_changes(seed, min_area):
    labels = noise(14, 17, high=5, seed=seed).clip(2) - 2
    cleaned = objects.without_specks(labels, min_area, 0)
    assert all(len(pixels) >= min_area for _, pixels in flood_filled(cleaned))
    for index, pixels in flood_filled(labels):
        assert len(pixels) < min_area or all(cleaned[place] == index for place in pixels)


def test_a_speck_takes_the_class_around_it():
    labels = np.uint8([[0, 0, 1, 1, 1, 255, 2], [0, 0, 2, 1, 1, 255, 255], [0, 1, 1, 1, 1, 1, 1]])
    expected = labels.copy()
    expected[1, 2], expected[0, 6] = 1, 0  # the second touches only void
    np.testing.assert_array_equal(objects.without_specks(labels, 5, 0), expected)
    assert objects.without_specks(labels, 6, None)[[0, 0], [0, 6]].tolist() == [1, 1]


@given(st.integers(0, 10**6), st.sampled_from([0.2, 0.5, 0.7, 0.9]), st.integers(1, 3))
def test_a_polygon_covers_its_object_and_none_of_its_holes(seed, density, zoom):
    mask = (noise(12, 15, seed=seed) < 256 * density).repeat(zoom, 0).repeat(zoom, 1)
    found = list(objects.objects_in(objects.numbered(mask)[0]))
    assert len(found) == sum(index for index, _ in flood_filled(mask))
    for own, _, _ in found:
        polygon = labelme.polygon_of(own)
        again = drawn(polygon, own.shape)
        assert len(polygon) >= 3 and (again & own).sum() >= 0.98 * (again | own).sum()


def test_polygons_have_few_corners():
    assert sorted(labelme.polygon_of(np.ones((20, 30), bool)).tolist()) == [
        [0, 0], [0, 19], [29, 0], [29, 19],
    ]  # fmt: skip
    radii = np.hypot(*np.ogrid[-60:61, -60:61])
    polygon = labelme.polygon_of((radii < 60) & (radii > 20))
    assert len(polygon) < 80 and not drawn(polygon, radii.shape)[radii < 19].any()


@pytest.mark.parametrize(("color", "line"), [((120, 40, 160), 255), ((240, 220, 250), 0)])
def test_an_outline_shows_a_class_of_the_images_own_colour(color, line):
    labels = np.ones((7, 7), np.uint8)
    labels[3, 2:5] = 0
    outlined = np.array(rasters.with_outlines(Image.new("RGB", (7, 7), color), labels, 1))
    expected = np.full((7, 7, 3), color)
    expected[2:5, 1:6], expected[3, 2:5] = line, color
    np.testing.assert_array_equal(outlined, expected)
