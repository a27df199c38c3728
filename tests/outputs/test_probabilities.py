"""Probabilities and confidence, from the command and from Python."""

import csv
import dataclasses
import tracemalloc

import jax
import nibabel
import numpy as np
import pytest
import rasterio
import tifffile
from PIL import Image

import cosda_jax
from cosda_jax.classes import Classes
from cosda_jax.data.bad_files import BadFiles
from cosda_jax.inference.probabilities import match_argmax
from cosda_jax.outputs.predict import write_predictions
from cosda_jax.weights import store
from tests.helpers import noise, random_arrays, save_map, save_picture
from tests.inference.test_windows import HEIGHT, WIDTH, plain_loop, segmenter_at
from tests.outputs.test_objects import flood_filled

NAMES = ("a", "b & <c>", "né", "d", "e")


@pytest.fixture(scope="module")
def checkpoint(tmp_path_factory):
    spec = dataclasses.replace(segmenter_at(1).spec, classes=Classes(NAMES))
    folder = tmp_path_factory.mktemp("model") / "model"
    store.save(folder, store.Checkpoint.of_network(spec, random_arrays(spec), trained_head=True))
    return folder


@pytest.fixture
def predict(cosda, checkpoint, tmp_path):
    def run(image, form, *more):
        out = "--out", tmp_path / form, "--overwrite"
        cosda(
            "predict", "--checkpoint", checkpoint, image, "--format", form, *out, *more
        ).succeeded()
        (file,) = out[1].iterdir()
        return file

    return run


@pytest.mark.parametrize("scale", [1, 0.6])
def test_blended_probabilities_equal_a_plain_loop(scale):
    segmenter, image = segmenter_at(scale), Image.fromarray(noise(50, 70, 3))
    expected = plain_loop(segmenter, segmenter.request(image).pixels, (50, 70))
    probabilities = segmenter.probabilities(image)
    np.testing.assert_allclose(probabilities, np.moveaxis(expected, 0, 2), atol=1e-5)
    np.testing.assert_array_equal(probabilities.argmax(2), segmenter.predict(image))


def test_whole_images_give_the_softmax_of_their_upsampled_logits():
    segmenter, pixels = segmenter_at(0), noise(HEIGHT, WIDTH, 3)
    expected = jax.nn.softmax(segmenter.logits(pixels[None])[0])
    np.testing.assert_allclose(
        segmenter.probabilities(Image.fromarray(pixels)), expected, atol=1e-5
    )
    large = Image.fromarray(noise(300, 530, 3))  # four tiles
    probabilities = segmenter.probabilities(large)
    np.testing.assert_allclose(probabilities.sum(2), 1, atol=1e-5)
    np.testing.assert_array_equal(probabilities.argmax(2), segmenter.predict(large))


def test_ties_and_removed_specks_follow_the_classes():
    probabilities = np.float32([[[0.5, 0.5, 0], [0.7, 0.1, 0.2], [0.2, 0.3, 0.5]]])
    match_argmax(probabilities, np.uint8([[1, 2, 2]]))
    assert probabilities.argmax(2).tolist() == [[1, 2, 2]]
    expected = [[[0.5, 0.5, 0], [0.2, 0.1, 0.7], [0.2, 0.3, 0.5]]]
    np.testing.assert_allclose(probabilities, expected, atol=1e-6)


def test_a_map_gives_named_bands_on_its_grid(predict, checkpoint, tmp_path):
    gaps = np.tri(30, 300, -20, bool)
    image = save_map(tmp_path / "a.tif", noise(30, 300, 3).clip(1) * ~gaps[..., None], nodata=0)
    expected = cosda_jax.load(checkpoint).probabilities(image)
    expected[gaps] = np.nan
    for form, names, bands in [
        ("probabilities", NAMES, np.moveaxis(expected, 2, 0)),
        ("confidence", ("confidence",), expected.max(2)[None]),
    ]:
        with rasterio.open(image) as given, rasterio.open(predict(image, form)) as out:
            assert (out.crs, out.transform, out.descriptions) == (given.crs, given.transform, names)
            np.testing.assert_array_equal(out.dataset_mask(), given.dataset_mask())
            np.testing.assert_allclose(out.read(), bands, atol=1e-6)


@pytest.mark.parametrize("orientation", range(2, 9))
def test_a_turned_map_is_written_as_it_is_stored(predict, tmp_path, orientation):
    pixels = noise(20, 260, 3)
    pixels[:5, :9] = 0
    tags = [
        (274, "H", 1, orientation), (42113, "s", 0, "0"),
        (33550, "d", 3, (2, 2, 0)), (33922, "d", 6, (0, 0, 0, 500, 900, 0)),
    ]  # fmt: skip
    tifffile.imwrite(image := tmp_path / "a.tif", pixels, extratags=tags)
    values, bands = (tifffile.imread(predict(image, f)) for f in ("values", "probabilities"))
    gaps = ~pixels.any(2)
    np.testing.assert_array_equal(np.isnan(bands).all(0), gaps)
    np.testing.assert_array_equal(np.where(gaps, 255, bands.argmax(0)), values)


