"""Deciding how a set stores its labels, from as many of them as it takes."""

from collections import Counter
from collections.abc import Iterable

from cosda_jax.classes import IGNORE
from cosda_jax.data.labels import advice, masks, palettes
from cosda_jax.data.labels.evidence import Evidence
from cosda_jax.data.labels.lookup import INVALID, value_table
from cosda_jax.data.labels.storage import Channel, Coding, Form, Mask, Storage, Swatch
from cosda_jax.errors import CosdaError, some

_FEWEST = 32  # labels that are looked at


def decide(
    findings: Iterable[Evidence], coding: Coding, name: str, *, masks_allowed: bool, are_ours: bool
) -> Storage:
    """Stops early once further labels could only agree, or be refused on their own.

    Predictions and pseudo-labels `are_ours`: they hold class indices, whatever a classes file says.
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
        self.forms = Counter[Form]()
        self.channels = Counter[Channel]()
        self.looks = Counter[masks.Look]()
        self.used: set[int] = set()
        self.swatches: dict[tuple, Swatch] = {}
        self.rules_out_alpha = self.has_blanks = False
        self.inverted = 0

    def add(self, evidence: Evidence) -> None:
        if fault := palettes.disagreement(self.swatches.values(), list(evidence.swatches)):
            raise CosdaError(fault)
        for swatch in evidence.swatches:
            self.swatches.setdefault((swatch.number, swatch.color, swatch.is_compact), swatch)
        self.forms.update([evidence.form] if evidence.form else [])
        self.channels[evidence.channel] += 1
        self.looks[evidence.look] += 1
        self.used.update(evidence.used)
        self.rules_out_alpha |= evidence.rules_out_alpha
        self.has_blanks |= evidence.has_blanks
        self.inverted += evidence.is_inverted

    def is_settled(self) -> bool:
        # Until one label has 1 beside 255, any other may show what 255 means.
        may_be_masks = self.may_be_masks and not (self.looks["void"] or self.forms["color"])
        may_be_renumbered = any(swatch.is_compact for swatch in self.swatches.values())
        is_by_folder = not self.coding.numbering and not self.coding.classes.values
        table = value_table(self.coding)
        has_strays = any(table[value] == INVALID for value in self.used)
        may_be_shifted = is_by_folder and self.used and (0 not in self.used or has_strays)
        is_blank = self.used <= {0} and set(self.forms) <= {"number"}
        return not (may_be_masks or may_be_renumbered or may_be_shifted or is_blank)

    def channel(self) -> Channel:
        if self.channels["alpha"] and not self.rules_out_alpha:
            return "alpha"
        return "red" if self.channels["red"] else None

    def mask(self) -> Mask:
        looks = self.looks
        if not self.may_be_masks or (self.channels["alpha"] and self.rules_out_alpha):
            return None
        if looks["smeared"] > looks["void"]:
            return "smeared"
        # Among labels of 0 and 1, a wholly white one is more likely a void tile.
        has_masks = looks["exact"] or (looks["white"] and not looks["ones"])
        return "exact" if has_masks and not looks["void"] else None

    def storage(self, name: str) -> Storage:
        form = self.forms.most_common(1)[0][0] if self.forms else None
        swatches = tuple(self.swatches.values())
        doubts = tuple(f"The labels of {name} {doubt}" for doubt in self._doubts())
        return Storage(form, self.channel(), self.mask(), swatches, self._description(), doubts)

    def _description(self) -> str:
        classes, numbering, ignored = self.coding
        void: list[object] = [*dict.fromkeys(ignored)]
        if mask := self.mask():
            bright = masks.bright_class(self.coding) or 0
            off, on = classes.names[1 - bright], classes.names[bright]
            values = "1 or 255" if self.looks["ones"] else "255"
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

    def _doubts(self) -> Iterable[str]:
        looks = self.looks
        if not self.mask() and self.may_be_masks and looks["exact"] > looks["void"] + looks["ones"]:
            yield (
                f"mostly hold only 0 and 255, but {looks['void']} have 1 beside 255, so 255 is "
                "read as void. If it is the second class, mend those."
            )
        if self.mask() == "exact" and looks["ones"] > 4 * looks["exact"]:
            yield (
                f"mostly hold 0 and 1, but {looks['exact']} hold 0 and 255, and there 255 is read "
                "as the second class. If it means void, pass --ignore-label 255."
            )
        if self.mask() and self.inverted:
            yield (
                "have white at index 0 of their palettes, and are read as they look. If white is "
                "the first class, give each class its colour in --classes."
            )
        compact = [swatch for swatch in self.swatches.values() if swatch.is_compact]
        are_short = not self.mask() and 1 < len(compact) == len(self.used) < len(
            self.coding.classes
        )
        if are_short or any(swatch.number and not any(swatch.color) for swatch in compact):
            yield (
                "have palettes that look renumbered, and are read by index. "
                "If colours mean the classes, give each class its colour in --classes."
            )
