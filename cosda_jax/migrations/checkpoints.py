"""Migrates the descriptions and the training states of checkpoints."""

from collections.abc import Mapping
from typing import Any

FORMAT_VERSION = 4
HIGH_BYTE = (0.0, 65536.0)  # the contrast of format 1, which read 16 bits by their high byte
FIRST_BANDS = (1, 2, 3)  # the bands of formats 1 and 2, which did not follow colour tags
TAGGED_OR_FIRST = ("tagged red", "tagged green", "tagged blue")  # what format 3 meant by no bands

_NETWORKS = {
    "deeplabv2": {"backbone": "resnet", "head": "aspp"},
    "fcn8s": {"backbone": "vgg16", "head": "fcn"},
    "lite0": {"backbone": "lite0", "head": "aspp"},
}
_SINCE_FORMAT_1 = {
    "values": (),
    "more_colors": (),
    "contrast": HIGH_BYTE,
    "registers": 0,
    "position_grid": 37,
    "scale": 0.0,
}
_SINCE_FORMAT_2 = {"bands": FIRST_BANDS, "ranges": ()}
_SINCE_FORMAT_3 = {"normalization": (), "pixel_size": 0.0, "channels": 3, "encoder_bands": ()}


def description(stored: Mapping[str, Any]) -> dict[str, Any]:
    """Adds the fields that the description's format did not store."""
    added: dict[str, Any] = {}
    if stored["format_version"] == 1:
        added |= _SINCE_FORMAT_1 | _NETWORKS[stored["network"]]
    if stored["format_version"] <= 2:
        added |= _SINCE_FORMAT_2
    if stored["format_version"] <= 3:
        added |= _SINCE_FORMAT_3
    if stored["format_version"] == 3 and stored.get("bands") in ([], ()):
        stored = {**stored, "bands": TAGGED_OR_FIRST}
    return added | dict(stored)


def state(arrays: Mapping[str, Any], zero: Any) -> dict[str, Any]:
    """Adds the counters of skipped steps, which the first decoders were trained without."""
    return {"skipped_steps": zero, "skipped_in_a_row": zero, **arrays}
