import shutil

import grain
import numpy as np
import pytest
from PIL import Image

from cosda_jax.config import load_config, resolve, with_overrides
from cosda_jax.data.feeding.sampling import shuffled_epochs
from cosda_jax.data.pictures.photos import read_photo
from cosda_jax.data.pictures.pixels import resize_frame
from cosda_jax.errors import CosdaError
from cosda_jax.run.inputs import make_batches, open_inputs
from tests.helpers import TINY, noise, save_picture


def batches_of(root, **overrides):
    paths = {f"data.{part}": f"folder:{root / part}" for part in ("source", "target")}
    overrides = {key.replace("__", "."): value for key, value in overrides.items()}
    settings = resolve(with_overrides(load_config("small"), TINY | paths | overrides))
    return make_batches(settings, open_inputs(settings))


def test_pixels_are_pillows(streets):
    batches = batches_of(streets)
    name = f"{batches.names_at(4)[0]}.png"
    image = Image.open(streets / "source/images" / name).resize((56, 36), Image.Resampling.BICUBIC)
    label = Image.open(streets / "source/labels" / name).resize((56, 36), Image.Resampling.NEAREST)
    np.testing.assert_array_equal(batches.at(4).source_images[0], image)
    np.testing.assert_array_equal(batches.at(4).source_labels[0], label)


@pytest.mark.parametrize(
    ("folder", "size"), [("gta5/images", (1280, 720)), ("cityscapes/leftImg8bit", (1024, 512))]
)
def test_a_large_frame_is_pillows_but_for_rounding(shared, folder, size):
    path = min((shared / "data/native" / folder).rglob("*.png"))
    image = read_photo(str(path)).image
    np.testing.assert_array_equal(image, Image.open(path))
    errors = resize_frame(image, size) - np.int16(image.resize(size, Image.Resampling.BICUBIC))
    assert np.mean(abs(errors) <= 1) >= 0.999 and abs(errors).max() <= 10
    assert abs(errors.mean()) < 0.01


@pytest.mark.parametrize("count", [1, 7, 300])
def test_an_epoch_is_in_the_order_of_stored_runs(count):
    seed = int(np.random.SeedSequence((5, 2)).generate_state(1)[0])
    order = [shuffled_epochs(count, 5)(2 * count + place)[0] for place in range(count)]
    assert order == list(grain.MapDataset.range(count).shuffle(seed))


def test_each_epoch_visits_every_image_in_a_new_order(streets):
    def epoch(batches, number):
        return [name for step in range(3) for name in batches.names_at(3 * number + step)[:2]]

    batches = batches_of(streets)
    first, second, reseeded = (
        epoch(batches, 0),
        epoch(batches, 1),
        epoch(batches_of(streets, seed=1), 0),
    )
    assert sorted(first) == sorted(second) == [f"{index:04d}" for index in range(6)]
    assert second != first != reseeded


def test_no_epoch_of_one_seed_repeats_in_another():
    def epochs(sampler, seed):
        draw = sampler(30, seed)
        return [tuple(draw(30 * epoch + place)[0] for place in range(30)) for epoch in range(4)]

    assert len({order for seed in range(4) for order in epochs(shuffled_epochs, seed)}) == 16


def test_a_batch_depends_on_the_step_alone_and_splits_among_processes(streets):
    options = {
        "augment__crop_size": "32,20",
        "augment__flip": True,
        "data__rare_class_temperature": 0.1,
    }
    whole = list(batches_of(streets, **options).over(range(9), workers=3))[7]
    parts = [batches_of(streets, **options).at(7, part, 2) for part in (0, 1)]
    for field in range(3):
        np.testing.assert_array_equal(whole[field], np.concatenate([part[field] for part in parts]))


def test_crops_and_flips_move_image_and_label_together(tmp_path):
    label = noise(36, 56, high=19)
    save_picture(
        tmp_path / "source/images/a.png", np.dstack([label, *np.indices(label.shape, np.uint8)])
    )
    save_picture(tmp_path / "source/labels/a.png", label)
    shutil.copytree(tmp_path / "source", tmp_path / "target")
    batch = batches_of(tmp_path, augment__crop_size="32,20", augment__flip=True, batch_size=16).at(
        0
    )
    np.testing.assert_array_equal(batch.source_images[..., 0], batch.source_labels)
    assert batch.source_labels.shape == (16, 20, 32)
    assert set(np.diff(np.int16(batch.source_images[:, 0, :2, 2])).ravel()) == {-1, 1}
    assert len(set(batch.source_images[:, 0, 0, 1])) > 4
    assert batch.pseudo_labels is None  # though the target folder has labels


def test_a_lone_width_keeps_the_shape(streets):
    batch = batches_of(streets, data__source_size=129, data__target_size=65).at(0)
    assert (batch.source_images.shape[1:3], batch.target_images.shape[1:3]) == ((81, 129), (33, 65))


def test_source_only_reads_no_target(streets):
    assert batches_of(streets, cosine__weight=0).at(0).target_images is None


def test_a_folders_void_value_spares_the_public_sets_class(tmp_path):
    for part in ("source", "val"):
        save_picture(tmp_path / part / "images/a.png", noise(2, 6, 3))
    save_picture(tmp_path / "source/labels/a.png", np.uint8([[19, 26]]))
    save_picture(tmp_path / "val/labels/a.png", np.uint8([[19, 1, 2]]))
    data = {"data__source": f"gta5:{tmp_path}/source", "data__val": f"folder:{tmp_path}/val"}
    batches = batches_of(
        tmp_path, **data, data__target="", cosine__weight=0, data__ignore_labels=19
    )
    assert set(batches.at(0).source_labels.ravel()) == {6, 13}


def test_a_lone_width_grows_until_wide_images_hold_the_crop(own_streets):
    for path in (own_streets / "target/images").iterdir():
        save_picture(path, noise(30, 100, 3))
    batches = batches_of(own_streets, data__target_size=65, augment__crop_size="33,33")
    assert batches.target.view.size == (113, 33)  # 33 x 100 / 30 = 110
    assert batches.at(0).target_images.shape == (2, 33, 33, 3)


@pytest.mark.parametrize(
    ("overrides", "complaint"),
    [
        ({"augment__crop_size": "32,40"}, "raise data.source_size"),
        ({"augment__crop_size": "50,20", "data__target_size": 49}, "raise data.target_size"),
        ({"teacher__mix_weight": 1, "data__target_size": "48,36"}, "Set augment.crop_size"),
        ({"adversarial__weight": 1, "augment__crop_size": "20,20"}, "The discriminator needs"),
    ],
)
def test_sizes_that_cannot_work_are_refused(streets, overrides, complaint):
    with pytest.raises(CosdaError, match=complaint):
        batches_of(streets, **overrides)


def test_rare_class_sampling_is_off_among_few_classes(streets):
    def names(**options):
        batches = batches_of(streets, **options)
        return [batches.names_at(step) for step in range(6)]

    count = 19  # as in Cityscapes
    rare = {"data__rare_class_temperature": 0.1}
    assert names(**rare, data__rare_class_min_classes=count + 1) == names()
    assert names(**rare, data__rare_class_min_classes=count) == names(**rare) != names()
