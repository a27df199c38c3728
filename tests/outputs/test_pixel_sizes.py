"""Sizes in real units, which come only from a source that cannot mean anything else."""

from pathlib import Path

import nibabel
import numpy as np
import pytest
import rasterio.warp
import tifffile

from tests.data.forms.writers import save
from tests.helpers import save_map, save_picture

ONES = np.ones((2, 20, 30), np.uint8)  # all background, so a page's first row has 600 pixels
OME = {"axes": "ZYX", "PhysicalSizeX": 0.5, "PhysicalSizeY": 0.25, "PhysicalSizeZ": 3}
NOTHING = (None, None, "")


@pytest.fixture
def measured(measured):
    return lambda *arguments: measured(*arguments, "--by-page")


def size_in(row):
    """A pixel's area and volume, and their unit."""
    area, volume = (row[key] and float(row[key]) / int(row["pixels"]) for key in ("area", "volume"))
    return area or None, volume or None, row["area_unit"].removesuffix("^2")


def about(size, tolerance):
    return (*(x and pytest.approx(x, tolerance, 0) for x in size[:2]), size[2])


def ome(**changes):
    return {"ome": True, "metadata": OME | changes}


def imagej(resolution=(2, 4), **metadata):
    return {"imagej": True, "resolution": resolution, "metadata": {"axes": "ZYX"} | metadata}


def plain(count, unit="CENTIMETER"):
    return {"resolution": (count, count), "resolutionunit": unit}


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        (ome(), (0.125, 0.375, "um")),
        (ome(PhysicalSizeZ=3000, PhysicalSizeZUnit="nm"), (0.125, 0.375, "um")),
        (ome(PhysicalSizeY=250, PhysicalSizeYUnit="nm"), (0.125, 0.375, "um")),
        (ome(PhysicalSizeXUnit="pixel", PhysicalSizeYUnit="pixel"), NOTHING),
        (ome(PhysicalSizeX=352.7778, PhysicalSizeY=352.7778), NOTHING),  # 72 dpi, converted
        (imagej(unit="micron", spacing=3), (0.125, 0.375, "um")),
        (imagej(unit="\\u00B5m"), (0.125, 0.125, "um")),
        (imagej(unit="nm", zunit="um", spacing=0.05), (0.125, 6.25, "nm")),
        (imagej(unit="um", zunit="sec", spacing=3), (0.125, None, "um")),
        (imagej(unit="cm"), (0.125, 0.125, "cm")),
        (imagej((300, 300), unit="inch"), NOTHING),
        (imagej((118.11, 118.11), unit="cm"), NOTHING),
        (imagej(), NOTHING),
        *((plain(dpi / 2.54), NOTHING) for dpi in (25.4, 72, 120, 254, 600, 4800)),
        (plain(300, "INCH"), NOTHING),
        (plain(40_000), (6.25e-10, None, "cm")),
    ],
)
def test_a_tiffs_size(measured, options, expected):
    tifffile.imwrite("v.tif", ONES, photometric="minisblack", **options)
    assert size_in(measured("v.tif")[0]) == about(expected, 1e-6)


@pytest.mark.parametrize(
    ("spacing", "expected"),
    [
        ([2, 2, 5], (4, 20, "spacing unit")),
        ([5, 2, 2], (4, 20, "spacing unit")),
        ([1, 1, 1], NOTHING),
        ("far", NOTHING),
    ],
)
def test_nnunets_spacing_file(measured, spacing, expected):
    save(Path("imagesTs/cell.json"), {"spacing": spacing})
    tifffile.imwrite("imagesTs/cell_0000.tif", ONES, photometric="minisblack")
    assert size_in(measured("imagesTs")[0]) == expected


SHEARED = np.diag([1.0, 1, 5, 1])
SHEARED[1, 2] = 5 * np.tan(np.radians(25))
SWAPPED = np.eye(4)[[2, 0, 1, 3]]


@pytest.mark.parametrize(
    ("affine", "pixdim", "unit", "expected"),
    [
        (SHEARED, None, "mm", (1, 5, "mm")),
        (SHEARED, (1, 1, 5), "mm", (1, 5, "mm")),
        (np.eye(4), (1.5, 1.5, 10), "unknown", (2.25, 22.5, "mm")),
        (SWAPPED, (1.5, 10, 2), "mm", (3, 30, "mm")),
        (np.diag([1.5, 1.5, 10, 1]), (1, 1, 1), "mm", (2.25, 22.5, "mm")),
        (np.diag([800, 900, 1200, 1]), None, "micron", (0.72, 0.864, "mm")),
        (np.diag([2, 2, 2, 1]), (1.5, 1.5, 10), "mm", NOTHING),
        (np.eye(4), None, "mm", (1, 1, "mm")),
        (np.eye(4), None, "unknown", NOTHING),
    ],
)
def test_a_volumes_size(measured, affine, pixdim, unit, expected):
    volume = nibabel.Nifti1Image(np.ones((20, 30, 24), np.uint8), affine)
    volume.header.set_xyzt_units(unit)
    if pixdim:
        volume.header.set_zooms(pixdim)
    volume.to_filename("v.nii")
    row = next(row for row in measured("v.nii", "--format=values") if int(row["pixels"]))
    assert size_in(row) == about(expected, 1e-5)


