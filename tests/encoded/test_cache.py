"""The cache of tokens: what it spares, what it must not confuse, and its bounds."""

import dataclasses
import shutil

import numpy as np
import pytest

from cosda_jax.encoded import cache, encoder
from cosda_jax.encoded.cache import Cache
from cosda_jax.encoded.encoder import Encoder
from cosda_jax.models.networks import backbone_part
from cosda_jax.weights import store
from tests.helpers import assert_same_state, auto_arguments, noise


@pytest.fixture
def passes(monkeypatch):
    """Lists each pass through an encoder."""
    calls, compiled = [], encoder.jit_encode

    def counted(*key):
        return lambda *arguments: calls.append(key) or compiled(*key)(*arguments)

    monkeypatch.setattr(encoder, "jit_encode", counted)
    return calls


def test_resuming_and_the_review_encode_nothing_twice(
    cosda, streets, encoder_file, auto_run, tmp_path, passes
):
    run = shutil.copytree(auto_run, tmp_path / "run")
    for folder in (run, run / "control"):
        shutil.rmtree(store.step_folders(folder)[-1])
    assert "Round 2" in cosda(*auto_arguments(streets, encoder_file, run)).succeeded().err
    cosda("review", "--workdir", run, "--ask", "check", "--out", tmp_path / "q.csv").succeeded()
    assert not passes
    assert_same_state(run, auto_run)


def test_other_pixels_weights_or_specs_get_their_own_tokens(auto_run, tmp_path, passes):
    network, shared = store.read_network(auto_run), Cache(tmp_path)
    spec, arrays, tile = network.spec, backbone_part(network.network_arrays), noise(42, 70, 3)
    doubled = {name: 2 * array for name, array in arrays.items()}

    def tokens_of(spec, arrays=arrays, tile=tile, cache=shared):
        return Encoder(spec, arrays, "float32", cache).encode_all([tile])[0]

    tokens, thin = tokens_of(spec), dataclasses.replace(spec, head="thin")
    assert np.array_equal(tokens_of(thin, cache=Cache(tmp_path)), tokens) and len(passes) == 1
    others = tokens_of(spec, tile=tile[::-1]), tokens_of(spec, doubled)
    assert not any(np.array_equal(own, tokens) for own in others)
    tokens_of(dataclasses.replace(spec, bands=(3, 2, 1)))
    assert len(passes) == 4


def test_it_stays_in_bounds_and_keeps_what_is_in_use(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "MOST_BYTES", 35_000)
    (tmp_path / "mine.npy").write_bytes(bytes(50_000))

    def found(keys):
        own = Cache(tmp_path)
        for key in keys:
            own.get_or_make(key, lambda: noise(10_000))
        return "".join(key for key in "abcdef" if Cache(tmp_path).get(key) is not None)

    assert [found(keys) for keys in ("abcd", "abcd", "aef")] == ["abc", "abc", "aef"]
    assert len(list(tmp_path.iterdir())) == 4 and (tmp_path / "mine.npy").exists()
    Cache(tmp_path / "full", shutil.disk_usage(tmp_path).total).put("a", noise(9))
    assert not list((tmp_path / "full").iterdir())


def test_a_damaged_or_deleted_file_is_made_again(tmp_path):
    (own := Cache(tmp_path / "cache")).put("a", array := noise(1000))
    (path,) = (tmp_path / "cache").iterdir()
    whole = path.read_bytes()
    for damaged in (b"", whole[:500], whole[:500] + bytes(20) + whole[520:]):
        path.write_bytes(damaged)
        assert own.get("a") is None
    shutil.rmtree(path.parent)
    own.get_or_make("a", lambda: array)
    np.testing.assert_array_equal(own.get("a"), array)
