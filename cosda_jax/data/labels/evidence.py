"""Examines one label picture for evidence of how its set encodes classes."""

import contextlib
from typing import NamedTuple

import numpy as np

from cosda_jax.classes import IGNORE
from cosda_jax.data.bad_files import BadFileError
from cosda_jax.data.labels import masks, palettes
from cosda_jax.data.labels.decode import from_colors
from cosda_jax.data.labels.lookup import INVALID, value_table
from cosda_jax.data.labels.readings import readings_of, undo_scaling
from cosda_jax.data.labels.storage import Channel, Coding, Encoding, PaletteEntry
from cosda_jax.data.labels.stored import StoredLabel, red_channel


class Evidence(NamedTuple):
    """What one label suggests about its set's encoding. `census` tallies these."""

    form: Encoding
    channel: Channel = None
    kind: masks.MaskKind = None
    used: tuple[int, ...] = ()  # if its form is "number"
    entries: tuple[PaletteEntry, ...] = ()
    rules_out_alpha: bool = False
    has_blanks: bool = False
    is_inverted: bool = False  # a mask whose palette has white at index 0


def examine(label: StoredLabel, coding: Coding) -> Evidence:
    """Find which channel of a label holds the classes, and how they are encoded there."""
    label = undo_scaling(label, coding)
    evidence = _examine_channels(label, coding)
    alpha = label.alpha
    if alpha is not None and alpha.min() < alpha.max():
        is_even = not np.ptp(label.values, axis=(0, 1)).any()
        is_even |= label.palette is not None and not np.ptp(label.colors, axis=0).any()
        in_alpha = _examine_channels(undo_scaling(label.with_values(alpha), coding), coding)
        # Paint on a transparent canvas, or a cut-out photo, can only be a mask in alpha.
        has_reading = (evidence.form is not None and _is_valid(evidence, coding)) or evidence.kind
        if in_alpha.kind in ("exact", "smeared") and (is_even or not has_reading):
            return in_alpha._replace(channel="alpha")
        if is_even and _is_valid(in_alpha, coding) and set(in_alpha.used) - {0, IGNORE}:
            return in_alpha._replace(channel="alpha")
        follows_alpha = ((np.atleast_3d(label.values).max(2) > 127) == (alpha > 127)).all()
        evidence = evidence._replace(rules_out_alpha=not (is_even or follows_alpha))
    return evidence._replace(has_blanks=label.blank is not None)


def _examine_channels(label: StoredLabel, coding: Coding) -> Evidence:
    plain = _examine_values(label, coding)
    if plain.form != "color" and (red := red_channel(label)):
        in_red = _examine_values(red, coding)
        classes = value_table(coding)[red.used[red.used > 0]]
        has_classes = ((classes != INVALID) & (classes != IGNORE)).any()
        # A palette of reds may only draw its indices. Nobody draws with near-black.
        if label.palette is not None:
            has_classes &= _is_valid(in_red, coding) and red.used[red.used < IGNORE].max() < 64
        if has_classes or (label.palette is None and in_red.kind in ("white", "exact", "smeared")):
            return in_red._replace(channel="red")
    return plain


def _examine_values(label: StoredLabel, coding: Coding) -> Evidence:
    kind, is_inverted = None, False
    if masks.bright_class(coding) is not None and (levels := masks.grey_levels(label)):
        kind = masks.kind_of(levels, coding.ignored)
        is_inverted = kind == "exact" and label.used.tolist() == [0, 1] and label.colors[0].any()
        if kind in ("white", "exact", "smeared", "faint"):
            return Evidence(None, kind=kind, is_inverted=bool(is_inverted))
    if label.is_lossy:
        return Evidence(None)
    if label.values.ndim == 3:
        with contextlib.suppress(BadFileError):
            from_colors(label, coding)
            return Evidence("color")
        return Evidence(None)
    form = readings_of(label, coding)[0]
    if form != "number":
        return Evidence(form, kind=kind if form is None else None)
    entries = tuple(palettes.used_entries(label))
    return Evidence(form, None, kind, tuple(label.used.tolist()), entries)


def _is_valid(evidence: Evidence, coding: Coding) -> bool:
    return INVALID not in value_table(coding)[list(evidence.used)]
