"""Decides how a set's label pictures encode classes, from what each of them shows.

Evidence is never outvoted: if the labels fit two readings, the set is refused.
"""

import contextlib
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from cosda_jax.classes import IGNORE
from cosda_jax.data.bad_files import BadFileError
from cosda_jax.data.labels import advice, masks
from cosda_jax.data.labels.decode import (
    disagreement,
    from_colors,
    readings_of,
    undo_scaling,
    used_entries,
)
from cosda_jax.data.labels.storage import (
    INVALID,
    Channel,
    Coding,
    Encoding,
    Mask,
    PaletteEntry,
    Storage,
    value_table,
)
from cosda_jax.data.labels.stored import StoredLabel, red_channel
from cosda_jax.errors import CosdaError, some

_FEWEST = 32  # labels that are always examined


class Evidence(NamedTuple):
    """What one label suggests about its set's encoding. `decide` gathers these."""

    form: Encoding
    channel: Channel = None
    kind: masks.MaskKind = None
    used: tuple[int, ...] = ()  # if its form is "number"
    entries: tuple[PaletteEntry, ...] = ()
    rules_out_alpha: bool = False
    has_blanks: bool = False
    where: str = ""


def decide(
    findings: Iterable[Evidence], coding: Coding, name: str, *, masks_allowed: bool, are_ours: bool
) -> Storage:
    """Gather the evidence of labels until more could not change the result, and return it.

    `are_ours` marks predictions and pseudo-labels, which hold class indices whatever the classes
    file says. `name` is the set's, for messages.
    """
    census = _Census(coding, masks_allowed and masks.bright_class(coding) is not None)
    for count, evidence in enumerate(findings, 1):
        census.add(evidence)
        if count >= _FEWEST and census.is_settled():
            break
    if are_ours and census.kinds.keys() & {"ones", "void"}:
        census.may_be_masks = False
    if not are_ours and (doubt := census.doubt()):
        raise CosdaError(f"The labels of {name} {doubt}")
    return census.storage()


