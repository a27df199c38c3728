"""A run's sizes do not hang on one file, and its images cannot be swapped unnoticed."""

import shutil

import pytest
from PIL import Image

from cosda_jax.config import load_config, resolve, with_overrides
from cosda_jax.demo import scenes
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
