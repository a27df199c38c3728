"""A run reads all bands, and matches those of its sets by name."""

import json

import nibabel
import numpy as np
import pytest
import rasterio
import tifffile
from PIL import Image

from cosda_jax.classes import CITYSCAPES
from cosda_jax.data.pictures.photos import read_photo
from cosda_jax.data.pictures.pixels import for_people
from cosda_jax.data.sets.calibration import calibrated
from cosda_jax.data.sets.dataset import read_example
from cosda_jax.data.sets.opening import open_dataset
from cosda_jax.errors import CosdaError
from tests.helpers import noise, save_map, save_picture

STORED = noise(30, 40, 33)
SENTINEL = ["B1", "B2", "B3", "B4", "B8", "B11"]


def saved(folder, places, names=(), **options):
    path = save_map(folder / "a.tif", STORED[..., places], photometric="minisblack", **options)
    with rasterio.open(path, "r+") as file:
        file.descriptions = names or file.descriptions
    return folder


def as_a_run(*folders, bands=None):
    return calibrated(
        [open_dataset(str(own), CITYSCAPES, labels="unread") for own in folders], bands
    )


def assert_reads(datasets, places):
    for dataset in datasets:
        np.testing.assert_array_equal(read_example(dataset, 0).image, STORED[..., places])


@pytest.mark.parametrize("count", [4, 13, 32])
def test_all_bands_are_read_without_a_flag(tmp_path, count):
    assert_reads(as_a_run(saved(tmp_path, range(count))), range(count))


def test_too_many_bands_are_refused_unless_some_are_chosen(tmp_path):
    with pytest.raises(CosdaError, match="33 bands, and a network takes up to 32"):
        as_a_run(saved(tmp_path, range(33)))
    assert_reads(as_a_run(tmp_path, bands=(33, 1, 7, 2)), [32, 0, 6, 1])


def test_both_bands_of_radar_are_used(tmp_path, cosda):
    save_map(tmp_path / "a.tif", decibels := np.float32(STORED[..., :2]) / 10 - 27)
    pixels = np.asarray(read_example(*as_a_run(tmp_path), 0).image)
    for band in range(2):
        assert np.corrcoef(pixels[..., band].ravel(), decibels[..., band].ravel())[0, 1] > 0.999
    np.testing.assert_allclose(pixels[..., 2], pixels[..., :2].mean(2))
    assert "No problems" in cosda("inspect", tmp_path, "--bands", "1,2").succeeded().out


@pytest.mark.parametrize(("count", "advice"), [(2, (1, 2)), (5, (1, 2, 3))])
def test_a_colour_network_is_not_shown_whichever_bands_come_first(tmp_path, count, advice):
    path = str(saved(tmp_path, range(count)) / "a.tif")
    with pytest.raises(CosdaError, match=f"--bands 2 or --bands {','.join(map(str, advice))},"):
        read_photo(path)
    np.testing.assert_array_equal(read_photo(path, (), (2,)).image, STORED[..., [1, 1, 1]])
    shown = np.asarray(read_photo(path, (), advice).image)
    np.testing.assert_array_equal(shown[..., : len(advice)], STORED[..., : len(advice)])


def test_bands_that_show_one_picture_are_grey_to_a_colour_network(tmp_path):
    tifffile.imwrite(path := tmp_path / "a.tif", np.uint8(STORED[..., :1] * [1, 0.8]))
    np.testing.assert_array_equal(read_photo(str(path)).image, STORED[..., [0, 0, 0]])


def test_numbered_descriptions_do_not_hide_that_a_file_is_rgb(tmp_path):
    path = save_map(tmp_path / "a.tif", STORED[..., :4], photometric="rgb", alpha="unspecified")
    with rasterio.open(path, "r+") as file:
        file.descriptions = [f"Band_{number}" for number in range(1, 5)]
    np.testing.assert_array_equal(read_photo(str(path)).image, STORED[..., :3])


def test_a_colour_network_is_shown_the_colours_that_a_file_names(tmp_path):
    for names, places in (SENTINEL, [3, 2, 1]), (["Blue", "Green", "Red"], [2, 1, 0]):
        path = str(saved(tmp_path, range(len(names)), names) / "a.tif")
        np.testing.assert_array_equal(read_photo(path).image, STORED[..., places])


@pytest.mark.parametrize(("names", "places"), [(["VV", "VH"], [0, 0, 0]), (SENTINEL, [0, 1, 2])])
def test_a_network_with_one_stored_range_keeps_the_first_bands(tmp_path, names, places):
    path = str(saved(tmp_path, range(len(names)), names) / "a.tif")
    np.testing.assert_array_equal(read_photo(path, (0, 4000)).image, STORED[..., places])


@pytest.mark.parametrize("count", [2, 5])
def test_an_array_saved_with_its_channels_last_is_one_image(tmp_path, count):
    tifffile.imwrite(tmp_path / "a.tif", STORED[..., :count])
    (dataset,) = as_a_run(tmp_path)
    pixels = np.asarray(read_example(dataset, 0).image)
    assert len(dataset) == 1
    np.testing.assert_array_equal(pixels[..., :count], STORED[..., :count])


def test_sets_are_matched_by_name_in_any_order_and_spelling(tmp_path, caplog):
    source = saved(tmp_path / "source", range(6), SENTINEL)
    target = saved(
        tmp_path / "target", [4, 3, 2, 1, 5, 9], ["b08", "b04", "b03", "b02", "b11", "b12"]
    )
    assert_reads(as_a_run(source, target), [1, 2, 3, 4, 5])
    assert "bands B1, so" in caplog.text and "bands b12, so" in caplog.text
    assert_reads(as_a_run(source, target, bands=("B11", "red", "b8")), [5, 3, 4])
    assert_reads(as_a_run(source, target, bands=(6, 5, 4)), [5, 4, 3])
    save_picture(tmp_path / "photos/a.png", STORED[..., [3, 2, 1]])
    assert_reads(as_a_run(tmp_path / "photos", target), [3, 2, 1])
    assert_reads(as_a_run(source, saved(tmp_path / "unnamed", range(6))), range(6))


