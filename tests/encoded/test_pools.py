from types import SimpleNamespace

import numpy as np
import pytest

from cosda_jax.classes import IGNORE, Classes
from cosda_jax.data.bad_files import BadFiles
from cosda_jax.data.sets.opening import open_dataset
from cosda_jax.encoded.crops import Crops, cutmix
from cosda_jax.encoded.encoder import Encoder, tiles_per_batch
from cosda_jax.encoded.pools import Encoded, Pool, token_statistics
from cosda_jax.encoded.tiling import Tile, Tiling
from cosda_jax.models.networks import backbone_part
from cosda_jax.weights import store
from tests.helpers import noise, save_picture


def corner_pixels(pixels):
    return pixels[::14, ::14]


def pool_of(folder, capacity, seed=0, encode=corner_pixels, labels="unread", batch_size=1):
    dataset = open_dataset(str(folder), Classes(("a", "b")), labels=labels)
    tiling = Tiling(dataset, (28, 28), (28, 28), 1.0)
    encoder = SimpleNamespace(batch_size=batch_size, encode_all=lambda x: list(map(encode, x)))
    encoder.spec = SimpleNamespace(encoder_bands=())
    return Pool("it", tiling, capacity, (seed, 0), encoder, BadFiles(False), 2)


def test_a_pool_is_bounded_and_follows_the_seed_and_the_round(tmp_path):
    for index in range(40):
        save_picture(tmp_path / f"{index}.png", np.full((28, 28, 3), index, np.uint8))

    def held(pool, round_):
        return [int(tile.tokens[0, 0, 0]) for tile in pool.of_round(round_)]

    calls = []
    pool = pool_of(tmp_path, 8, encode=lambda x: calls.append(1) or corner_pixels(x))
    rounds = [held(pool, round_) for round_ in range(3)]
    assert [len(set(each)) for each in rounds] == [8, 8, 8]
    assert len({*rounds[0], *rounds[1], *rounds[2]}) == len(calls) == 12
    assert held(pool_of(tmp_path, 8), 2) == rounds[2] != held(pool_of(tmp_path, 8, seed=1), 2)
    assert sorted(held(pool_of(tmp_path, 100), 5)) == list(range(40))


def test_tiles_cover_a_large_image_and_mark_what_lies_beyond_it(tmp_path):
    pixels = noise(20, 84, 3)
    save_picture(tmp_path / "wide.png", pixels)
    tiles = pool_of(tmp_path, 8).of_round(0)
    np.testing.assert_array_equal(np.concatenate([t.pixels[:20] for t in tiles], 1), pixels)
    assert all((t.label[:20] == 0).all() and (t.label[20:] == IGNORE).all() for t in tiles)
    assert len(pool_of(tmp_path, 2).of_round(0)) == 2


def test_a_class_in_one_corner_of_one_image_gets_into_every_round(tmp_path):
    for index in range(60):
        label = np.zeros((28, 30 if index != 37 else 300), np.uint8)
        label[:3, -1:] = index == 37
        save_picture(tmp_path / f"images/{index}.png", noise(*label.shape, 3, seed=index))
        save_picture(tmp_path / f"labels/{index}.png", label)
    for seed in range(3):
        pool = pool_of(tmp_path, 4, seed, labels="required")
        for round_ in range(3):
            assert sum((tile.label == 1).sum() for tile in pool.of_round(round_)) == 3


def test_batches_across_images_keep_each_tile_with_its_tokens(tmp_path):
    for index in range(7):
        save_picture(tmp_path / f"{index}.png", noise(28, 28 * (1 + index % 3), 3, seed=index))
    tiles = pool_of(tmp_path, 99, batch_size=3).of_round(0)
    assert len(tiles) == 13
    for tile in tiles:
        np.testing.assert_array_equal(tile.tokens, corner_pixels(tile.pixels))


def test_a_gpus_batches_give_the_tokens_of_single_tiles(auto_run):
    network = store.read_network(auto_run)
    encoder = Encoder(network.spec, backbone_part(network.network_arrays), "float32")
    tiles = list(noise(5, 42, 70, 3))
    alone, encoder.batch_size = encoder.encode_all(tiles), 3
    np.testing.assert_allclose(encoder.encode_all(tiles), alone, 1e-3, 1e-4)
    assert tiles_per_batch((448, 448), "gpu") == 10


def test_token_statistics():
    tokens = noise(3, 4, 5, 6).astype(np.float16)
    mean, deviation = token_statistics([Encoded(each, None, None, None) for each in tokens])
    rows = tokens.reshape(-1, 6).astype(float)
    np.testing.assert_allclose([mean, deviation], [rows.mean(0), rows.std(0)], 1e-5)


def test_crops_keep_their_parts_aligned_and_seek_rare_classes():
    places = np.arange(100, dtype=np.uint8).reshape(10, 10, 1)
    pixels = places.repeat(14, 0).repeat(14, 1).repeat(3, 2)
    label = (pixels[..., 0] == 57).astype(np.uint8)
    crops, rng = (
        Crops([Encoded.of(places, Tile(pixels, label))], (42, 42)),
        np.random.default_rng(0),
    )

    def showing_it(draw):
        drawn = [draw(rng) for _ in range(300)]
        for tokens, seen, classes, _ in drawn:
            restored = seen[::14, ::14, :1] * np.sqrt(places.var() + 25) + places.mean()
            np.testing.assert_allclose(restored, tokens, atol=0.01)
            np.testing.assert_array_equal(classes[::14, ::14], tokens[..., 0] == 57)
        return np.mean([crop.label.any() for crop in drawn])

    # Three of ten starts reach that patch along each axis, and more where they are clipped.
    assert showing_it(crops.anywhere) == pytest.approx(0.3 * 0.4, abs=0.06)
    assert showing_it(crops.by_class) == pytest.approx(0.56, abs=0.08)
    assert 0.1 < showing_it(cutmix(crops.anywhere, crops.by_class)) < 0.5