class _Census:
    def __init__(self, coding: Coding, may_be_masks: bool) -> None:
        self.coding, self.may_be_masks = coding, may_be_masks
        self.forms, self.channels = set[Encoding](), set[Channel]()
        self.kinds: dict[masks.MaskKind, list[str]] = {}  # the labels of each
        self.used: set[int] = set()
        self.entries: dict[tuple, PaletteEntry] = {}
        self.rules_out_alpha = self.has_blanks = False

    def add(self, evidence: Evidence) -> None:
        if fault := disagreement(self.entries.values(), list(evidence.entries)):
            raise CosdaError(fault)
        for entry in evidence.entries:
            self.entries.setdefault((entry.number, entry.color, entry.is_compact), entry)
        self.forms.update([evidence.form] if evidence.form else [])
        self.channels.add(evidence.channel)
        self.kinds.setdefault(evidence.kind, []).append(evidence.where)
        self.used.update(evidence.used)
        self.rules_out_alpha |= evidence.rules_out_alpha
        self.has_blanks |= evidence.has_blanks

    def is_settled(self) -> bool:
        may_be_masks = self.may_be_masks and "color" not in self.forms  # any label may tell on 255
        may_be_renumbered = any(entry.is_compact for entry in self.entries.values())
        is_by_folder = not self.coding.numbering and not self.coding.classes.values
        table = value_table(self.coding)
        has_unknown = any(table[value] == INVALID for value in self.used)
        may_be_shifted = is_by_folder and self.used and (0 not in self.used or has_unknown)
        is_blank = self.used <= {0} and self.forms <= {"number"}
        return not (may_be_masks or may_be_renumbered or may_be_shifted or is_blank)

    def channel(self) -> Channel:
        if "alpha" in self.channels and not self.rules_out_alpha:
            return "alpha"
        return "red" if "red" in self.channels else None

    def mask(self) -> Mask:
        kinds, is_unclear = self.kinds, "alpha" in self.channels and self.rules_out_alpha
        if not self.may_be_masks or is_unclear or "void" in kinds:
            return None
        if "smeared" in kinds:
            return "smeared"
        # Among labels of 0 and 1, a wholly white one is a void tile.
        return "exact" if "exact" in kinds or ("white" in kinds and "ones" not in kinds) else None

    def storage(self) -> Storage:
        forms, entries = frozenset(self.forms), tuple(self.entries.values())
        description, used = self._description(), frozenset(self.used)
        return Storage(forms, self.channel(), self.mask(), entries, description, used)

    def _description(self) -> str:
        classes, numbering, ignored = self.coding
        void: list[object] = [*dict.fromkeys(ignored)]
        if mask := self.mask():
            bright = masks.bright_class(self.coding) or 0
            off, on = classes.names[1 - bright], classes.names[bright]
            values = "1 or 255" if "ones" in self.kinds else "255"
            text = f"masks: 0 is {off} and {values} is {on}"
            if mask == "smeared":
                text = f"smeared masks: below the threshold {masks.THRESHOLD} is {off}, else {on}"
        elif self.forms == {"color"}:
            text = "the colours of the classes"
            void += ["black"] * ((0, 0, 0) not in classes.class_of_color)
        elif numbering:
            text = f"{numbering.name} label ids"
        else:
            stored = classes.class_of_value
            spans = {first: f"{first}-{last}" for first, last, _ in classes.ranges}
            named = [
                f"{spans.get(v, v)} is {classes.names[i]}" for v, i in stored.items() if i != IGNORE
            ]
            kind = "values" if classes.values else "class indices"
            text = f"{kind}{' or colours' * ('color' in self.forms)}: {some(named, 3)}"
            voids = [v for v in (*stored, IGNORE) if value_table(self.coding)[v] == IGNORE]
            void = [*dict.fromkeys([*void, *(spans.get(v, v) for v in voids)])]
        void_text = some(
            [*void, *["what is negative, NaN or declared as no data"] * self.has_blanks]
        )
        where = f" (in the {self.channel()} channel)" if self.channel() else ""
        return f"{text}{where}{f'; void is {void_text}' if void_text else ''}"

    def doubt(self) -> str:
        """Explain which two readings fit the labels, or return ""."""
        classes, kinds = self.coding.classes, self.kinds
        bright = kinds.get("smeared") or kinds.get("exact", [])
        ones = kinds.get("void") or kinds.get("ones", [])
        is_declared = IGNORE in classes.class_of_value or (255,) * 3 in classes.colors
        # 1 beside 255 shows that 255 is void, and a few such labels may lack the second class.
        is_void = "smeared" not in kinds and len(bright) < len(kinds.get("void", ()))
        if self.may_be_masks and bright and ones and not (is_declared or is_void):
            return advice.for_255(self.coding, bright[0], ones[0])
        # An optimiser drops the unused entries of a palette, and may move black from index 0.
        compact = [entry for entry in self.entries.values() if entry.is_compact]
        are_short = 1 < len(compact) == len(self.used) < len(classes)
        is_moved = any(entry.number and not any(entry.color) for entry in compact)
        if (are_short or is_moved) and not (classes.colors or self.mask()):
            return (
                f"have palettes that look renumbered, as in {compact[-1].where}. {advice.BY_COLORS}"
            )
        return "" if self.mask() else advice.for_set(self.used, self.coding)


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
    kind = None
    if masks.bright_class(coding) is not None and (levels := masks.grey_levels(label)):
        kind = masks.kind_of(levels, coding.ignored)
        if label.used.tolist() == [1] and label.colors.min() == 255:
            return Evidence(None)  # a wholly white picture of one bit, which holds no real 1
        if kind in ("white", "exact", "smeared", "faint"):
            return Evidence(None, kind=kind, where=label.where)
    if label.is_lossy:
        return Evidence(None)
    if label.values.ndim == 3:
        with contextlib.suppress(BadFileError):
            from_colors(label, coding)
            return Evidence("color")
        return Evidence(None)
    form = readings_of(label, coding)[0]
    if form != "number":
        return Evidence(form, kind=kind if form is None else None, where=label.where)
    entries = tuple(used_entries(label))
    return Evidence(form, None, kind, tuple(label.used.tolist()), entries, where=label.where)


def _is_valid(evidence: Evidence, coding: Coding) -> bool:
    return INVALID not in value_table(coding)[list(evidence.used)]