@pytest.mark.parametrize(
    ("ours", "theirs"), [([""] * 5, [""] * 7), ([""] * 3, [""] * 5), (["VV", "VH"], ["VV", "HH"])]
)
def test_sets_whose_bands_cannot_be_matched_are_refused(tmp_path, ours, theirs):
    sets = [saved(tmp_path / str(n), range(len(own)), own) for n, own in enumerate((ours, theirs))]
    with pytest.raises(CosdaError, match="names do not match"):
        as_a_run(*sets)
    assert_reads(as_a_run(*sets, bands=(2,)), [1, 1, 1])


def test_a_later_file_must_have_the_runs_bands(tmp_path):
    (dataset,) = as_a_run(saved(tmp_path / "run", range(5)))
    with pytest.raises(CosdaError, match="has 7 bands, but 5 bands are to be read"):
        read_photo(str(saved(tmp_path, range(7)) / "a.tif"), (), dataset.bands)


def test_names_that_change_from_file_to_file_are_passed_over(tmp_path):
    (saved(tmp_path, range(4), [f"may_{n}" for n in range(4)]) / "a.tif").rename(tmp_path / "b.tif")
    (dataset,) = as_a_run(saved(tmp_path, range(4), [f"june_{n}" for n in range(4)]))
    np.testing.assert_array_equal(read_example(dataset, 1).image, STORED[..., :4])


@pytest.mark.parametrize("form", ["ome", "imagej"])
def test_a_microscopes_channels_have_their_names(tmp_path, form):
    names, pixels = ["DAPI", "GFP", "Texas Red", "Cy5"], np.moveaxis(STORED[..., :4], 2, 0)
    metadata = {"axes": "CYX"} | (
        {"Channel": {"Name": names}} if form == "ome" else {"Labels": names}
    )
    tifffile.imwrite(tmp_path / "a.tif", pixels, metadata=metadata, **{form: True})
    assert as_a_run(tmp_path)[0].bands == tuple(names)
    assert_reads(as_a_run(tmp_path, bands=("cy5", "texas red", "DAPI")), [3, 2, 0])


def test_nnunets_channels_have_their_names_and_each_its_own_rule(tmp_path):
    (tmp_path / "imagesTr").mkdir()
    for channel in range(4):
        volume = nibabel.Nifti1Image(np.int16(STORED) * 4 - 1000 * (channel == 1), np.eye(4))
        nibabel.save(volume, tmp_path / f"imagesTr/a_{channel:04d}.nii")
    names = {"1": "CT", "0": "PET", "2": "T1", "3": "T2"}
    description = {"channel_names": names, "labels": {"background": 0, "lesion": 1}}
    (tmp_path / "dataset.json").write_text(json.dumps(description))
    (dataset,) = as_a_run(tmp_path)
    assert dataset.bands == ("PET", "CT", "T1", "T2")
    assert dataset.contrast == (0, 0, -1000, 1000, 0, 0, 0, 0)


def test_a_set_of_colour_with_and_without_infrared_is_read_as_colour(tmp_path):
    saved(tmp_path, [0, 1, 2, 3], colors=["red", "green", "blue", "gray"])
    save_picture(tmp_path / "b.png", STORED[..., :3])
    (dataset,) = as_a_run(tmp_path)
    for index in range(2):
        np.testing.assert_array_equal(read_example(dataset, index).image, STORED[..., :3])


def test_a_grey_volumes_slice_is_read_between_its_neighbours(tmp_path):
    nibabel.save(nibabel.Nifti1Image(STORED, np.eye(4)), tmp_path / "a.nii")
    (dataset,), (alone,) = as_a_run(tmp_path), as_a_run(tmp_path, bands=(1,))
    for index, wanted in (0, [0, 0, 1]), (7, [6, 7, 8]), (32, [31, 32, 32]):
        slices = [np.asarray(read_example(alone, own).image)[..., 0] for own in wanted]
        image = read_example(dataset, index).image
        np.testing.assert_array_equal(image, np.dstack(slices))
        np.testing.assert_array_equal(for_people(image), np.uint8(np.dstack([slices[1]] * 3)))


def test_people_see_true_colour_where_the_file_names_it(tmp_path):
    for name, places, folder in [
        ("unnamed", [0, 1, 2], saved(tmp_path / "a", range(6))),
        ("Sentinel-2", [3, 2, 1], saved(tmp_path / "b", range(6), SENTINEL)),
        (
            "tagged",
            [2, 1, 0],
            saved(tmp_path / "c", range(4), colors=["blue", "green", "red", "gray"]),
        ),
    ]:
        image = read_example(*as_a_run(folder), 0).image.crop((0, 0, 20, 30))
        np.testing.assert_array_equal(for_people(image), STORED[:, :20, places], name)
        np.testing.assert_array_equal(for_people(image, (3, 0, 1)), STORED[:, :20, [3, 0, 1]])


@pytest.mark.parametrize("name", ["a.png", "a.tif"])
@pytest.mark.parametrize("mode", ["L", "RGB", "RGBA"])
def test_ordinary_images_stay_pillows(tmp_path, name, mode):
    image = Image.fromarray(STORED[..., :3]).convert(mode)
    image.save(tmp_path / name)
    (dataset,) = as_a_run(tmp_path)
    assert dataset.bands == dataset.contrast == ()
    assert read_example(dataset, 0).image.tobytes() == image.convert("RGB").tobytes()
