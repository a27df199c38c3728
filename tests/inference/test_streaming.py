"""Keeping the device busy: shared batches, work in the background, and bfloat16."""

import json
import threading

import jax
import numpy as np
import pytest
from PIL import Image

from cosda_jax.errors import CosdaError
from cosda_jax.inference import background, batching, fetching, segmenter
from cosda_jax.outputs import containers
from tests.helpers import noise
from tests.inference.test_windows import HEIGHT, WIDTH, segmenter_at


def requests_for(network, sizes):
    photos = [Image.fromarray(noise(*size, 3, seed=seed)) for seed, size in enumerate(sizes)]
    return list(enumerate(map(network.request, photos)))


@pytest.fixture
def passes(monkeypatch):
    """The length of each batch that the network gets, and the types that it multiplies."""
    seen = []

    def noting(jit):
        def make(*options):
            def run(arrays, images):
                program = jit(*options)
                seen.append((len(images), "bf16" in program.lower(arrays, images).as_text()))
                return program(arrays, images)

            return run

        return make

    for name in ("jit_scores", "jit_probabilities"):
        monkeypatch.setattr(segmenter, name, noting(getattr(segmenter, name)))
    monkeypatch.setattr(batching, "in_halves", lambda network, images: network(images))  # as a GPU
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


def test_the_next_batch_runs_before_an_answer_is_awaited(passes):
    network = segmenter_at(1)
    answers = network.predict_all(requests_for(network, [(9, 9)] * 16))
    assert [len(passes) for _ in answers] == [2] * 4 + [3] * 4 + [4] * 8


@pytest.mark.parametrize("scale", [0, 1])
def test_only_class_ids_come_back(monkeypatch, scale):
    paste, fetched = fetching.Prediction.paste, []

    def noting(self, arriving):
        fetched.extend(part for tile in arriving for part in tile.maps if part.size)
        paste(self, arriving)

    monkeypatch.setattr(fetching.Prediction, "paste", noting)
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


@pytest.mark.parametrize(("count", "lengths"), [(1, [1]), (3, [3]), (4, [2, 2])])
def test_a_cpu_runs_both_halves_of_an_even_batch_at_once(count, lengths):
    seen, all_started = [], threading.Barrier(len(lengths), timeout=60)

    def network(images):
        seen.append(len(images))
        all_started.wait()
        return -images

    answers = batching.in_halves(network, jax.device_put(np.arange(count)))
    assert answers.tolist() == [-n for n in range(count)] and seen == lengths


@pytest.mark.parametrize(
    ("size", "platform", "count"),
    [((193, 193), "cpu", 2), ((1025, 513), "cpu", 1), ((1025, 513), "gpu", 3)],
)
def test_only_a_cpu_rounds_its_batch_down_to_pairs(size, platform, count):
    assert batching.inputs_per_device(size, platform) == count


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
