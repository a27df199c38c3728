"""Deep images keep their signal: in each band, at any declared scale, however small the object."""

from unittest.mock import Mock

import nibabel
import numpy as np
import pytest
import rasterio
import scipy.ndimage
import tifffile

from cosda_jax.classes import Classes
from cosda_jax.data.bad_files import BadFileError
from cosda_jax.data.pictures import ranges
from cosda_jax.data.pictures.decoded import Picture
from cosda_jax.data.pictures.photos import read_photo
from cosda_jax.data.sets.calibration import calibrated
from cosda_jax.data.sets.dataset import read_example
from cosda_jax.data.sets.opening import open_dataset
from tests.helpers import save_map, save_picture

CLASSES = Classes(("background", "object"))
OBJECT = np.zeros((96, 96), bool)
OBJECT[40:44, 50:55] = True  # 0.2% of the pixels


def scene(low, high, seed=0):
    """A smooth pattern between two values."""
    field = scipy.ndimage.gaussian_filter(np.random.default_rng(seed).random((96, 96)), 3)
    return low + (high - low) * (field - field.min()) / np.ptp(field)


def grain(level, deviation):
    return np.random.default_rng(0).normal(level, deviation, OBJECT.shape)


def opened(root, pixels=None, label=None):
    if pixels is not None:
        save_map(root / "images/a.tif", pixels)
    if label is not None:
        save_picture(root / "labels/a.png", np.uint8(label))
    return open_dataset(str(root), CLASSES, labels="optional")


def seen(dataset, index=0):
    return np.asarray(read_example(dataset, index).image)


def test_channels_of_unequal_range_each_keep_their_contrast_and_depth(tmp_path):
    stored = np.uint16([scene(2000, 14000), scene(140, 290, 1), scene(150, 280, 2)])
    tifffile.imwrite(tmp_path / "a.tif", stored, imagej=True, metadata={"axes": "CYX"})
    low, high = np.percentile(stored, (0.5, 99.5), (1, 2))
    expected = ((np.moveaxis(stored, 0, 2) - low) * 256 / (high - low)).clip(0, 255)
    np.testing.assert_allclose(seen(opened(tmp_path)), expected, atol=1e-3)


def test_a_network_without_a_range_sees_a_12_bit_photo_in_its_colours(tmp_path):
    stored = np.uint16(scene(0, 4000)[..., None] * [1, 0.7, 0.3])
    red, green, blue = seen(opened(tmp_path, stored)).std((0, 1))
    assert (green / red, blue / red) == pytest.approx((0.7, 0.3), abs=0.01)


def test_a_dim_image_beside_a_bright_one_is_read_alike_by_a_network_without_a_range(tmp_path):
    for name, gain in ("bright", 32), ("dim", 1):
        tifffile.imwrite(tmp_path / f"{name}.tif", np.uint16(scene(400, 1900)) * np.uint16(gain))
    dataset = opened(tmp_path)
    np.testing.assert_allclose(seen(dataset, 1), seen(dataset, 0), atol=1e-3)
    assert np.ptp(seen(dataset, 1)) == 255
    with pytest.raises(BadFileError, match=r"dim\.tif .* would read as black"):
        seen(*calibrated([dataset]), 1)  # a run needs one scale


