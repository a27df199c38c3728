"""Decides how a set's label pictures encode classes, from the signs that each of them shows.

Evidence is never outvoted: if the labels fit two readings, the set is refused.
"""

import contextlib
import dataclasses
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from cosda_jax.class_files.rows import HIGHEST_VALUE
from cosda_jax.classes import IGNORE
from cosda_jax.data.bad_files import BadFileError
from cosda_jax.data.labels import advice, decode, masks
from cosda_jax.data.labels.storage import INVALID, Coding, PaletteEntry, Storage, StoredLabel
from cosda_jax.errors import CosdaError, some

_FEWEST = 32  # labels that are always examined
_FEWEST_OBJECTS = 5  # in the fullest label of ids; a few ids may as well be organs
_WHOLE_SHARE = 0.9  # of ids; an object may be cut in two by another

_Seen = dict[str, list[str]]  # the labels that show each sign


class Evidence(NamedTuple):
    """What one label suggests about its set's encoding. `decide` gathers these."""

    where: str
    signs: set[str]  # as in `Storage`
    used: tuple[int, ...] = ()  # if it shows the sign "number"
    entries: tuple[PaletteEntry, ...] = ()


def decide(findings: Iterable[Evidence], coding: Coding, name: str, ours: str) -> Storage:
    """Gather the evidence of labels until more could not change the result, and return it.

    `name` is the set's, for messages. `ours` is "prediction" or "pseudo-label" for such pictures,
    which hold class indices whatever the classes file says. A pseudo-label's 255 is no class.
    """
    seen, used, entries = _Seen(), set[int](), dict[PaletteEntry, PaletteEntry]()
    may_be_masks = ours != "pseudo-label" and masks.bright_class(coding) is not None
    for count, evidence in enumerate(findings, 1):
        if fault := decode.disagreement(entries.values(), evidence.entries):
            raise CosdaError(fault)
        for entry in evidence.entries:
            entries.setdefault(entry._replace(where=""), entry)
        for sign in evidence.signs:
            seen.setdefault(sign, []).append(evidence.where)
        used.update(evidence.used)
        is_open = (may_be_masks and "color" not in seen) or any(e.is_compact for e in entries)
        if count >= _FEWEST and not (is_open or _may_be_shifted(seen, used, coding)):
            break
    may_be_masks &= not (ours and seen.keys() & {"ones", "void"})
    channel = "alpha" if "alpha" in seen and "not alpha" not in seen else "red" * ("red" in seen)
    mask = masks.of_set(set(seen)) if may_be_masks else ""
    storage = Storage(frozenset(seen), channel, mask, tuple(entries.values()), frozenset(used))
    doubt = (may_be_masks and _doubt_on_255(seen, coding)) or _doubt_on_values(storage, coding)
    if doubt and not ours:
        raise CosdaError(f"The labels of {name} {doubt}")
    return storage._replace(description=_description(storage, coding))


def _may_be_shifted(seen: _Seen, used: set[int], coding: Coding) -> bool:
    """Tell whether the labels so far leave open which numbers the set uses, if any."""
    is_blank = used <= {0} and seen.keys().isdisjoint({"grey", "color"})
    are_indices = used and not coding.numbering and not coding.classes.values
    return bool(is_blank or (are_indices and (0 not in used or not _are_classes(used, coding))))


def _doubt_on_255(seen: _Seen, coding: Coding) -> str:
    """Explain that 255 may be void or the second class, or return ""."""
    bright, ones = seen.get("smeared") or seen.get("exact"), seen.get("void") or seen.get("ones")
    is_declared = IGNORE in coding.classes.class_of_value or (255,) * 3 in coding.classes.colors
    if is_declared or not (bright and ones):
        return ""
    # 1 beside 255 shows that 255 is void, and a few such labels may lack the second class.
    is_void = "smeared" not in seen and len(bright) < len(seen.get("void", ()))
    return "" if is_void else advice.for_255(coding, bright[0], ones[0])


def _doubt_on_values(storage: Storage, coding: Coding) -> str:
    """Explain why the labels' numbers may not be the classes' values, or return ""."""
    if storage.mask:
        return ""
    # An optimiser drops the unused entries of a palette, and may move black from index 0.
    compact = [entry for entry in storage.entries if entry.is_compact]
    are_short = 1 < len(compact) == len(storage.used) < len(coding.classes)
    is_moved = any(entry.number and not any(entry.color) for entry in compact)
    if (are_short or is_moved) and not coding.classes.colors:
        return f"have palettes that look renumbered, as in {compact[-1].where}. {advice.BY_COLORS}"
    return advice.for_set(storage.used, coding)


def _description(storage: Storage, coding: Coding) -> str:
    (classes, numbering, ignored), signs = coding, storage.signs
    void: list[object] = [*ignored]
    if storage.mask:
        off, on = classes.names if masks.bright_class(coding) else classes.names[::-1]
        text = f"masks: 0 is {off} and {'1 or ' * ('ones' in signs)}255 is {on}"
        if storage.mask == "smeared":
            text = f"smeared masks: below the threshold {masks.THRESHOLD} is {off}, else {on}"
    elif signs & {"number", "grey", "color"} == {"color"}:
        text = "the colours of the classes"
        void += ["black"] * ((0, 0, 0) not in classes.class_of_color)
    elif numbering:
        text = f"{numbering.name} label ids"
    else:
        stored, names = classes.class_of_value, classes.names
        spans = {first: f"{first}-{last}" for first, last, _ in classes.ranges}
        named = [f"{spans.get(v, v)} is {names[i]}" for v, i in stored.items() if i != IGNORE]
        kind = "values" if classes.values else "class indices"
        text = f"{kind}{' or colours' * ('color' in signs)}: {some(named, 3)}"
        void += [spans.get(v, v) for v in (*stored, IGNORE) if coding.table[v] == IGNORE]
    void += ["what is negative, NaN or declared as no data"] * ("blanks" in signs)
    text += f" (in the {storage.channel} channel)" if storage.channel else ""
    return f"{text}; void is {some([*dict.fromkeys(void)])}" if void else text


