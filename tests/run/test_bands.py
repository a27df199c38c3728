"""A network sees the bands that it was trained on, whichever release stored it."""

import dataclasses
import json
import shutil

import numpy as np
import pytest
import rasterio
import tifffile
from PIL import Image

import cosda_jax
from cosda_jax.class_files import read_classes
from cosda_jax.classes import CITYSCAPES
from cosda_jax.config import resolve, with_overrides
from cosda_jax.data.sets.dataset import read_example
from cosda_jax.inference.segmenter import Segmenter
from cosda_jax.models import networks
from cosda_jax.models.table import network_spec
from cosda_jax.run.inputs import open_inputs
from cosda_jax.settings import ModelSettings
from cosda_jax.weights import store
from tests.helpers import ROOT, noise, save_map, save_picture, train_arguments

FIXTURES = ROOT / "tests/fixtures"
STORED = noise(24, 32, 3)


class _Seen(Exception):
    pass


@pytest.fixture
def seen(cosda, monkeypatch):
    """The first image that a command hands to the network."""

    def stop(self, image, shape=()):
        raise _Seen(np.array(image))

    def run(action, *arguments):
        with pytest.raises(_Seen) as caught:
            cosda(action, *arguments) if isinstance(action, str) else action(*arguments)
        return caught.value.args[0]

    monkeypatch.setattr(Segmenter, "request", stop)
    return run


@pytest.fixture
def tagged(tmp_path):
    save_map(tmp_path / "set/images/a.tif", STORED, colors=["green", "red", "blue"])
    save_picture(tmp_path / "set/labels/a.png", noise(24, 32, high=2))
    return tmp_path / "set"


@pytest.mark.parametrize(
    ("version", "flags", "shown"),
    [
        (1, (), [0, 1, 2]),
        (2, (), [0, 1, 2]),
        (3, (), [2, 1, 0]),
        (3, ("--bands", "2,3,1"), [1, 2, 0]),
        (None, (), [1, 0, 2]),
    ],
)
def test_every_command_shows_a_network_its_bands(seen, tagged, tmp_path, version, flags, shown):
    run = FIXTURES / f"format{version or 3}/run"
    if not version:  # trained without --bands
        checkpoint = store.read_network(run)
        spec = dataclasses.replace(checkpoint.spec, bands=())
        store.save(run := tmp_path / "network", dataclasses.replace(checkpoint, spec=spec))
    for command in (
        ("predict", tagged / "images", "--out", tmp_path / "out"),
        ("pseudo-label", "--data", tagged, "--out", tmp_path / "pseudo"),
        ("evaluate", "--data", tagged),
    ):
        np.testing.assert_array_equal(
            seen(*command, "--checkpoint", run, *flags), STORED[..., shown]
        )


def test_a_pillow_image_gets_the_bands_and_an_array_is_as_it_is(seen):
    model = cosda_jax.load(FIXTURES / "format3/run")
    np.testing.assert_array_equal(seen(model.predict, Image.fromarray(STORED)), STORED[..., ::-1])
    np.testing.assert_array_equal(seen(model.predict, STORED), STORED)


def test_a_colour_network_refuses_radar_and_takes_an_arrays_alpha(
    cosda, seen, finished_run, tmp_path
):
    radar = save_map(tmp_path / "a.tif", np.float32(STORED[..., :2]) / 10 - 27)
    command = "predict", "--checkpoint", finished_run, radar, "--out", tmp_path / "out"
    cosda(*command).failed_with("has 2 bands", "--bands 2 or --bands 1,2")
    shown = seen(*command, "--bands=2")[..., 0]
    assert np.corrcoef(shown.ravel(), STORED[..., 1].ravel())[0, 1] > 0.999
    rgba = np.dstack([STORED, STORED[..., 0] | 255])
    np.testing.assert_array_equal(seen(cosda_jax.load(finished_run).predict, rgba), STORED)


def settings_for(version, data, streets, **more):
    config = cosda_jax.load_config(FIXTURES / f"format{version}/run/config.json")
    paths = dict.fromkeys(("data.source", "data.target"), str(data))
    paths["data.val"] = shutil.copytree(data, data.with_name("val"), dirs_exist_ok=True)
    save_map(paths["data.val"] / "images/a.tif", STORED[::-1], colors=["green", "red", "blue"])
    return resolve(with_overrides(config, paths | {"data.classes": streets / "classes.txt"} | more))


