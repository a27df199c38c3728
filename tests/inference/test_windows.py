"""Full resolution: crops in training, and windows in prediction."""

import itertools
import threading

import jax
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from cosda_jax.classes import Classes
from cosda_jax.data.feeding import batches as batches_module
from cosda_jax.inference import windows
from cosda_jax.inference.blending import Band, Blend
from cosda_jax.inference.deciding import Prediction, Wanted, decide
from cosda_jax.inference.segmenter import Segmenter
from cosda_jax.models.spec import NetworkSpec
from tests.data.feeding.test_batches import batches_of
from tests.helpers import noise, random_arrays, save_picture
from tests.run.test_runs import compilations

HEIGHT, WIDTH = 24, 40


def segmenter_at(scale, mirror=False):
    classes = Classes(tuple("abcde"))
    spec = NetworkSpec(
        "resnet", "aspp", "caffe", classes, (WIDTH, HEIGHT), (1,) * 4, 2, scale=scale
    )
    return Segmenter(spec, random_arrays(spec), mirror=mirror)


def plain_loop(segmenter, pixels, shape):
    def softmax(window):
        return np.array(jax.nn.softmax(segmenter.logits(window[None])[0]))

    height, width, _ = pixels.shape
    room = (0, max(HEIGHT - height, 0)), (0, max(WIDTH - width, 0)), (0, 0)
    pixels = np.pad(pixels, room, "symmetric")
    total = np.zeros((*pixels.shape[:2], 5))
    tent = np.outer(*([min(i + 1, n - i) for i in range(n)] for n in (HEIGHT, WIDTH)))
    for top, left in itertools.product(
        windows.starts(height, HEIGHT), windows.starts(width, WIDTH)
    ):
        place = np.s_[top : top + HEIGHT, left : left + WIDTH]
        answer = softmax(pixels[place])
        if segmenter.mirror:
            answer += softmax(pixels[place][:, ::-1])[:, ::-1]
        total[place] += tent[..., None] * answer
    mean = torch.tensor(total / total.sum(-1, keepdims=True))[:height, :width].permute(2, 0, 1)
    return torch.nn.functional.interpolate(mean[None], shape, mode="bilinear")[0].numpy()


@pytest.mark.parametrize(("scale", "mirror"), [(1, False), (0.6, True), (1.7, False)])
def test_windows_equal_a_plain_loop_and_compile_once(scale, mirror):
    def requests(*sizes):
        return [(size, segmenter.request(Image.fromarray(noise(*size, 3)))) for size in sizes]

    segmenter = segmenter_at(scale, mirror)
    list(segmenter.predict_all(requests((60, 70), (1, 1), (5, 6)), confidence=True))
    mixed = requests((150, 91), (10, 13), (HEIGHT, WIDTH), (9, 100), (1, 1))
    with compilations() as seen:
        answers = list(segmenter.predict_all(mixed, confidence=True))
    assert not seen
    for (size, request), (tag, prediction) in zip(mixed, answers, strict=True):
        expected = plain_loop(segmenter, request.pixels, size)
        assert tag == size
        np.testing.assert_allclose(prediction.confidence, expected.max(0), atol=1e-5)
        assert (prediction.classes != expected.argmax(0)).mean() < 1e-3  # ties in rounding


def blended(band, answers, size, shape):
    blend, prediction = Blend(band, Wanted(size, shape, True)), Prediction.blank(shape, True)
    for index in range(len(answers)):
        prediction.paste(blend.add(answers, index))
    return prediction


def test_one_band_blends_images_of_many_tiles_in_turn():
    band, rng = Band(3, (70, 300), jax.devices()[0]), np.random.default_rng(0)
    tent = np.outer(*([min(i + 1, n - i) for i in range(n)] for n in band.window))
    for size, shape in [
        ((71, 301), (300, 500)),
        ((170, 1100), (170, 1100)),
        ((141, 2048), (150, 2049)),
        ((200, 2000), (33, 700)),
        ((5, 7), (130, 1030)),
        ((70, 1500), (1, 1)),
    ]:
        corners = list(itertools.product(*map(windows.starts, size, band.window)))
        answers = rng.random((len(corners), 3, *band.window), np.float32)
        total = np.zeros((4, *np.maximum(size, band.window)))  # the last plane sums the weights
        for (top, left), answer in zip(corners, answers, strict=True):
            total[:, top : top + 70, left : left + 300] += tent * [*answer, np.ones(band.window)]
        mean = torch.tensor(total[:3] / total[3])[None, :, : size[0], : size[1]]
        expected = torch.nn.functional.interpolate(mean, shape, mode="bilinear")[0].numpy()
        prediction = blended(band, jax.device_put(answers), size, shape)
        np.testing.assert_allclose(prediction.confidence, expected.max(0), atol=1e-5)
        assert (prediction.classes != expected.argmax(0)).mean() < 1e-4
    assert band.sums.size < 1.1 * 3 * 70 * 2048  # one row of windows


@pytest.mark.parametrize("are_logits", [False, True])
@pytest.mark.parametrize(
    ("old", "new"),
    [((5, 7), (33, 50)), ((1, 9), (4, 3)), ((3, 1025), (3, 1025)), ((9, 1500), (140, 1100))],
)
def test_a_batch_is_resized_and_decided_as_in_torch(old, new, are_logits):
    planes = np.random.default_rng(0).random((2, 3, *old), np.float32)
    resized = torch.nn.functional.interpolate(
        torch.tensor(planes), new, mode="bilinear", align_corners=are_logits
    )
    tiles = decide(jax.device_put(planes), Wanted(() if are_logits else old, new, True))
    for image, expected in enumerate((resized.softmax(1) if are_logits else resized).numpy()):
        prediction = Prediction.blank(new, True)
        prediction.paste(tile._replace(image=image) for tile in tiles)
        np.testing.assert_allclose(prediction.confidence, expected.max(0), atol=2e-4)
        assert (prediction.classes != expected.argmax(0)).mean() < 1e-3