def test_declared_offsets_come_first_except_under_a_stored_single_range(tmp_path):
    stored = np.uint16(np.dstack([scene(120, 900, seed) for seed in range(3)]))
    for name, shift in ("old", 0), ("new", 1000):
        with rasterio.open(save_map(tmp_path / name / "a.tif", stored + shift), "r+") as file:
            file.scales, file.offsets = [1e-4] * 3, [-1e-4 * shift] * 3
    old, new = opened(tmp_path / "old"), str(tmp_path / "new/a.tif")
    assert 0.012 < min(old.contrast) < max(old.contrast) < 0.09
    np.testing.assert_allclose(
        np.asarray(read_photo(new, old.contrast).image), seen(old), atol=1e-3
    )
    np.testing.assert_array_equal(read_photo(new, (0, 2048)).image, (stored + 1000) // 8)


def test_a_range_of_mere_noise_grows_over_sparse_objects_but_not_over_hot_pixels(tmp_path):
    pixels = np.where(OBJECT, grain(600, 20), grain(2000, 20))
    pixels[::30, ::30] = 60000 + np.arange(4)
    low, high = opened(tmp_path, np.uint16(pixels)).contrast[:2]
    assert 550 < low < 600 and 2040 < high < 2070


def test_each_bands_percentiles_are_taken_once(monkeypatch):
    monkeypatch.setattr(ranges, "usual_range", spy := Mock(wraps=ranges.usual_range))
    (band,) = ranges.sampled(Picture(np.where(OBJECT, grain(600, 20), grain(2000, 20))))
    assert band.is_noise() and band.range()[0] < 600 and spy.call_count == 1


def test_the_range_covers_a_labelled_object_and_the_targets_grows_alike(tmp_path):
    pixels = np.where(OBJECT, grain(5000, 50), scene(100, 1000))
    source = opened(tmp_path / "source", np.uint16(pixels), OBJECT)
    assert source.contrast[1] < 1000
    source, target = calibrated([source, opened(tmp_path / "target", np.float32(pixels / 1e4))])
    assert source.contrast[1] == pytest.approx(pixels.max(), abs=20)
    assert target.contrast == pytest.approx(np.divide(source.contrast, 1e4), rel=0.02)
    _, plain = calibrated([source, opened(tmp_path / "plain", np.float32(scene(0, 1)))])
    assert plain.contrast[1] <= 1


@pytest.mark.parametrize(
    ("gain", "offset", "is_shared"), [(1.2, 50, True), (1, 3000, False), (9, 0, False)]
)
def test_domains_share_a_range_only_in_the_same_units(tmp_path, gain, offset, is_shared):
    pixels = np.dstack([scene(100, 1000), scene(500, 3000, 1)])
    source, target = calibrated(
        [
            opened(tmp_path / name, np.uint16(own))
            for name, own in (("source", pixels), ("target", gain * pixels + offset))
        ]
    )
    assert (source.contrast == target.contrast) == is_shared
    assert np.allclose(seen(source), seen(target), atol=0.5) != is_shared


def test_a_network_that_goes_on_keeps_its_range_in_the_same_units(tmp_path):
    dataset = opened(tmp_path, np.uint16(scene(100, 1000)))
    assert calibrated([dataset], (), (0, 1200) * 3)[0].contrast == (0, 1200) * 3
    assert calibrated([dataset], (), (0, 1) * 3)[0].contrast == dataset.contrast


def test_ct_is_windowed_around_a_lesion_in_one_slice_of_many(tmp_path):
    voxels, label = np.full((32, 32, 300), -1000, np.int16), np.zeros((32, 32, 300), np.uint8)
    voxels[4:28, 4:28], voxels[5:7, 5:7] = 100, 2000
    voxels[14:17, 14:17, 151], label[14:17, 14:17, 151] = 70, 1
    for name, own in ("source/images", voxels), ("source/labels", label), ("target", voxels):
        (tmp_path / name).mkdir(parents=True)
        nibabel.save(nibabel.Nifti1Image(own, np.eye(4)), tmp_path / name / "a.nii")
    source, target = calibrated([opened(tmp_path / name) for name in ("source", "target")])
    assert source.contrast == target.contrast == pytest.approx((-5, 145) * 3, abs=0.01)
    assert np.unique(seen(target, 151)[..., 1]) == pytest.approx([0, 128, 179.2, 255], abs=0.1)


def test_a_few_voxels_of_metal_set_the_window_and_their_volume_is_still_read(tmp_path):
    voxels, label = np.full((32, 32, 9), -1000, np.int16), np.zeros((32, 32, 9), np.uint8)
    voxels[4:28, 4:28] = 40
    voxels[14:16, 14:16, 4], label[14:16, 14:16, 4] = 3000, 1
    for name, own in ("images", voxels), ("labels", label):
        (tmp_path / name).mkdir()
        nibabel.save(nibabel.Nifti1Image(own, np.eye(4)), tmp_path / name / "a.nii")
    assert np.unique(seen(*calibrated([opened(tmp_path)]), 4)) == pytest.approx([0, 128], abs=0.1)
