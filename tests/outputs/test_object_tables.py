"""Objects in images and volumes, against SciPy on the whole array, and shapes of known counts."""

import csv
import json
import tracemalloc
from pathlib import Path

import nibabel
import numpy as np
import pytest
import rasterio
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from scipy import ndimage

from cosda_jax.outputs import extents
from cosda_jax.outputs.objects import split_objects
from tests.helpers import noise, save_map, save_picture

PLACES = [axis + end for end in ("", "_min", "_max") for axis in "xyz"]


def by_scipy(mask):
    """Each object of [Z, Y, X] as its pixels, its centre and its box, in the order of `PLACES`."""
    numbers, _ = ndimage.label(mask, np.ones((3, 3, 3)))
    points = (np.argwhere(numbers == n)[:, ::-1] for n in range(1, numbers.max() + 1))
    return ordered([len(own), *own.mean(0), *own.min(0), *own.max(0)] for own in points)


def ordered(rows):
    return sorted(np.round(np.float64(row), 5).tolist() for row in rows)


def objects(name="crop"):
    with open("objects.csv", newline="") as file:
        return [row for row in csv.DictReader(file) if name in (None, row["class"])]


def balls(shape, centres, radius, spacing=1):
    places = np.moveaxis(np.indices(shape), 0, -1) * spacing
    return np.any([np.linalg.norm(places - own, axis=-1) <= radius for own in centres], 0)


@given(st.integers(0, 10**6), st.sampled_from([0.03, 0.1, 0.2, 0.6]), st.integers(1, 3))
def test_slice_by_slice_finds_the_objects_of_the_whole_volume(seed, density, zoom):
    mask = (noise(6, 9, 11, seed=seed) < 256 * density).repeat(zoom, 2)
    mask[3] &= seed % 3 > 0
    table = np.hstack(list(extents.through(mask)))
    found = np.vstack([extents.sizes(table)[0], *extents.places(table)]).T
    np.testing.assert_allclose(ordered(found), by_scipy(mask), atol=2e-5)


def test_memory_does_not_grow_with_the_slices():
    def peak(slices):
        tracemalloc.start()
        masks = (noise(64, 64, seed=z) < 20 for z in range(slices))
        assert sum(table.shape[1] for table in extents.through(masks)) > 50 * slices
        return tracemalloc.get_traced_memory()[1], tracemalloc.stop()

    assert peak(100)[0] < 1.5 * peak(10)[0]


@pytest.mark.parametrize("name", ["v.tif", "v.nii"])
def test_a_volume_has_a_row_for_each_class_and_object(measured, name):
    mask = noise(7, 12, 10) < 20
    if name == "v.tif":
        metadata = {"axes": "ZYX", "unit": "mm", "spacing": 3}
        tifffile.imwrite(
            name, 1 + np.uint8(mask), imagej=True, resolution=(2, 2), metadata=metadata
        )
    else:  # stored with its slices along the middle axis, and two axes reversed
        voxels = np.zeros(mask.T.shape, [(band, "u1") for band in "RGB"])
        voxels["R"] = 1 + mask.T
        affine = np.diag([0.5, -0.5, -3, 1])[:, [1, 2, 0, 3]]
        nibabel.Nifti1Image(voxels, affine).to_filename(name)
    _, crop, weed = measured(name, "--format=values", "--objects=objects.csv")
    assert (crop["image"], int(crop["pixels"]), crop["area"]) == (name, mask.sum(), "")
    assert (float(crop["volume"]), crop["volume_unit"]) == (mask.sum() * 0.75, "mm^3")
    assert float(crop["share"]) == pytest.approx(mask.mean())
    assert (int(crop["objects"]), weed["objects"]) == (len(by_scipy(mask)), "0")
    found = ordered([row[key] for key in ("pixels", *PLACES)] for row in objects(None))
    np.testing.assert_allclose(found, by_scipy(mask), atol=2e-5)
    assert all(float(row["volume"]) == 0.75 * int(row["pixels"]) for row in objects())


@pytest.mark.parametrize("form", ["values", "train-ids", "probabilities"])
def test_specks_of_a_volume_are_found_in_three_dimensions(measured, form):
    mask = balls((12, 20, 20), [(5, 6, 6)], 4)  # whose caps have one pixel
    mask[:, 16, 16] = mask[3:5, 2, 16] = True  # a thin vessel, and a speck
    stack = 1 + np.uint8([mask, mask[::-1]]).swapaxes(0, 1)
    tifffile.imwrite("v.tif", stack, ome=True, metadata={"axes": "ZTYX"})
    mask[3:5, 2, 16] = False
    command = "v.tif", f"--format={form}", "--min-area=10"
    rows = measured(*command)[1::3]
    assert [(int(row["pixels"]), row["objects"]) for row in rows] == [(mask.sum(), "2")] * 2
    if form == "train-ids":
        written = [Image.open(f"out/v_page{page:04d}.png") for page in range(1, 25, 2)]
    else:
        written = tifffile.imread("out/v.tif")[:, 0]
        written = written == 20 if form == "values" else written.argmax(1)
    np.testing.assert_array_equal(written, mask)
    by_page = measured(*command, "--by-page")[1:36:3]
    assert sum(int(row["pixels"]) for row in by_page) == mask.sum() - 12 - 2