@given(st.integers(1, 3000), st.integers(16, 400))
def test_windows_cover_the_image_and_overlap_by_a_third(length, window):
    starts = windows.starts(length, window)
    assert (starts[0], starts[-1]) == (0, max(length - window, 0))
    assert all(0 < step <= 2 * window / 3 + 1 for step in np.diff(starts))


@given(st.integers(1, 3000), st.integers(16, 600))
def test_a_small_overlap_takes_the_fewest_windows_that_have_it(length, window):
    starts, step = windows.starts(length, window, 48), max(window - 48, 2 * window / 3)
    assert starts[-1] == max(length - window, 0) > (len(starts) - 2) * step
    assert all(own <= np.ceil(step) for own in np.diff(starts))


def test_windows_that_disagree_leave_no_seam():
    answers = np.ones((20, 1, 60, 60), np.float32)
    answers[::2] = 0
    whole = blended(Band(1, (60, 60), jax.devices()[0]), answers, (200, 170), (200, 170)).confidence
    assert np.ptp(whole) == 1
    assert max(np.abs(np.diff(whole, axis=axis)).max() for axis in (0, 1)) < 0.06


def test_a_mirror_makes_resized_predictions_symmetric():
    segmenter, image = segmenter_at(0, mirror=True), noise(HEIGHT, WIDTH, 3)
    left, right = (segmenter.predict(Image.fromarray(x)) for x in (image, image[:, ::-1]))
    assert len(np.unique(left)) > 1 and (left != right[:, ::-1]).mean() < 0.01


def write_tiles(root, sizes):
    """Each image holds its label, its rows and its columns."""
    for part, (index, size) in itertools.product(("source", "target"), enumerate(sizes)):
        label = noise(*size, high=19, seed=index)
        image = np.dstack([label, *np.indices(size, np.uint8)])
        save_picture(root / f"{part}/images/{index}.png", image)
        save_picture(root / f"{part}/labels/{index}.png", label)


CROPS = {"augment__crop_size": "32,20", "data__source_scale": 1, "data__target_scale": 1}


def test_crops_of_mixed_sizes_keep_their_pixels(tmp_path):
    write_tiles(tmp_path, [(200, 150), (12, 90), (20, 32)])
    batch = batches_of(tmp_path, **CROPS, batch_size=12, augment__flip=True).at(0)
    assert batch.source_labels.shape == (12, 20, 32)
    np.testing.assert_array_equal(batch.source_images[..., 0], batch.source_labels)
    assert set(np.abs(np.diff(np.int16(batch.source_images[..., 2]))).ravel()) == {1}


def test_scales_and_margins(tmp_path):
    write_tiles(tmp_path, [(100, 200)])
    scales = {"data__source_scale": 0.5, "augment__scale": 0.2, "batch_size": 24}
    taught = {"teacher__mix_weight": 1, "teacher__margins": "10,25,0,40"}
    batch = batches_of(tmp_path, **CROPS | scales | taught).at(0)
    steps = np.ptp(batch.source_images[..., 2], axis=(1, 2)) / 31
    assert 2 / 1.25 < steps.min() < 1.9 and 2.1 < steps.max() < 2 / 0.75
    _, rows, columns = np.moveaxis(batch.target_images, -1, 0)
    expected = (rows >= 10) & (rows < 75) & (columns < 120)
    assert 0.2 < expected.mean() < 0.6 and (batch.inside_margins != expected).mean() < 0.01


def test_an_enlarged_target_softens_the_source_but_not_its_labels(tmp_path):
    write_tiles(tmp_path, [(100, 200)])
    sharp, soft = (
        batches_of(tmp_path, **CROPS | {"data__target_scale": scale, "batch_size": 8}).at(0)
        for scale in (1, 3)
    )
    np.testing.assert_array_equal(soft.source_labels, sharp.source_labels)
    # Noise is smoothed away, and the ramps of rows and columns stay in their place.
    assert soft.source_images[..., 0].std() < 0.5 * sharp.source_images[..., 0].std()
    assert np.abs(np.int16(soft.source_images) - sharp.source_images)[..., 1:].mean() < 0.5


def test_a_crop_finds_a_tiny_rare_class_in_a_large_tile(tmp_path):
    write_tiles(tmp_path, [(900, 900)])
    label = np.zeros((900, 900), np.uint8)
    label[601:631, 301:331] = 1
    save_picture(tmp_path / "source/labels/0.png", label)
    rare = {"data__rare_class_temperature": 0.01, "batch_size": 8}
    assert batches_of(tmp_path, **CROPS | rare).at(0).source_labels.any((1, 2)).all()


@pytest.mark.parametrize(("budget", "most_reads"), [(2**31, 20), (1, 24)])
def test_a_tile_is_not_decoded_for_every_crop(tmp_path, monkeypatch, budget, most_reads):
    write_tiles(tmp_path, [(160, 160)] * 20)
    reads, lock, read = [], threading.Lock(), batches_module.read_example

    def counted(dataset, index):
        with lock:
            reads.append(index)
        return read(dataset, index)

    monkeypatch.setattr(batches_module, "read_example", counted)
    monkeypatch.setattr(batches_module, "BUDGET", budget)
    batches = batches_of(tmp_path, **CROPS, cosine__weight=0)
    assert len(list(batches.over(range(100), workers=3))) == 100
    assert len(set(reads)) == 20 and len(reads) <= most_reads
    assert len(batches.source._read.cache) == (20 if budget > 1 else 8)
