"""Tells whether the default device computes faster in bfloat16, and chooses the type to use."""

import functools
import logging
from pathlib import Path

import jax

OLDEST_BFLOAT16_CARD = 8.0  # NVIDIA's compute capability of Ampere
_CPU_INFO = Path("/proc/cpuinfo")
_BFLOAT16_FLAGS = {"avx512_bf16", "amx_bf16"}

_log = logging.getLogger(__name__)


def has_fast_bfloat16() -> bool:
    """Return whether the default device is a CPU with bfloat16 units. Only Linux tells."""
    if jax.default_backend() != "cpu":
        return False
    try:
        return not _BFLOAT16_FLAGS.isdisjoint(_CPU_INFO.read_text().split())
    except OSError:
        return False


def compute_capability() -> float | None:
    """Return the compute capability of the default device, or None if it is no NVIDIA GPU."""
    device = jax.local_devices()[0]
    is_nvidia = "cuda" in device.client.platform_version.lower()
    return float(device.compute_capability) if is_nvidia else None


def usable_dtype(requested: str) -> str:
    """Return the type to compute in: `requested`, or float32 on a GPU without bfloat16 units.

    The first such replacement in a process is explained in a warning.
    """
    if requested != "bfloat16":
        return requested
    capability = compute_capability()
    if capability is None or capability >= OLDEST_BFLOAT16_CARD:
        return requested
    _warn_of_old_card(capability)
    return "float32"


@functools.cache
def _warn_of_old_card(capability: float) -> None:
    _log.warning(
        "This GPU has compute capability %.1f, and below %.1f bfloat16 gains nothing. Using "
        "float32.",
        *(capability, OLDEST_BFLOAT16_CARD),
    )
