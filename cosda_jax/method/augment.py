"""Random changes of appearance, on batches [N, H, W, channels] from 0 to 255."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_LUMA = (0.299, 0.587, 0.114)
_BLUR_REACH = 3


def jitter_colors(key: Array, images: Array, strength: float) -> Array:
    """Changes each image's gamma, brightness, contrast, saturation and colour cast at random."""
    if not strength:
        return images
    channels = images.shape[-1]
    shape = len(images), 1, 1, 4 + channels
    draws = strength * jax.random.uniform(key, shape, minval=-1, maxval=1)
    gamma, brightness, contrast, saturation, cast = jnp.split(draws, [1, 2, 3, 4], axis=-1)
    images = 255 * (images / 255) ** jnp.exp(2 * gamma)
    images = images * (1 + brightness) * (1 + cast / 4)
    grey = (images * jnp.array(_LUMA if channels == 3 else 1 / channels)).sum(-1, keepdims=True)
    level = grey.mean((1, 2), keepdims=True)
    images = grey + (images - grey) * (1 + saturation)
    return jnp.clip(level + (images - level) * (1 + contrast), 0, 255)


def jitter_standardized(key: Array, pixels: Array, strength: float) -> Array:
    """Jitters the colours of pixels with mean 0 and deviation 1, where a gamma has no meaning."""
    draws = strength * jax.random.uniform(key, (len(pixels), 1, 1, 9), minval=-1, maxval=1)
    saturation, contrast, brightness, gains, cast = jnp.split(draws, [1, 2, 3, 6], axis=-1)
    grey = (pixels[..., :1] + pixels[..., 1:2] + pixels[..., 2:]) / 3
    pixels = grey + (pixels - grey) * (1 + 2 * saturation)
    return pixels * jnp.exp(1.5 * contrast + gains / 2) + 2 * brightness + cast


def jitter_bands(key: Array, bands: Array, strength: float) -> Array:
    """Changes each band's gain a little, as another sensor or atmosphere would."""
    draws = jax.random.uniform(key, (len(bands), 1, 1, bands.shape[-1]), minval=-1, maxval=1)
    return bands * jnp.exp(strength / 4 * draws)


def blur(key: Array, images: Array, share: float) -> Array:
    """Applies a Gaussian blur of random width to `share` of the images, as in DACS."""
    if not share:
        return images
    choice, width = jax.random.uniform(key, (2, len(images), 1, 1, 1))
    offsets = range(-_BLUR_REACH, _BLUR_REACH + 1)
    taps = [jnp.exp(-0.5 * (offset / (0.15 + width)) ** 2) for offset in offsets]
    blurred = jnp.pad(images, [(0, 0), *[(_BLUR_REACH,) * 2] * 2, (0, 0)], "reflect")
    for axis in (1, 2):
        views = (
            lax.slice_in_dim(blurred, i, i + images.shape[axis], axis=axis)
            for i in range(len(taps))
        )
        blurred = functools.reduce(jnp.add, map(jnp.multiply, taps, views)) / sum(taps)
    return jnp.where(choice < share, blurred, images)


def fourier_transfer(source: Array, target: Array, beta: float) -> Array:
    """FDA: give the source the target's amplitudes at the lowest frequencies.

    So few frequencies change that small matrix products beat two FFTs. Amplitudes are per pixel,
    so the two sizes may differ.
    """
    reach = int(beta * min(*source.shape[1:3], *target.shape[1:3]))

    def waves(images: Array) -> list[np.ndarray]:
        frequencies = np.arange(-reach, reach + 1)[:, None]
        return [np.exp(2j * np.pi * frequencies * np.arange(n) / n) for n in images.shape[1:3]]

    def spectrum(images: Array) -> Array:
        rows, columns = (wave.conj() / wave.shape[1] for wave in waves(images))
        return jnp.einsum("nhwc,uh,vw->nuvc", images, rows, columns, precision=exact)

    exact = lax.Precision.HIGHEST
    own = spectrum(source)
    change = jnp.abs(spectrum(target)) * jnp.exp(1j * jnp.angle(own)) - own
    shift = jnp.einsum("nuvc,uh,vw->nhwc", change, *waves(source), precision=exact)
    return jnp.clip(source + shift.real, 0, 255)
