import json

import jax
import numpy as np
import pytest

from cosda_jax.classes import CITYSCAPES
from cosda_jax.config import load_config, resolve, with_overrides
from cosda_jax.errors import CosdaError
from cosda_jax.models import networks
from cosda_jax.models.layers import drop_channels
from cosda_jax.models.spec import Mode, NetworkSpec
from cosda_jax.run.start import network_spec, starting_network
from cosda_jax.weights import store
from tests.helpers import random_arrays, train_arguments

CAFFE_FACTORS = (0.01, 0.0001)


def feature_sizes(mode):
    spec = NetworkSpec("vgg16", "fcn", "caffe", width=1)

    def features(arrays, images):
        return networks.forward(spec, arrays, images, mode)[0].features

    images = jax.ShapeDtypeStruct((1, 512, 1024, 3), np.uint8)
    maps = jax.eval_shape(features, networks.arrays_of(networks.Network(spec)), images)
    return {layer: x.shape[1:3] for layer, x in maps.items()}


def test_feature_maps_with_and_without_their_padding():
    assert feature_sizes(Mode()) == {"fc7": (17, 33), "pool4": (45, 77), "pool3": (89, 153)}
    cropped = feature_sizes(Mode(crop_features=True))
    assert cropped == {"fc7": (17, 33), "pool4": (32, 64), "pool3": (64, 128)}


def test_dropout_drops_whole_channels_and_keeps_the_mean():
    mode = Mode(dropout=0.5, dropout_key=jax.random.key(0))
    sixth, seventh = (drop_channels(np.ones((2, 3, 3, 2000)), mode, layer) for layer in (6, 7))
    assert (sixth == sixth[:, :1, :1]).all()
    assert set(np.unique(sixth)) == {0, 2}
    assert abs(sixth.mean() - 1) < 0.05
    assert (sixth != seventh).any()
    assert (sixth[0] != sixth[1]).any()


def factors_from(folder, style, *, is_trained, **model):
    """The pool factors of a run that starts from a checkpoint which holds Caffe's."""
    spec = NetworkSpec("vgg16", "fcn", style, width=1)
    store.save(
        folder, store.Checkpoint.of_network(spec, random_arrays(spec), trained_head=is_trained)
    )
    overrides = {f"model.{key}": value for key, value in model.items()}
    overrides |= {"init": folder, "model.width": 1}
    settings = resolve(with_overrides(load_config("gta5_fcn"), overrides))
    spec, _ = starting_network(settings, network_spec(settings, CITYSCAPES, (64, 64)), folder)
    return spec.pool4_scale, spec.pool3_scale


@pytest.mark.parametrize(
    ("style", "options", "expected"),
    [
        ("caffe", {"is_trained": False}, CAFFE_FACTORS),
        ("torchvision", {"is_trained": False}, (0.25, 0.125)),
        ("torchvision", {"is_trained": False, "pool3_scale": 2}, (0.25, 2)),
        ("torchvision", {"is_trained": True}, CAFFE_FACTORS),
    ],
)
def test_a_new_head_takes_its_pool_factors_from_the_style(tmp_path, style, options, expected):
    assert factors_from(tmp_path / "init", style, **options) == expected


def test_a_trained_head_cannot_change_its_pool_factors(tmp_path):
    with pytest.raises(CosdaError, match=r"--config\.model\.pool3_scale=0\.0001"):
        factors_from(tmp_path / "init", "torchvision", is_trained=True, pool3_scale=2)


def test_a_run_that_recorded_pool_factors_resumes_by_its_command(cosda, streets, run):
    config = json.loads((run / "config.json").read_text())
    config["model"] |= {"pool4_scale": 0.01, "pool3_scale": 0.0001}  # as every 0.1.0 run has
    (run / "config.json").write_text(json.dumps(config))
    record = json.loads((run / "run.json").read_text())
    del record["configs"]  # which that release did not record
    (run / "run.json").write_text(json.dumps(record))
    assert "Resuming" in cosda(*train_arguments(streets, run)).succeeded().err
    assert json.loads((run / "config.json").read_text())["model"] == config["model"]
