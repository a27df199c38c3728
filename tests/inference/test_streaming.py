"""Keeping the device busy: shared batches, work in the background, and bfloat16."""

import json
import threading

import jax
import numpy as np
import pytest
from PIL import Image

from cosda_jax.errors import CosdaError
from cosda_jax.inference import background, batching, deciding, segmenter
from cosda_jax.outputs import containers
from tests.helpers import noise
from tests.inference.test_windows import HEIGHT, WIDTH, segmenter_at


def requests_for(network, sizes):
    photos = [Image.fromarray(noise(*size, 3, seed=seed)) for seed, size in enumerate(sizes)]
    return list(enumerate(map(network.request, photos)))


@pytest.fixture
def passes(monkeypatch):
    """The length of each batch that the network gets, and the types that it multiplies."""
    seen, jit_network, in_order = [], segmenter.jit_network, batching.passes

    def noting(*options):
        def run(arrays, images):
            program = jit_network(*options)
            seen.append((len(images), "bf16" in program.lower(arrays, images).as_text()))
            return program(arrays, images)

        return run

    monkeypatch.setattr(segmenter, "jit_network", noting)
    monkeypatch.setattr(batching, "passes", lambda *given: in_order(*given[:2], False))  # as a GPU
    return seen


@pytest.mark.parametrize(("scale", "inputs"), [(0, 6), (1, 8)])
def test_files_share_batches_and_get_their_own_answers(passes, scale, inputs):
    network = segmenter_at(scale)
    requests = requests_for(network, [(9, 9), (HEIGHT, WIDTH), (HEIGHT, 90), *[(20, 30)] * 3])
    together = dict(network.predict_all(requests, confidence=True))
    assert [length for length, _ in passes] == [4, 4] and list(together) == list(range(6))
    passes.clear()
    for request in requests:
        ((tag, alone),) = network.predict_all([request], confidence=True)
        np.testing.assert_allclose(together[tag].confidence, alone.confidence, atol=1e-5)
        assert (together[tag].classes != alone.classes).mean() < 1e-2  # ties in rounding
    assert len(passes) == 6 and inputs <= sum(length for length, _ in passes) <= inputs + 1


def test_like_images_are_decided_in_one_call(monkeypatch):
    network, lengths = segmenter_at(1.7), []
    requests = requests_for(network, [(9, 12)] * 4)
    alone = [answer for own in requests for answer in network.predict_all([own], confidence=True)]

    def noting(planes, wanted):
        lengths.append(len(planes))
        return deciding.decide(planes, wanted)

    monkeypatch.setattr(segmenter, "decide", noting)
    for tag, prediction in network.predict_all(requests, confidence=True):
        np.testing.assert_allclose(prediction.confidence, alone[tag][1].confidence, atol=1e-5)
    assert lengths == [4]


def test_the_next_batch_runs_before_an_answer_is_awaited(passes):
    network = segmenter_at(1)
    answers = network.predict_all(requests_for(network, [(9, 9)] * 16))
    assert [len(passes) for _ in answers] == [2] * 4 + [3] * 4 + [4] * 8


@pytest.mark.parametrize("scale", [0, 1])
def test_only_class_ids_come_back(monkeypatch, scale):
    paste, fetched = deciding.Prediction.paste, []

    def noting(self, arriving):
        fetched.extend(part for tile in arriving for part in tile.maps if part.size)
        paste(self, arriving)

    monkeypatch.setattr(deciding.Prediction, "paste", noting)
    segmenter_at(scale).predict(Image.fromarray(noise(HEIGHT, WIDTH, 3)))
    assert [(isinstance(x, jax.Array), x.dtype, len(x)) for x in fetched] == [(True, np.uint8, 1)]


@pytest.mark.parametrize(
    ("count", "devices", "lengths"),
    [(2, 1, [1, 1]), (3, 1, [8]), (9, 1, [8, 8]), (3, 2, [2, 2]), (17, 2, [16, 16])],
)
def test_a_batch_is_full_or_has_one_input_for_each_device(count, devices, lengths):
    groups, padded = zip(*batching.batches(range(count), lambda _: 1, 8, devices), strict=True)
    assert list(padded) == lengths
    assert [item for group in groups for item in group] == list(range(count))


def test_a_cpu_runs_two_batches_at_once_and_answers_in_order():
    both_started = threading.Barrier(2, timeout=60)

    def network(batch):
        if batch:  # the first compiles alone
            both_started.wait()
        return jax.device_put(-batch)

    assert list(batching.passes(network, range(7), True)) == [(n, -n) for n in range(7)]


def test_huge_photos_do_not_pile_up_for_a_batch():
    groups = batching.batches(range(6), lambda _: 2**25, 32, 1)
    assert max(len(group) for group, _ in groups) <= 2


def test_images_before_a_bad_one_are_still_answered():
    network, answered = segmenter_at(1), []

    def requests():
        yield from requests_for(network, [(9, 9)] * 6)
        raise CosdaError("bad")

    with pytest.raises(CosdaError, match="bad"):
        answered.extend(tag for tag, _ in network.predict_all(requests()))
    assert answered == list(range(6))


def test_background_work_is_bounded_and_its_errors_arrive():
    started = []

    def slow(index):
        started.append(index)
        return index

    with background.BackgroundSum() as sums:
        for index in range(5):
            sums.add(slow, index, pixels=2**25)
            assert started[:index] == list(range(index))  # each fills the queue
    assert sums.total == 10
    with pytest.raises(ZeroDivisionError), background.BackgroundSum() as sums:
        sums.add(divmod, 1, 0, pixels=1)


def test_files_are_written_beside_the_network(cosda, finished_run, streets, tmp_path, monkeypatch):
    write, threads = containers.Png.add, []

    def noting(*arguments):
        threads.append(threading.current_thread())
        write(*arguments)

    monkeypatch.setattr(containers.Png, "add", noting)
    cosda("predict", "--checkpoint", finished_run, streets / "target/images", "--out", tmp_path)
    assert len(threads) == len(list(tmp_path.glob("*.png"))) == 5
    assert threading.main_thread() not in threads


@pytest.mark.parametrize("command", ["evaluate", "predict", "pseudo-label"])
def test_bfloat16_is_used_if_asked_for(cosda, auto_run, streets, tmp_path, passes, command):
    def result(name, is_halved, *more):
        out = tmp_path / name
        own = {
            "evaluate": ("--data", streets / "val", "--json", out),
            "predict": (streets / "val/images", "--format=train-ids", "--out", out),
            "pseudo-label": ("--data", streets / "target", "--out", out),
        }
        passes.clear()
        cosda(command, "--checkpoint", auto_run, *own[command], *more).succeeded()
        assert {own for _, own in passes} == {is_halved}
        if out.is_file():
            return json.loads(out.read_text())["pixel_accuracy"]
        return np.stack([Image.open(path) for path in sorted(out.glob("*.png"))])

    exact, halved = result("exact", False), result("halved", True, "--dtype=bfloat16")
    assert abs(exact - halved) < 2 if command == "evaluate" else (exact != halved).mean() < 0.1


def test_stored_predictions_have_no_dtype(cosda, streets):
    data = "--data", streets / "val", "--predictions", streets / "val/labels"
    cosda("evaluate", *data, "--dtype=bfloat16").failed_with("--dtype needs a network")


@pytest.mark.parametrize(("count", "lengths"), [(1, [1]), (2, [2]), (3, [2, 2])])
def test_a_lone_input_is_not_padded_to_a_pair(count, lengths):
    assert [length for _, length in batching.batches(range(count), lambda _: 0, 2, 1)] == lengths