def examine(label: StoredLabel, coding: Coding) -> Evidence:
    """Find which channel of a label holds the classes, and how they are encoded there."""
    label = decode.undo_scaling(label, coding)
    evidence, alpha = _examine_channels(label, coding), label.alpha
    if alpha is not None and alpha.min() < alpha.max():
        is_even = not np.ptp(label.values, axis=(0, 1)).any()
        is_even |= label.palette is not None and not np.ptp(label.colors, axis=0).any()
        in_alpha = _examine_channels(decode.undo_scaling(label.with_values(alpha), coding), coding)
        # Paint on a transparent canvas, or a cut-out photo, can only be a mask in alpha.
        has_classes = evidence.signs - {"red"} and _are_classes(evidence.used, coding)
        has_reading = has_classes or evidence.signs & {"ones", "void"}
        is_mask = in_alpha.signs & {"exact", "smeared"} and (is_even or not has_reading)
        has_values = set(in_alpha.used) - {0, IGNORE} and _are_classes(in_alpha.used, coding)
        if is_mask or (is_even and has_values):
            return in_alpha._replace(signs=in_alpha.signs | {"alpha"})
        follows_alpha = ((np.atleast_3d(label.values).max(2) > 127) == (alpha > 127)).all()
        if not (is_even or follows_alpha):
            evidence.signs.add("not alpha")
    if label.blank is not None:
        evidence.signs.add("blanks")
    return evidence


def _examine_channels(label: StoredLabel, coding: Coding) -> Evidence:
    plain = _examine_values(label, coding)
    if "color" not in plain.signs and (red := label.red_channel()):
        in_red = _examine_values(red, coding)
        classes = coding.table[red.used[red.used > 0]]
        has_classes = ((classes != INVALID) & (classes != IGNORE)).any()
        # A palette of reds may only draw its indices. Nobody draws with near-black.
        if label.palette is not None and has_classes:
            has_classes = _are_classes(in_red.used, coding) and max({0, *red.used} - {IGNORE}) < 64
        if has_classes or (label.palette is None and in_red.signs & {"white", "exact", "smeared"}):
            return in_red._replace(signs=in_red.signs | {"red"})
    return plain


def _examine_values(label: StoredLabel, coding: Coding) -> Evidence:
    where, signs = label.where, set[str]()
    if masks.bright_class(coding) is not None and (levels := masks.grey_levels(label)):
        if label.used.tolist() == [1] and label.colors.min() == 255:
            return Evidence(where, signs)  # a wholly white picture of one bit holds no real 1
        if kind := masks.kind_of(levels, coding.ignored):
            signs.add(kind)
    if label.is_lossy or signs & {"white", "exact", "smeared", "faint"}:
        return Evidence(where, signs - {"dark"})
    if label.values.ndim == 3:
        with contextlib.suppress(BadFileError):
            decode.from_colors(label, coding)
            signs.add("color")
        return Evidence(where, signs)
    if (form := decode.readings_of(label, coding)[0]) != "number":
        return Evidence(where, {form} if form else signs)
    return Evidence(where, {*signs, form}, tuple(label.used.tolist()), decode.used_entries(label))


def _are_classes(values: Iterable[int], coding: Coding) -> bool:
    return INVALID not in coding.table[list(values)]


def as_ids(labels: Iterable[StoredLabel], coding: Coding, storage: Storage) -> Coding | None:
    """Return a coding that maps every id to the foreground, or None if these are no object ids.

    They are ids if every label counts from 1 without a gap, and nearly every number is one
    connected component.
    """
    classes, seen = coding.classes, storage.used - {0, *coding.ignored}
    is_declared = classes.values or classes.colors or coding.numbering or storage.mask
    if is_declared or len(classes) != 2 or classes.background != 0 or len(seen) < _FEWEST_OBJECTS:
        return None
    from scipy import ndimage  # slow to import, and seldom needed

    are_whole, most = [], 0
    for label in labels:
        ids = np.setdiff1d(label.used, (0, *coding.ignored))
        if label.is_lossy or label.values.ndim == 3 or ids.max(initial=0) != len(ids):
            return None
        most = max(most, len(ids))
        for number, window in enumerate(ndimage.find_objects(label.values, len(ids)), 1):
            if window and number not in coding.ignored:
                pieces = ndimage.label(label.values[window] == number, np.ones((3, 3)))[1]
                are_whole.append(pieces == 1)
    if most < _FEWEST_OBJECTS or np.mean(are_whole) < _WHOLE_SHARE:
        return None
    values, ranges = ((0, 0), (1, 1)), ((1, HIGHEST_VALUE, 1),)
    return coding._replace(classes=dataclasses.replace(classes, values=values, ranges=ranges))
