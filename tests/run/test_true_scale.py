"""Where files declare a pixel size, an object is seen at one size in all of them."""

import dataclasses
import json

import nibabel
import numpy as np
import pytest
import rasterio
from PIL import Image
from scipy import ndimage

import cosda_jax
from cosda_jax.config import load_config, resolve, with_overrides
from cosda_jax.data.pictures.photos import photo_from_memory, read_photo
from cosda_jax.data.pictures.scaling import seen_size
from cosda_jax.encoded.tiling import Tiling
from cosda_jax.errors import CosdaError
from cosda_jax.inference.segmenter import Segmenter
from cosda_jax.run.inputs import make_batches, open_inputs
from cosda_jax.run.sizes import choose_views, tile_views
from tests.helpers import auto_arguments, noise, save_map, save_picture


def town(folder, metres, steps):
    """Writes a map for each pixel size, of so many metres a side, with houses of 8 m."""
    for index, (across, down) in enumerate(np.broadcast_to(own, 2) for own in steps):
        rows, columns = (
            (np.arange(0, metres, step) % 32 - 12) // 8 == 0 for step in (down, across)
        )
        label, grid = (
            np.uint8(np.outer(rows, columns)),
            rasterio.Affine(across, 0, 5e5, 0, -down, 4e6),
        )
        pixels = np.dstack([60 + 140 * label] * 3) + noise(*label.shape, 3, high=9, seed=index)
        save_map(folder / f"images/{index}.tif", pixels, transform=grid)
        save_picture(folder / f"labels/{index}.png", label)
    (folder.parent / "classes.txt").write_text("background\nhouse\n")


def opened(root, config, earlier=None, **data):
    data = {part: root / part for part in ("source", "target")} | data
    given = {f"data.{key}": own for key, own in (data | {"classes": root / "classes.txt"}).items()}
    settings = resolve(with_overrides(load_config(config), given))
    views = tile_views if config == "auto" else choose_views
    return settings, open_inputs(settings, None, views, earlier)


def house_size(pixels):
    """The median height and width of the houses that a crop's edge does not cut."""
    houses = ndimage.label(np.asarray(pixels)[..., 0] > 134)[0]
    cut = {*houses[[0, -1]].flat, *houses[:, [0, -1]].flat}
    boxes = [box for n, box in enumerate(ndimage.find_objects(houses), 1) if n not in cut]
    return np.median([[side.stop - side.start for side in box] for box in boxes], axis=0)


@pytest.mark.parametrize("config", ["auto", "default"])
@pytest.mark.parametrize(
    ("source", "target", "given"),
    [
        ((64, [0.5]), (512, [0.5]), {}),
        ((512, [0.5]), (128, [1, 1, 0.5, 2]), {}),
        ((128, [(0.5, 1)]), (128, [(1, 0.25)]), {}),
        ((128, [0.5]), (128, [1]), {"target_scale": 1.5}),
    ],
)
def test_houses_are_trained_on_at_one_size(tmp_path, config, source, target, given):
    town(tmp_path / "source", *source), town(tmp_path / "target", *target)
    settings, inputs = opened(tmp_path, config, **given)
    if config == "auto":
        sets = (
            Tiling(inputs.source, *inputs.source_view),
            Tiling(inputs.target, *inputs.target_view),
        )
        seen = [own.tiles(n, 1, [0])[0].pixels for own in sets for n in range(len(own.dataset))]
    else:
        still = dataclasses.replace(settings.augment, scale=0, crop_size=(256, 256))
        batches = make_batches(dataclasses.replace(settings, augment=still), inputs)
        seen = [x for own in (batches.source, batches.target) for x in own.stacked(range(4))[0]]
    spec = inputs.new_spec(settings)
    expected = 8 / spec.pixel_size * spec.scale
    np.testing.assert_allclose([house_size(pixels) for pixels in seen], expected, atol=1.1)
    assert expected == 12 if given else expected > 12


def test_set_scales_overrule_the_files_and_absurd_sizes_are_refused(tmp_path):
    town(tmp_path / "source", 64, [0.5])
    save_map(tmp_path / "target/a.tif", noise(99, 99, 3), step=30)
    with pytest.raises(CosdaError, match=r"0\.5 m and 30 m.*data\.source_scale"):
        opened(tmp_path, "auto")
    inputs = opened(tmp_path, "auto", source_scale=1, target_scale=1)[1]
    assert inputs.source_view[2:] == inputs.target_view[2:] == (1, 1, 0)


