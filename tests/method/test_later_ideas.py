"""The ideas beyond the paper, each on its own."""

from collections import Counter

import jax
import numpy as np
import pytest

from cosda_jax.data.feeding.sampling import rare_classes_first
from cosda_jax.method import augment, self_training
from cosda_jax.method.segmentation import balanced_cross_entropy, dice_loss
from cosda_jax.models import networks
from cosda_jax.models.spec import Mode, NetworkSpec
from tests.helpers import noise, random_arrays


def test_online_labels_are_weighted_by_the_confident_share():
    logits = np.log([[[[0.9, 0.1], [0.4, 0.6], [0.2, 0.8], [0.5, 0.45]]]])
    lesson = self_training.label_online(None, logits, confidence=0.7)
    assert lesson.labels.tolist() == [[[0, 1, 1, 0]]]
    assert lesson.weights.tolist() == [[[0.5]]]


def test_mixing_pastes_half_of_the_present_classes_whole():
    labels = np.uint8([1, 4, 6, 255])[noise(8, 6, 6, high=4)]
    source, plain = noise(8, 6, 6, 3), noise(8, 6, 6, 3, seed=1)
    target = self_training.LabelledImages(plain, np.zeros_like(labels), np.full((8, 1, 1), 0.25))
    mixed = jax.device_get(self_training.mix_classes(jax.random.key(0), source, labels, target, 7))
    choices = [tuple(np.setdiff1d(image, 0)) for image in mixed.labels]
    assert set(choices) <= {(1, 4), (1, 6), (4, 6)}
    assert len(set(choices)) > 1
    pasted = np.array([np.isin(*pair) for pair in zip(labels, choices, strict=True)])
    np.testing.assert_array_equal(mixed.labels, labels * pasted)
    np.testing.assert_array_equal(mixed.images, np.where(pasted[..., None], source, plain))
    np.testing.assert_array_equal(mixed.weights, np.where(pasted, 1, 0.25))


def test_fourier_transfer_equals_the_swap_of_fft_amplitudes():
    source, target = (
        np.float32(noise(2, 30, 41, 3)),
        np.float32(noise(2, 30, 41, 3, high=99, seed=1)),
    )
    spectra = [np.fft.fftshift(np.fft.fft2(x, axes=(1, 2)), (1, 2)) for x in (source, target)]
    amplitude = np.abs(spectra[0])
    amplitude[:, 12:19, 17:24] = np.abs(spectra[1])[:, 12:19, 17:24]
    swapped = np.fft.ifftshift(amplitude * np.exp(1j * np.angle(spectra[0])), (1, 2))
    expected = np.fft.ifft2(swapped, axes=(1, 2)).real.clip(0, 255)
    np.testing.assert_allclose(augment.fourier_transfer(source, target, 0.1), expected, atol=0.01)


def test_color_jitter_is_per_image_bounded_and_fades_with_strength():
    images, key = np.float32(noise(1, 8, 8, 3)).repeat(2, 0), jax.random.key(0)
    np.testing.assert_allclose(augment.jitter_colors(key, images, 1e-6), images, atol=1e-2)
    jittered = augment.jitter_colors(key, images, 0.8)
    assert 0 <= jittered.min() <= jittered.max() <= 255
    assert np.abs(jittered[0] - jittered[1]).mean() > 1


def test_blur_is_a_gaussian_on_its_share_of_the_images():
    images = np.zeros((400, 9, 9, 3), np.float32)
    images[:, 4, 4] = 1
    spots = np.array(augment.blur(jax.random.key(0), images, 0.3))[..., 0]
    assert (spots[:, 4, 4] < 1).mean() == pytest.approx(0.3, abs=0.07)
    np.testing.assert_allclose(spots.sum((1, 2)), 1, atol=0.01)
    widest = spots[spots[:, 4, 4].argmin()]
    assert widest[4, 5] / widest[4, 4] == pytest.approx(np.exp(-0.5 / 1.15**2), rel=0.03)


def test_dice_by_hand():
    logits = np.log([[[[0.8, 0.1, 0.1], [0.5, 0.25, 0.25], [0.2, 0.6, 0.2], [0.1, 0.8, 0.1]]]])
    # The void pixel and the absent class count for nothing.
    dice = [2 * (0.8 + 0.5) / (1.5 + 2), 2 * 0.6 / (0.95 + 1)]
    assert dice_loss(logits, np.uint8([[[0, 0, 1, 255]]])) == pytest.approx(1 - np.mean(dice))
    assert dice_loss(logits, np.full((1, 1, 4), 255, np.uint8)) == 0


def test_balanced_cross_entropy_by_hand():
    labels = np.repeat(np.uint8([0, 255, 1]), [1800, 1000, 200]).reshape(2, 30, 50)
    logits = np.broadcast_to(np.log([0.9, 0.01, 0.09]), (*labels.shape, 3))
    # The classes count 1800 / 2000 and 200 / 400; void and the absent class count for nothing.
    expected = -(0.9 * np.log(0.9) + 0.5 * np.log(0.01)) / 1.4
    assert balanced_cross_entropy(logits, labels) == pytest.approx(expected, 1e-5)
    assert balanced_cross_entropy(logits, np.full_like(labels, 255)) == 0


def test_rare_class_sampling_follows_its_formula():
    shares = np.array([[1.0, 0, 0], [1, 0, 0], [1, 0, 0], [0.6, 0.4, 0]])
    draws = Counter(map(rare_classes_first(shares, temperature=0.5, seed=0), range(2000)))
    assert {index for index, wanted in draws if wanted == 1} == {3}
    assert {wanted for _, wanted in draws} == {0, 1}
    odds = np.exp((1 - np.array([0.9, 0.1])) / 0.5)
    assert draws[3, 1] / 2000 == pytest.approx(odds[1] / odds.sum(), abs=0.03)


LITE = NetworkSpec("lite0", "aspp", "tensorflow")
LITE_STAGES_1_AND_2 = tuple(
    f"backbone.{part}." for part in ("conv_stem", "bn0", "blocks.0", "blocks.1", "blocks.2")
)


@pytest.mark.parametrize(
    ("spec", "frozen"),
    [
        (LITE, LITE_STAGES_1_AND_2),
        (NetworkSpec("vgg16", "fcn", "caffe"), ("backbone.stages.0.", "backbone.stages.1.")),
    ],
)
def test_two_fixed_weight_stages(spec, frozen):
    declared = networks.arrays_of(networks.Network(spec))
    every, trained = (set(networks.trained_part(spec, declared, True, n)) for n in (0, 2))
    assert every - trained == {name for name in every if name.startswith(frozen)} != set()


def test_only_the_early_statistics_of_the_light_backbone_move():
    arrays, mode = random_arrays(LITE), Mode(batch_statistics_stages=2)
    _, after = jax.jit(lambda a: networks.forward(LITE, a, noise(1, 33, 33, 3), mode))(arrays)
    moved = {name for name in arrays if (after[name] != arrays[name]).any()}
    assert moved == {n for n in arrays if n.startswith(LITE_STAGES_1_AND_2) and "running" in n}
