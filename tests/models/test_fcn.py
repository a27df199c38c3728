import jax
import numpy as np

from cosda_jax.models import networks
from cosda_jax.models.layers import drop_channels
from cosda_jax.models.spec import Mode, NetworkSpec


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
