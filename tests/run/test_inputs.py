"""A run's sizes do not hang on one file, and its images cannot be swapped unnoticed."""

import shutil

import numpy as np
import pytest
from PIL import Image

from cosda_jax.class_files import read_classes
from cosda_jax.config import load_config, resolve, with_overrides
from cosda_jax.data.sets.dataset import read_example
from cosda_jax.demo import scenes
from cosda_jax.errors import CosdaError
from cosda_jax.run.inputs import open_inputs
from cosda_jax.run.sizes import choose_views, tile_views
from tests.helpers import auto_arguments, noise, save_picture, train_arguments


@pytest.fixture
def mixed(own_streets):
    """A target whose images all differ in size, with a thumbnail first."""
    for index, side in enumerate([30, 400, 410, 420, 430]):
        save_picture(own_streets / f"target/images/{index:04d}.png", noise(side, side, 3))
    data = {f"data.{part}": own_streets / part for part in ("source", "target")}
    return data | {"data.classes": own_streets / "classes.txt"}


@pytest.mark.parametrize(("config", "views"), [("vit", choose_views), ("auto", tile_views)])
def test_the_median_image_sets_the_scale(mixed, config, views):
    settings = resolve(with_overrides(load_config(config), mixed))
    assert open_inputs(settings, None, views).target_view.shape == (410, 410)


@pytest.mark.parametrize("recipe", ["train", "auto"])
@pytest.mark.parametrize("part", ["source", "target"])
def test_replaced_images_are_refused(
    cosda, streets, own_streets, finished_run, auto_run, encoder_file, tmp_path, recipe, part
):
    run = shutil.copytree(auto_run if recipe == "auto" else finished_run, tmp_path / "run")
    config = run / "config.json"
    config.write_text(config.read_text().replace(str(streets), str(own_streets)))
    arguments = train_arguments(own_streets, run)
    arguments = auto_arguments(own_streets, encoder_file, run) if recipe == "auto" else arguments
    first, *others = sorted(own_streets.glob(f"{part}/images/*"))
    if (recipe, part) == ("train", "target"):  # saving again, and mending one file, are fine
        save_picture(first, noise(40, 64, 3))
        for path in others:
            Image.open(path).save(path, compress_level=1)
        cosda(*arguments).succeeded()
    scenes.write_scenes(
        own_streets / part,
        1 + len(others),
        (64, 40),
        dusk=part == "target",
        seed=9,
        labels=part == "source",
    )
    cosda(*arguments).failed_with(part, "not those that this run began with")


def opened(streets, config="small", **data):
    parts = {part: streets / part for part in ("source", "target", "val")}
    parts |= {"classes": streets / "classes.txt"} | data
    given = {f"data.{key}": value for key, value in parts.items()}
    return open_inputs(resolve(with_overrides(load_config(config), given)))


def test_labels_that_now_read_differently_are_refused(cosda, streets, own_streets, run):
    config = run / "config.json"
    config.write_text(config.read_text().replace(str(streets), str(own_streets)))
    for path in own_streets.glob("source/labels/*"):
        save_picture(path, (np.array(Image.open(path)) + 1) % 7)
    cosda("train", "--workdir", run).failed_with("labels of the source are not", f"--init {run}")


def test_one_folder_with_splits_gives_train_and_val(streets, tmp_path):
    for split, part in {"train": "source", "val": "val"}.items():
        shutil.copytree(streets / part, tmp_path / split)
    inputs = opened(streets, source=tmp_path, target=tmp_path, val=tmp_path)
    assert (len(inputs.source), len(inputs.target), len(inputs.val)) == (6, 6, 3)


@pytest.mark.parametrize(
    ("name", "options"),
    [("0001.png", {"compress_level": 1}), ("0001.tif", {}), ("0001.jpg", {"quality": 60})],
)
def test_a_source_image_that_was_saved_again_is_no_validation(own_streets, name, options):
    (own_streets / "val/images/0001.png").unlink()
    copy = Image.open(own_streets / "source/images/0004.png")
    save_picture(own_streets / "val/images" / name, copy, **options)
    with pytest.raises(CosdaError, match=r"1 images of --source .* 0004 as 0001\."):
        opened(own_streets)


def test_images_that_only_look_alike_are_no_copies(own_streets):
    """Blank tiles, two dark fields, and the next frame of a fixed camera."""
    frame = np.array(Image.open(own_streets / "source/images/0002.png"))
    frame[20:26, 30:34] = 255
    for seed, part in enumerate(("source", "val")):
        save_picture(own_streets / part / "images/0000.png", np.zeros((40, 64, 3), np.uint8))
        save_picture(own_streets / part / "images/0001.png", noise(40, 64, 3, high=6, seed=seed))
    save_picture(own_streets / "val/images/0002.png", frame)
    assert len(opened(own_streets).val) == 3


def test_the_shared_copies_are_all_found(shared):
    with pytest.raises(CosdaError, match="3 images of --source"):
        opened(shared / "misreads/val-copies-saved-again")


def test_a_labelled_target_is_read_by_the_targets_classes(streets, tmp_path):
    names = read_classes(streets / "classes.txt").names
    (tmp_path / "theirs.txt").write_text("\n".join(names[::-1]))
    truth = noise(40, 64, high=7)
    save_picture(tmp_path / "few/images/a.png", noise(40, 64, 3))
    save_picture(tmp_path / "few/labels/a.png", 6 - truth)
    few = {"labelled_target": tmp_path / "few", "val_classes": tmp_path / "theirs.txt"}
    label = read_example(opened(streets, val="", **few).labelled_target, 0).label
    np.testing.assert_array_equal(label, truth)