def test_a_stack_gives_a_stack(predict, checkpoint, tmp_path):
    pages, model = noise(3, 30, 45), cosda_jax.load(checkpoint)
    tifffile.imwrite(stack := tmp_path / "v.tif", pages, photometric="minisblack")
    expected = np.stack([model.probabilities(page) for page in pages])
    np.testing.assert_allclose(
        tifffile.imread(predict(stack, "probabilities")), np.moveaxis(expected, 3, 1), atol=1e-5
    )
    confidence = tifffile.imread(predict(stack, "confidence"))
    np.testing.assert_allclose(confidence, expected.max(3), atol=1e-5)
    np.testing.assert_array_equal(model.predict(stack), expected.argmax(3))


def test_specks_leave_the_probabilities_too(predict, tmp_path):
    image = save_picture(tmp_path / "a.png", noise(30, 45, 3))
    assert (
        min(len(own) for _, own in flood_filled(np.array(Image.open(predict(image, "values")))))
        < 40
    )
    classes = np.array(Image.open(predict(image, "values", "--min-area=40")))
    assert min(len(own) for _, own in flood_filled(classes)) >= 40
    bands = tifffile.imread(predict(image, "probabilities", "--min-area=40"))
    np.testing.assert_array_equal(bands.argmax(0), classes)


@pytest.mark.parametrize("scale", [0, 0.05])
def test_a_large_scene_never_has_its_probabilities_in_memory(tmp_path, scale):
    network, side = segmenter_at(scale), 1800
    image = save_picture(tmp_path / "a.bmp", np.zeros((side, side, 3), np.uint8))
    network.probabilities(Image.new("RGB", (side, 9)))  # compiles
    tracemalloc.start()
    write_predictions(network, [image], tmp_path / "out", "probabilities", BadFiles(False), False)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.5 * side**2 * 5 * 4


@pytest.mark.parametrize(
    "pixels",
    [
        noise(30, 45),
        noise(30, 45, 4),
        noise(30, 45).astype(np.uint16) * 9 + 300,
        (noise(30, 45, 3).astype(np.int16) * 9 - 1000).astype(">i2"),
        noise(30, 45, 3) / 255,
    ],
    ids=["grey", "rgba", "16-bit", "signed", "float"],
)
def test_python_takes_what_the_command_takes(predict, checkpoint, tmp_path, pixels):
    kind = "minisblack" if pixels.ndim == 2 else "rgb"
    tifffile.imwrite(file := tmp_path / "a.tif", pixels, photometric=kind)
    expected, model = np.array(Image.open(predict(file, "train-ids"))), cosda_jax.load(checkpoint)
    assert len(np.unique(expected)) > 1
    for image in (pixels, file, str(file)):
        np.testing.assert_array_equal(model.predict(image), expected)


@pytest.mark.parametrize(
    ("image", "phrase"),
    [
        (noise(3, 30, 45), r"\[H, W, bands\]"),
        (noise(1, 30, 45, 3), "one image"),
        (noise(30, 45) > 9, "not bool"),
        (None, "Expected a path"),
        ("lost.png", r"Cannot read lost\.png"),
    ],
)
def test_python_refuses_what_is_no_image(checkpoint, image, phrase):
    with pytest.raises(cosda_jax.CosdaError, match=phrase):
        cosda_jax.load(checkpoint).predict(image)


@pytest.mark.parametrize("channels", [1, 2])
def test_a_volume_gives_volumes_on_its_grid(predict, checkpoint, tmp_path, channels):
    affine = np.array([[0, -0.8, 0, 7], [0.5, 0, 0, 3], [0, 0, 2.5, 11], [0, 0, 0, 1]])
    (folder := tmp_path / "imagesTs").mkdir()
    for channel in range(channels):
        voxels = noise(40, 30, 3, seed=channel).astype(np.int16) * 5
        nibabel.Nifti1Image(voxels, affine).to_filename(folder / f"case_000{channel}.nii.gz")
    chosen = ["--bands=1"] * (channels > 1)
    values = predict(folder, "values", "--measure", tmp_path / "sizes.csv", *chosen)
    classes, bands = nibabel.load(values), nibabel.load(predict(folder, "probabilities", *chosen))
    assert (values.name, classes.shape, bands.shape) == ("case.nii.gz", (40, 30, 3), (40, 30, 3, 5))
    np.testing.assert_allclose([classes.affine, bands.affine], [affine] * 2, atol=1e-6)
    np.testing.assert_array_equal(bands.get_fdata().argmax(3), classes.get_fdata())
    # The first slice is shown with the patient's front at the top, and their right on the left.
    shown = cosda_jax.load(checkpoint).predict(folder / "case_0000.nii.gz")
    np.testing.assert_array_equal(shown[0], classes.get_fdata()[::-1, :, 0])
    rows = list(csv.DictReader((tmp_path / "sizes.csv").read_text("utf-8-sig").splitlines()))
    counts = np.bincount(np.asarray(classes.dataobj).ravel(), minlength=5)
    volumes = [float(row["volume"]) for row in rows]
    np.testing.assert_allclose(volumes, counts * 0.8 * 0.5 * 2.5, rtol=1e-6)
    assert (rows[-1]["image"], rows[-1]["volume_unit"]) == ("case_0000.nii.gz", "mm^3")