def test_a_run_follows_tags_unless_it_resumes_or_starts_from_other_bands(tagged, streets):
    for folder, more, shown in [
        (None, {}, [1, 0, 2]),
        (FIXTURES / "format2/run", {}, [0, 1, 2]),
        (None, {"init": FIXTURES / "format2/run"}, [0, 1, 2]),
        (None, {"init": FIXTURES / "format3/run"}, [2, 1, 0]),
        (None, {"init": FIXTURES / "format3/run", "data.bands": "2"}, [1, 1, 1]),
    ]:
        inputs = open_inputs(settings_for(2, tagged, streets, **more), folder)
        for dataset in (inputs.source, inputs.target):
            np.testing.assert_array_equal(read_example(dataset, 0).image, STORED[..., shown])
        np.testing.assert_array_equal(read_example(inputs.val, 0).image, STORED[::-1, :, shown])


def test_a_checkpoint_keeps_ranges_of_values(tmp_path):
    (tmp_path / "classes.csv").write_text("value,name\n0,background\n1-65535,cell")
    spec = store.read_network(FIXTURES / "format3/run").spec
    spec = dataclasses.replace(spec, classes=read_classes(tmp_path / "classes.csv"))
    described = json.loads(json.dumps(store.describe_spec(spec)))
    assert store.parse_spec(described, tmp_path).classes.ranges == ((1, 65535, 1),)


@pytest.mark.slow
def test_the_shared_map_is_predicted_on_its_grid(cosda, shared, tmp_path, monkeypatch):
    monkeypatch.chdir(shared / "exports/geo-predict")
    with open("case.json") as file:
        expected = json.load(file)["expected"]
    data = "--classes", "classes.txt", "--source", "source", "--target", "source"
    tiny = "--config", FIXTURES / "format2/run/config.json"
    cosda("train", *tiny, "--workdir", tmp_path / "run", *data).succeeded()
    out = "--out", tmp_path, "--format", "values"
    cosda("predict", "--checkpoint", tmp_path / "run", "tile.tif", *out).succeeded()
    with rasterio.open(tmp_path / "tile.tif") as file:
        assert set(np.unique(file.read())) <= set(expected.pop("values_among"))
        found = {"crs": str(file.crs), "transform": list(file.transform)[:6]}
        assert found | {"size": [file.width, file.height]} == expected


@pytest.mark.parametrize("backbone", ["resnet", "vgg16", "lite0", "dinov2"])
def test_a_first_kernel_is_repeated_for_more_channels_and_then_trains(backbone):
    spec = network_spec(ModelSettings(backbone=backbone, width=2, blocks=(1,) * 4), CITYSCAPES, ())
    wide = dataclasses.replace(spec, channels=7)
    declared = networks.arrays_of(networks.Network(spec))
    arrays = {n: noise(*x.shape) for n, x in declared.items() if x.shape[2:-1] == (3,)}
    ((name, kernel),) = networks.for_channels(wide, arrays).items()
    np.testing.assert_allclose(kernel * 7 / 3, arrays[name][:, :, [0, 1, 2, 0, 1, 2, 0]])
    narrow, widened = (set(networks.trained_part(own, declared, True, 2)) for own in (spec, wide))
    assert widened - narrow == {name}


@pytest.mark.slow
def test_five_bands_from_training_to_prediction(cosda, own_streets, finished_run, tmp_path):
    tags = ["red", "green", "blue", "undefined", "undefined"]  # for the colour baseline
    for path in list(own_streets.glob("*/images/*")):
        colors = np.uint16(Image.open(path))
        save_map(
            path.with_suffix(".tif"), np.dstack([9 * colors + 50, 3 * colors[..., :2]]), colors=tags
        )
        path.unlink()
    run, photo = tmp_path / "run", own_streets / "val/images/0000.tif"
    more = "--init", finished_run, "--baseline", finished_run, "--config.steps=2"
    cosda(*train_arguments(own_streets, run, *more)).succeeded()
    model, stored = cosda_jax.load(run), tifffile.imread(photo)
    assert model.logits(np.zeros((1, 8, 8, 5), np.float32)).shape[:3] == (1, 8, 8)

    predict = "predict", "--checkpoint", run, photo, "--out"
    cosda(*predict, tmp_path / "ids", "--format=train-ids").succeeded()
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "ids/0000.tif"), model.predict(stored))
    changed = np.dstack([stored[..., :4], stored[::-1, :, 4]])
    assert not np.array_equal(model.probabilities(changed), model.probabilities(stored))
    cosda(*predict, tmp_path / "overlay", "--format=overlay").succeeded()
    cosda(*predict, tmp_path / "three", "--bands=3,2,1").failed_with("takes 5 bands")
    with pytest.raises(cosda_jax.CosdaError, match="has 3 bands, but the bands red"):
        model.predict(STORED)