def test_validation_images_that_are_far_coarser_are_refused_before_training(tmp_path):
    town(tmp_path / "source", 64, [0.5]), town(tmp_path / "target", 64, [0.5])
    town(tmp_path / "val", 160, [2, 10]), town(tmp_path / "coarse", 160, [10])
    with pytest.raises(CosdaError, match=r"1\.tif has pixels of 10 m, .* network's 0\.5 m"):
        opened(tmp_path, "auto", val=tmp_path / "val")
    inputs = opened(tmp_path, "auto", val=tmp_path / "val", skip_bad_files=True)[1]
    assert len(inputs.bad_files) == 1
    with pytest.raises(CosdaError, match="No image of"):
        opened(tmp_path, "default", val=tmp_path / "coarse", skip_bad_files=True)


def test_a_run_without_a_source_keeps_the_size_of_objects(tmp_path):
    town(tmp_path / "source", 64, [0.5]), town(tmp_path / "target", 64, [0.5])
    settings, inputs = opened(tmp_path, "auto")
    town(tmp_path / "next", 256, [0.25])
    later = opened(tmp_path, "auto", inputs.new_spec(settings), source="", target=tmp_path / "next")
    assert later[1].target_view.scale == inputs.target_view.scale / 2


def test_the_reported_chips_and_tile_get_one_scale(shared):
    for config in ("auto", "default"):
        inputs = opened(shared / "misreads/chips-and-tiles-of-one-pixel-size", config)[1]
        assert inputs.source_view.scale == inputs.target_view.scale > 1


def test_voxels_and_degrees_become_square(tmp_path):
    volume = nibabel.Nifti1Image(noise(40, 60, 1), np.diag([1.5, 1, 1, 1]))
    volume.to_filename(tmp_path / "v.nii")
    assert seen_size(read_photo(str(tmp_path / "v.nii")).image, 2, 0.001) == (120, 120)
    path = save_map(tmp_path / "a.tif", noise(50, 100, 3), (10, 60), 1e-5, "EPSG:4326")
    assert seen_size(read_photo(str(path)).image, 1, 0.5) == (112, 111)  # 55.8 m by 55.7 m


def test_a_pillow_image_has_its_files_pixel_size_until_it_is_edited(tmp_path):
    with Image.open(save_map(tmp_path / "a.tif", noise(20, 30, 3), step=2)) as image:
        assert seen_size(photo_from_memory(image, ()).image, 1, 1) == (60, 40)
        assert seen_size(photo_from_memory(image.resize((15, 10)), ()).image, 1, 1) == (15, 10)


def test_a_run_remembers_its_pixel_size(cosda, encoder_file, tmp_path, monkeypatch):
    town(tmp_path / "source", 32, [0.5] * 2), town(tmp_path / "target", 32, [1] * 2)
    town(tmp_path / "new", 32, [0.25])
    free = "--config.data.source_scale=0", "--config.data.target_scale=0.875"
    short = "--config.steps=2", "--config.auto.rounds=0", "--config.auto.look=none"
    run = tmp_path / "run"
    command = auto_arguments(tmp_path, encoder_file, run, *free, *short, parts=("source", "target"))
    cosda(*command).succeeded(), cosda(*command).succeeded()
    assert json.loads((run / "run.json").read_text())["data"]["pixel sizes"] == [[0.5] * 2, [1] * 2]

    seen, request = [], Segmenter.request

    def spy(*arguments):
        seen.append((own := request(*arguments)).pixels.shape[:2])
        return own

    monkeypatch.setattr(Segmenter, "request", spy)
    image, predict = tmp_path / "new/images/0.tif", ("predict", "--checkpoint", run, "--out")
    cosda(*predict, tmp_path / "out", image, "--format=values").succeeded()
    cosda("evaluate", "--checkpoint", run, "--data", tmp_path / "new").succeeded()
    assert cosda_jax.load(run).predict(image).shape == (128, 128)
    with rasterio.open(image) as before, rasterio.open(tmp_path / "out/0.tif") as after:
        assert (after.shape, after.transform) == (before.shape, before.transform)
    plain = save_picture(tmp_path / "a.png", Image.open(image).resize((32, 32)))
    cosda(*predict, tmp_path / "plain", plain).succeeded()
    cosda(*predict, tmp_path / "given", plain, "--pixel-size=200,100cm").succeeded()
    assert seen == [(28, 28)] * 4 + [(28, 56)]
    cosda(*predict, tmp_path / "no", plain, "--pixel-size=1mm").failed_with("1 mm", "'s 1 m")
