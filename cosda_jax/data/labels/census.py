"""Decides how a set's label pictures encode classes, by tallying the evidence of many."""

from collections import Counter
from collections.abc import Iterable

from cosda_jax.classes import IGNORE
from cosda_jax.data.labels import advice, masks, palettes
from cosda_jax.data.labels.evidence import Evidence
from cosda_jax.data.labels.lookup import INVALID, value_table
from cosda_jax.data.labels.storage import Channel, Coding, Encoding, Mask, PaletteEntry, Storage
from cosda_jax.errors import CosdaError, some

_FEWEST = 32  # labels that are always examined


def decide(
    findings: Iterable[Evidence], coding: Coding, name: str, *, masks_allowed: bool, are_ours: bool
) -> Storage:
    """Tally the evidence of labels until more could not change the result, and return it.

    `are_ours` marks predictions and pseudo-labels, which hold class indices whatever the classes
    file says. `name` is the set's, for messages.
    """
    census = _Census(coding, masks_allowed and masks.bright_class(coding) is not None)
    for count, evidence in enumerate(findings, 1):
        census.add(evidence)
        if count >= _FEWEST and census.is_settled():
            break
    if not (census.mask() or are_ours) and (fault := advice.for_set(census.used, coding)):
        raise CosdaError(f"The labels of {name} {fault}")
    return census.storage(name)


class _Census:
    def __init__(self, coding: Coding, may_be_masks: bool) -> None:
        self.coding, self.may_be_masks = coding, may_be_masks
        self.forms = Counter[Encoding]()
        self.channels = Counter[Channel]()
        self.kinds = Counter[masks.MaskKind]()
        self.used: set[int] = set()
        self.entries: dict[tuple, PaletteEntry] = {}
        self.rules_out_alpha = self.has_blanks = False
        self.inverted = 0

    def add(self, evidence: Evidence) -> None:
        if fault := palettes.disagreement(self.entries.values(), list(evidence.entries)):
            raise CosdaError(fault)
        for entry in evidence.entries:
            self.entries.setdefault((entry.number, entry.color, entry.is_compact), entry)
        self.forms.update([evidence.form] if evidence.form else [])
        self.channels[evidence.channel] += 1
        self.kinds[evidence.kind] += 1
        self.used.update(evidence.used)
        self.rules_out_alpha |= evidence.rules_out_alpha
        self.has_blanks |= evidence.has_blanks
        self.inverted += evidence.is_inverted

    def is_settled(self) -> bool:
        # Until one label has 1 beside 255, any other may show what 255 means.
        may_be_masks = self.may_be_masks and not (self.kinds["void"] or self.forms["color"])
        may_be_renumbered = any(entry.is_compact for entry in self.entries.values())
        is_by_folder = not self.coding.numbering and not self.coding.classes.values
        table = value_table(self.coding)
        has_unknown = any(table[value] == INVALID for value in self.used)
        may_be_shifted = is_by_folder and self.used and (0 not in self.used or has_unknown)
        is_blank = self.used <= {0} and set(self.forms) <= {"number"}
        return not (may_be_masks or may_be_renumbered or may_be_shifted or is_blank)

    def channel(self) -> Channel:
        if self.channels["alpha"] and not self.rules_out_alpha:
            return "alpha"
        return "red" if self.channels["red"] else None

    def mask(self) -> Mask:
        kinds = self.kinds
        if not self.may_be_masks or (self.channels["alpha"] and self.rules_out_alpha):
            return None
        if kinds["smeared"] > kinds["void"]:
            return "smeared"
        # Among labels of 0 and 1, a wholly white one is more likely a void tile.
        has_masks = kinds["exact"] or (kinds["white"] and not kinds["ones"])
        return "exact" if has_masks and not kinds["void"] else None

    def storage(self, name: str) -> Storage:
        form = self.forms.most_common(1)[0][0] if self.forms else None
        entries = tuple(self.entries.values())
        warnings = tuple(f"The labels of {name} {warning}" for warning in self._warnings())
        return Storage(form, self.channel(), self.mask(), entries, self._description(), warnings)

    def _description(self) -> str:
        classes, numbering, ignored = self.coding
        void: list[object] = [*dict.fromkeys(ignored)]
        if mask := self.mask():
            bright = masks.bright_class(self.coding) or 0
            off, on = classes.names[1 - bright], classes.names[bright]
            values = "1 or 255" if self.kinds["ones"] else "255"
            text = f"masks: 0 is {off} and {values} is {on}"
            if mask == "smeared":
                text = f"smeared masks: below the threshold {masks.THRESHOLD} is {off}, else {on}"
        elif set(self.forms) == {"color"}:
            text = "the colours of the classes"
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

    def _warnings(self) -> Iterable[str]:
        kinds = self.kinds
        if not self.mask() and self.may_be_masks and kinds["exact"] > kinds["void"] + kinds["ones"]:
            yield (
                f"mostly hold only 0 and 255, but {kinds['void']} have 1 beside 255, so 255 is "
                "read as void. If it is the second class, mend those."
            )
        if self.mask() == "exact" and kinds["ones"] > 4 * kinds["exact"]:
            yield (
                f"mostly hold 0 and 1, but {kinds['exact']} hold 0 and 255, and there 255 is read "
                "as the second class. If it means void, pass --ignore-label 255."
            )
        if self.mask() and self.inverted:
            yield (
                "have white at index 0 of their palettes, and are read as they look. If white is "
                "the first class, give each class its colour in --classes."
            )
        compact = [entry for entry in self.entries.values() if entry.is_compact]
        are_short = not self.mask() and 1 < len(compact) == len(self.used) < len(
            self.coding.classes
        )
        if are_short or any(entry.number and not any(entry.color) for entry in compact):
            yield (
                "have palettes that look renumbered, and are read by index. "
                "If colours mean the classes, give each class its colour in --classes."
            )