def test_a_volume_too_large_to_hold_is_refused(predicting, monkeypatch):
    monkeypatch.setattr("cosda_jax.outputs.objects.MOST_VOXELS", 49)
    tifffile.imwrite("v.tif", np.ones((2, 5, 5), np.uint8), imagej=True, metadata={"axes": "ZYX"})
    predicting("v.tif", "--out=out", "--min-area=2").failed_with("49 voxels", "--by-page")
    predicting("v.tif", "--out=out", "--min-area=2", "--by-page").succeeded()


def test_plain_pages_are_a_volume_only_with_a_distance(measured):
    tifffile.imwrite("v.tif", np.full((2, 5, 5), 2, np.uint8), photometric="minisblack")
    assert [row["image"] for row in measured("v.tif")[::3]] == ["v_page0001", "v_page0002"]
    assert [row["volume"] for row in measured("v.tif", "--pixel-size=1,1,2um")] == ["0", "100", "0"]
    assert len(measured("v.tif", "--pixel-size=1,1,2um", "--by-page", "--objects=objects.csv")) == 6
    assert [(row["z"], row["area"]) for row in objects()] == [("0", "25"), ("1", "25")]


def test_the_reported_time_lapse_has_a_volume_for_each_time(shared, measured):
    rows = measured(shared / "misreads/hyperstack-out/images", "--format=values")
    totals = [sum(float(row["volume"]) for row in rows if row["time_point"] == t) for t in "12"]
    assert totals == [2 * 4608] * 2 and len(rows) == 6


def test_an_object_on_a_map_has_its_place_there(measured):
    pixels = np.ones((20, 30), np.uint8)
    pixels[2:7, 20:28] = 2
    save_map(Path("a.tif"), pixels, step=0.5)
    measured("a.tif", "--objects=objects.csv")
    (row,) = objects(None)
    expected = {"image": "a.tif", "class": "crop", "object": "1", "pixels": "40", "area": "10"}
    expected |= {"x": "23.5", "y": "4", "x_min": "20", "y_min": "2", "x_max": "27", "y_max": "6"}
    assert expected.items() <= row.items() and "z" not in row
    with rasterio.open("a.tif") as file:
        assert (float(row["map_x"]), float(row["map_y"])) == file.xy(4, 23.5)


def test_twelve_nuclei_in_four_clumps_count_as_twelve(measured, predicting):
    clump = np.array([[0, 0], [0, 16], [14, 24]])
    centres = np.concatenate([clump + at for at in ((14, 14), (14, 70), (70, 14), (70, 70))])
    save_picture(Path("a.png"), 1 + np.uint8(mask := balls((110, 110), centres, 10)))
    assert measured("a.png")[1]["objects"] == "4"
    split = "--split-touching", "--objects=objects.csv", "--format=labelme"
    assert measured("a.png", *split)[1]["objects"] == "12"
    found = np.float64([(row["y"], row["x"]) for row in objects()])
    assert np.linalg.norm(found[:, None] - centres, axis=2).min(0).max() < 1.5
    assert sum(int(row["pixels"]) for row in objects()) == mask.sum()
    assert len(json.loads(Path("out/a.json").read_text())["shapes"]) == 12
    predicting("a.png", "--out=o", "--split-touching").failed_with("Add --measure or --objects")
    predicting("a.png", "--out=o", "--measure=a.csv", "--objects=./a.csv").failed_with("its own")


def test_single_objects_are_not_split():
    y, x = np.indices((90, 90)) - 45
    for angle in np.linspace(0, 1.5, 5):
        along, across = x * np.cos(angle) + y * np.sin(angle), y * np.cos(angle) - x * np.sin(angle)
        for length, width in ((30, 30), (40, 12), (8, 3), (3, 2), (1, 1)):
            ellipse = np.hypot(along / length, across / width) <= 1
            assert split_objects(np.uint8(ellipse), 1, 0)[1] == 1, (angle, length, width)
    cell = np.uint8(np.hypot(x, y) < 30) + (np.hypot(x / 2, y) < 12)  # around a long nucleus
    assert split_objects(cell, 1, 0)[1] == 1


def test_a_bud_is_no_object_but_small_and_unequal_ones_are():
    def count(*discs):
        mask = np.any([balls((60, 80), [(30, x)], radius) for x, radius in discs], 0)
        assert ndimage.label(mask, np.ones((3, 3)))[1] == 1
        return split_objects(np.uint8(mask), 1, 0)[1]

    assert count((30, 15), (48, 3)) == 1
    assert count((30, 20), (56, 7)) == count((30, 4), (38, 4)) == 2


def test_balls_are_split_in_three_dimensions(measured):
    mask = balls((16, 24, 24), [(13, 12, 12), (30, 12, 12)], 10, (3, 1, 1))
    tifffile.imwrite("v.tif", 1 + np.uint8(mask), photometric="minisblack")
    command = "v.tif", "--pixel-size=1,1,3um", "--format=values"
    assert [measured(*command, *more)[1]["objects"] for more in ([], ["--split-touching"])] == [
        "1",
        "2",
    ]
