"""Each raster goes into a file that keeps what its image had: a grid, axes and a pixel size."""

import sys
import tracemalloc
from pathlib import Path

import nibabel
import numpy as np
import pytest
import rasterio
import tifffile
from PIL import Image
from rasterio.control import GroundControlPoint

from cosda_jax.outputs import table
from tests.data.forms.writers import save
from tests.data.pictures.test_volumes import ORIENTATIONS
from tests.helpers import ROOT, launch, noise, outcome, save_map, save_picture

LABELS = noise(6, 20, 30, high=3)
VALUES, NAMES = np.uint8([10, 20, 40]), ["background", "crop", "weed"]
GAPS = np.tri(20, 30, -12, bool)


@pytest.mark.parametrize(
    "form", ["overlay", "color", "train-ids", "values", "probabilities", "confidence"]
)
def test_every_raster_of_a_map_is_a_geotiff(predicting, form):
    path = save_map(Path("a.tif"), (LABELS[0] + 1) * ~GAPS, nodata=0)
    assert "Warning" not in predicting(path, f"--format={form}", "--out=out").succeeded().err
    assert [file.name for file in Path("out").iterdir()] == ["a.tif"]
    with rasterio.open(path) as image, rasterio.open("out/a.tif") as out:
        assert (out.crs, out.transform, out.shape) == (image.crs, image.transform, image.shape)
        np.testing.assert_array_equal(out.dataset_mask() == 0, GAPS)
        on_map = out.read()
    tifffile.imwrite("b.tif", (LABELS[0] + 1) * ~GAPS, extratags=[(42113, "s", 0, "0")])
    predicting("b.tif", f"--format={form}", "--out=plain").succeeded()
    (plain,) = Path("plain").iterdir()
    if plain.suffix == ".png":
        expected = np.moveaxis(np.atleast_3d(Image.open(plain)), 2, 0)
    else:
        expected = tifffile.imread(plain).reshape(-1, 20, 30)
    np.testing.assert_array_equal(on_map, expected)


def test_control_points_a_rare_projection_and_the_pages_of_a_map_are_kept(predicting):
    points = [GroundControlPoint(r, c, 9 + c / 100, 50 - r / 100) for r, c in np.ndindex(2, 2)]
    save_map(Path("in/points.tif"), LABELS[0] + 1, crs="EPSG:4326", transform=None, gcps=points)
    save_map(Path("in/rare.tif"), LABELS[0] + 1, crs="EPSG:8857")
    for page in range(2):
        save_map(Path("in/pages.tif"), LABELS[page] + 1, append_subdataset=bool(page))
    predicting("in", "--format=values", "--out=out").succeeded()
    assert len(list(Path("out").iterdir())) == 3
    with rasterio.open("out/points.tif") as out:
        assert [(p.x, p.y) for p in out.gcps[0]] == [(p.x, p.y) for p in points]
    with rasterio.open("out/rare.tif") as out, rasterio.open("GTIFF_DIR:2:out/pages.tif") as second:
        assert (out.crs.to_epsg(), second.crs.to_epsg()) == (8857, 32633)
        np.testing.assert_array_equal(second.read(1), VALUES[LABELS[1]])


def test_a_system_that_no_geotiff_can_hold_is_not_dropped(predicting):
    rotated_pole = "+proj=ob_tran +o_proj=longlat +o_lon_p=0 +o_lat_p=40 +lon_0=10 +datum=WGS84"
    image = save_map(Path("a.tif"), LABELS[0], (1, 1), 0.01, rotated_pole)
    predicting(image, "--out=out").failed_with("cannot hold the coordinate system")
    assert not list(Path("out").iterdir())


@pytest.mark.slow
def test_a_geotiff_that_the_disk_cannot_take_is_an_error(tmp_path):
    image = save_map(tmp_path / "a.tif", noise(300, 300, 3))
    limit = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))"
    run = ROOT / "tests/fixtures/format3/run"
    command = "predict", "--checkpoint", run, image, "--out", tmp_path / "out"
    outcome(launch(command, limit)).failed_with("Could not write")
    assert not list((tmp_path / "out").iterdir())


def test_probabilities_of_a_plain_image_are_a_hyperstack(predicting):
    predicting(save_picture(Path("a.png"), LABELS[0] + 1), "--format=probabilities", "--out=out")
    with tifffile.TiffFile("out/a.tif") as file:
        assert (file.series[0].kind, file.series[0].axes) == ("imagej", "CYX")
        assert file.imagej_metadata["Labels"] == NAMES
        # ImageJ reads neither tiles nor several floats in a pixel.
        assert [(page.is_tiled, page.samplesperpixel) for page in file.pages] == [(False, 1)] * 3
        np.testing.assert_array_equal(file.asarray().argmax(0), LABELS[0])