@pytest.mark.parametrize(
    ("crs", "at", "step"),
    [
        ("EPSG:32633", (500_000, 4_100_000), 0.5),
        ("EPSG:2263", (1_000_000, 200_000), 3),  # in US feet
        ("EPSG:4326", (10, 60), 0.001),
        ("EPSG:4326", (-90, 90), 4),
        ("EPSG:3857", (1_000_000, 8_000_000), 10),
        ("ESRI:102100", (556_000, 6_800_000), 0.02),
        ("EPSG:3395", (556_000, 6_800_000), 1),
        ("EPSG:3413", (100_000, -3_000_000), 20_000),  # polar, where the scale varies along rows
        ("EPSG:4087", (0, 7_000_000), 100),
    ],
)
def test_a_map_is_measured_on_the_ground(measured, crs, at, step):
    pixels = ONES[0].copy()
    pixels[2:7, 20:28], pixels[-1] = 2, 0
    save_map(Path("a.tif"), pixels, at, step, crs, nodata=0)
    rows = measured("a.tif", "--format=values")
    assert [int(row["pixels"]) for row in rows] == [530, 40, 0] and rows[1]["area_unit"] == "m^2"
    xs, ys = at[0] + step * np.array([20, 28, 28, 20]), at[1] - step * np.array([2, 2, 7, 7])
    x, y = np.array(rasterio.warp.transform(crs, "EPSG:6933", xs, ys))  # which keeps areas
    x, y = x - x[0], y - y[0]
    expected = abs(x @ np.roll(y, 1) - y @ np.roll(x, 1)) / 2
    assert float(rows[1]["area"]) == pytest.approx(expected, rel=1e-3)


def test_a_true_projection_gives_round_figures_and_a_world_file_its_own_unit(measured):
    save_map(Path("a.tif"), ONES[0], step=0.5)
    assert size_in(measured("a.tif")[0]) == (0.25, None, "m")
    save_picture(Path("b.png"), ONES[0]), save(Path("b.pgw"), "2\n0\n0\n-2\n100\n900\n")
    assert size_in(measured("b.png")[0]) == (4, None, "map unit")


def test_a_given_size_wins_and_a_missing_one_is_named(measured, predicting):
    tifffile.imwrite("v.tif", ONES, photometric="minisblack", **ome())
    for given, expected in {"2 µm": (4, None, "um"), "2x3,.5nm": (6, 3, "nm")}.items():
        assert size_in(measured("v.tif", "--pixel-size", given)[0]) == expected
    command = save_picture(Path("a.png"), ONES[0]), "--out=other", "--measure=other.csv"
    for given in ("2", "0,5um", "-1mm", "1,2,3,4mm", "2 furlongs", "1..2um", "1e999m", ""):
        predicting(*command, f"--pixel-size={given}").failed_with("--pixel-size needs")
    assert "a.png. --pixel-size" in predicting(*command).succeeded().err


@pytest.mark.parametrize(
    ("case", "expected"),
    [
        ("nifti-pixdim-against-sform", {"odd_": (2.25, 22.5, "mm"), "plain": (2.25, 22.5, "mm")}),
        ("hyperstack-out", {"movie": (0.25, 0.5, "um")}),
        (
            "placeholder-resolution",
            {
                "vips": NOTHING,
                "real": (5.76e-6 / 96**2, None, "cm"),
                "zunit": (256, 256 * 50, "nm"),
                "step1": (0.25, 0.25, "um"),
            },
        ),
        (
            "web-mercator-without-code",
            dict.fromkeys(("e", "google"), (3498.9 / 96**2, None, "m"))
            | {"world": (3478.7 / 96**2, None, "m")},
        ),
    ],
)
def test_reported_misreads(shared, measured, case, expected):
    rows = measured(shared / "misreads" / case / "images", "--format=values")
    for row in (row for row in rows if int(row["pixels"])):
        (own,) = (size for name, size in expected.items() if row["image"].startswith(name))
        assert size_in(row) == about(own, 1e-4), row
    assert all(any(row["image"].startswith(name) for row in rows) for name in expected)
