"""Words the errors for labels whose values are not the classes.

Each suggested fix must be safe: following it may not lead to labels being misread.
"""

from collections.abc import Collection, Iterable, Sequence

from cosda_jax.classes import IGNORE
from cosda_jax.data.labels.storage import CITYSCAPES_NUMBERING, INVALID, Coding, value_table
from cosda_jax.errors import some

TRAIN_IDS_MEND = (
    "If these are train ids and not label ids, name the files *_labelTrainIds.png, or give the "
    "set as folder:PATH."
)
BY_COLORS = (
    "Give each class its colour in --classes, as in `road #804080`, so that colours decide and "
    "not indices."
)
_TABLE_MEND = "give each value its class in a classes file under the header `value,name`"


def for_set(used: Collection[int], coding: Coding) -> str:
    """Explain how the classes file fails to fit the values `used` in a set, or return ""."""
    classes, count = coding.classes, len(coding.classes)
    used = sorted(set(used) - set(coding.ignored))
    if coding.numbering or classes.values or not _unknown(used, coding):
        return ""
    if 0 not in used and _unknown(used, coding) == [count]:
        return (
            f"seem to count from 1: they hold {count}, one past the last class, and no class 0. "
            f"If so, give this as the classes file:\n{_table(enumerate(classes.names, 1))}"
        )
    if len(used) == count and used[-1] > count and not classes.is_cityscapes:
        return (
            f"hold the values {some(used, 8)}, not 0 to {count - 1}. Give a classes file that "
            "puts each name beside its own value. If the order is the same, that is:\n"
            f"{_table(zip(used, classes.names, strict=True))}"
        )
    return ""


def for_values(used: list[int], coding: Coding) -> str:
    """Explain what to do about one label, some of whose `used` values have no class."""
    classes, numbering, _ = coding
    wrong = _unknown(used, coding)
    void_mend = f"If {wrong[0]} means void, pass --ignore-label {wrong[0]}."
    if numbering:
        # Ignoring 255 would let train ids pass as label ids, so that is not offered.
        mend = TRAIN_IDS_MEND if IGNORE in wrong else f"Check the data set's kind. {void_mend}"
        return (
            f"holds the value {some(wrong)}, but {numbering.name} label ids run from 0 to "
            f"{numbering.highest}. {mend}"
        )
    if classes.values:
        mend = void_mend if len(wrong) == 1 else "Name those that mean void __ignore__."
        if wrong == [0] and max(classes.class_of_value) not in used:
            mend = f"If its numbers are only part of the names, {_TABLE_MEND}. Otherwise: {mend}"
        return (
            f"holds the value {some(wrong)}, which the classes file does not list. If it is a "
            f"class, add its row. {mend}"
        )
    count = len(classes)
    if classes.is_cityscapes and wrong[-1] <= CITYSCAPES_NUMBERING.highest and wrong != [count]:
        mend = (
            "These may be Cityscapes label ids where train ids are expected; check the kind. For "
            f"other classes or ids, {_TABLE_MEND}."
        )
    elif wrong == [count]:
        mend = (
            f"If the classes count from 0 and {count} means void, pass --ignore-label {count}. If "
            f"they count from 1 and 0 means void, {_TABLE_MEND}, from `1,{classes.names[0]}` on, "
            "and pass --ignore-label 0."
        )
    elif len(wrong) == 1 and any(0 < value < count for value in used):
        mend = f"{void_mend} If it is a class, {_TABLE_MEND}."
    else:
        mend = f"Check --classes, or {_TABLE_MEND}."
    if count == 2:
        mend += (
            f" If each object has an id of its own, the rows are `0,{classes.names[0]}` and "
            f"`1-65535,{classes.names[1]}`."
        )
    return (
        f"holds the value {some(wrong)}, outside the classes 0 to {count - 1} (255 is ignored). "
        f"{mend}"
    )


def for_255(coding: Coding, with_255: str, with_1: str) -> str:
    """Explain that 255 may be void or the second class, since these two labels differ."""
    rows = zip((0, 1, IGNORE), (*coding.classes.names, coding.classes.names[1]), strict=True)
    return (
        f"leave open what 255 means: {with_255} holds 0 and 255, but {with_1} holds 1. If 255 is "
        "void, pass --ignore-label 255. If it is the second class, give this as the classes file:\n"
        + _table(rows)
    )


def for_mask(used: list[int]) -> str:
    """Explain that a label with the values `used` does not fit a set of binary masks."""
    return (
        f"holds the values {some(used, 8)}, but the set's other labels are masks of 0 and 255 for "
        "the two classes. Save it like them."
    )


def _unknown(used: Sequence[int], coding: Coding) -> list[int]:
    return [value for value in used if value_table(coding)[value] == INVALID]


def _table(rows: Iterable[tuple[int, str]]) -> str:
    lines = (f'{value},"{name}"' if "," in name else f"{value},{name}" for value, name in rows)
    return "\n".join(["value,name", *lines])