@pytest.mark.parametrize(("kind", "axes"), [("imagej", "TZ"), ("ome", "TZ"), ("ome", "ZT")])
def test_a_time_lapse_keeps_its_axes_and_sizes(measured, kind, axes):
    sizes = {"unit": "um", "spacing": 2, "finterval": 30}
    if kind == "ome":
        sizes = {
            "PhysicalSizeX": 0.5,
            "PhysicalSizeY": 0.25,
            "PhysicalSizeZ": 2,
            "TimeIncrement": 30,
        }
    options = {kind: True, "resolution": (2, 4), "metadata": {"axes": f"{axes}YX"} | sizes}
    labels = LABELS.reshape(2, 3, 20, 30)
    tifffile.imwrite("v.tif", labels + 1, photometric="minisblack", **options)
    for form, channel in {"values": "", "probabilities": "C"}.items():
        rows = measured("v.tif", f"--format={form}")
        with tifffile.TiffFile("out/v.tif") as file:
            assert (file.series[0].kind, file.series[0].axes) == (kind, f"{axes}{channel}YX")
            written = VALUES[file.asarray().argmax(2)] if channel else file.asarray()
            np.testing.assert_array_equal(written, VALUES[labels])
            if kind == "ome":
                kept = tifffile.xml2dict(file.ome_metadata)["OME"]["Image"]["Pixels"]
            else:
                kept = file.imagej_metadata
                assert file.pages.first.resolution == (2, 4)
            assert {key: kept[key] for key in sizes} == sizes
    by_time = labels if axes == "TZ" else labels.swapaxes(0, 1)
    assert [(row["image"], int(row["time_point"]), int(row["pixels"])) for row in rows] == [
        ("v.tif", time, (own == index).sum())
        for time, own in enumerate(by_time, 1)
        for index in range(3)
    ]


def test_pages_of_several_sizes_stay_plain_pages(predicting):
    pages = [LABELS[0], LABELS[1].T]
    with tifffile.TiffWriter("v.tif") as file:
        for page in pages:
            file.write(page + 1, metadata=None)
    predicting("v.tif", "--format=values", "--out=out").succeeded()
    with tifffile.TiffFile("out/v.tif") as file:
        np.testing.assert_equal([page.asarray() for page in file.pages], [VALUES[p] for p in pages])


def coloured(labels):
    """Voxels that are read as they are, so that the stand-in network sees its classes."""
    return np.stack([labels + 1] * 3, -1).view([(band, "u1") for band in "RGB"])[..., 0]


def test_a_volume_is_written_back_in_every_order_of_axes(predicting):
    volume = nibabel.Nifti1Image(coloured(LABELS[:3, :6, :5]), np.diag([0.8, 0.9, 1.2, 1]))
    Path("in").mkdir()
    for index, orientation in enumerate(ORIENTATIONS):
        volume.as_reoriented(orientation).to_filename(f"in/{index}.nii{'.gz' * (index % 2)}")
    for form in ("values", "probabilities"):
        predicting("in", f"--format={form}", f"--out={form}").succeeded()
    for path in Path("in").iterdir():
        source, values, bands = (
            nibabel.load(Path(f, path.name)) for f in ("in", "values", "probabilities")
        )
        labels = np.asarray(source.dataobj)["R"] - 1
        np.testing.assert_array_equal([values.affine, bands.affine], [source.affine] * 2)
        np.testing.assert_array_equal(values.get_fdata(), VALUES[labels])
        np.testing.assert_array_equal(bands.get_fdata().argmax(3), labels)


@pytest.mark.parametrize("shape", [(6, 5), (6, 5, 1), (6, 1, 5), (6, 5, 4, 1)])
@pytest.mark.parametrize("kind", [nibabel.Nifti1Image, nibabel.Nifti2Image])
def test_other_shapes_and_an_oblique_affine_are_kept(predicting, shape, kind):
    tilted = nibabel.affines.from_matvec(nibabel.eulerangles.euler2mat(0.2, 0.1, -0.3))
    kind(coloured(labels := noise(*shape, high=3)), tilted).to_filename("v.nii")
    predicting("v.nii", "--format=values", "--out=out").succeeded()
    out = nibabel.load("out/v.nii")
    np.testing.assert_array_equal(np.asarray(out.dataobj), VALUES[labels], strict=True)
    np.testing.assert_array_equal(out.affine, nibabel.load("v.nii").affine)


def test_a_volumes_probabilities_are_never_all_in_memory(predicting):
    save(Path("classes.csv"), "name\n" + "\n".join(f"class {index}" for index in range(60)))
    nibabel.Nifti1Image(coloured(noise(32, 32, 60, high=60)), np.eye(4)).to_filename("v.nii")
    tracemalloc.start()
    predicting("v.nii", "--format=probabilities", "--out=out").succeeded()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.3 * Path("out/v.nii").stat().st_size


def test_the_documented_format_needs_one_file_and_one_row(predicting, monkeypatch, tmp_path):
    section = (ROOT / "docs/architecture.md").read_text().split("## Add an output format")[1]
    save(tmp_path / "arrays.py", section.split("```python\n")[1].split("```")[0])
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setitem(table.FORMATS, "npy", table.Format("arrays:Array", "for NumPy"))
    command = save_picture(Path("a.png"), LABELS[0] + 1), "--format=npy", "--out=out", "--overwrite"
    for count in (1, 0):
        assert f"Wrote {count} arrays" in predicting(*command).succeeded().out
    np.testing.assert_array_equal(np.load("out/a.npy"), LABELS[0])
    np.save("out/a.npy", LABELS[1])
    predicting(*command).failed_with("not even --overwrite")
    del sys.modules["arrays"]


def test_the_reported_time_lapse_keeps_its_form(shared, predicting):
    predicting(
        shared / "misreads/hyperstack-out/images", "--format=values", "--out=out"
    ).succeeded()
    with tifffile.TiffFile("out/movie.tif") as file:
        assert (file.series[0].axes, file.series[0].shape) == ("TZYX", (2, 2, 96, 96))
        assert (file.pages.first.resolution, file.imagej_metadata["spacing"]) == ((2, 2), 2)
