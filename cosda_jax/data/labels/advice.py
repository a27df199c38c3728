"""Words the errors for labels whose values are not the classes.

Each suggested fix must be safe: following it may not lead to labels being misread.
"""

from collections.abc import Collection, Sequence

from cosda_jax.classes import IGNORE
from cosda_jax.data.labels.storage import CITYSCAPES_NUMBERING, INVALID, Coding
from cosda_jax.errors import some

TRAIN_IDS_MEND = (
    "If these are train ids and not label ids, name the files *_labelTrainIds.png, or give the "
    "set as folder:PATH."
)
BY_COLORS = (
    "Give each class its colour in --classes, as in `road #804080`, so that colours decide and "
    "not indices."
)
_TABLE = "give each value its class in a classes file under the header `value,name`"


def for_set(used: Collection[int], coding: Coding) -> str:
    """Explain how the classes file fails to fit the values `used` in a set, or return ""."""
    classes, count = coding.classes, len(coding.classes)
    values = sorted(set(used) - set(coding.ignored))
    if coding.numbering or classes.values or not (wrong := _unknown(values, coding)):
        return ""
    if 0 not in values and wrong == [count]:
        fault, values = "seem to count from 1", list(range(1, count + 1))
    elif len(values) == count < values[-1] and not classes.is_cityscapes:
        fault = f"hold the values {some(values, 8)}"
    else:
        return ""
    return (
        f"{fault}, but the classes are 0 to {count - 1}. Give a classes file that puts each name "
        f"beside its own value. If the order is the same, that is:\n{_table(values, classes.names)}"
    )


def for_values(used: list[int], coding: Coding) -> str:
    """Explain what to do about one label, some of whose `used` values have no class."""
    classes, numbering, _ = coding
    wrong, count = _unknown(used, coding), len(classes)
    held = f"holds the value {some(wrong)}"
    as_void = f"If {wrong[0]} means void, pass --ignore-label {wrong[0]}."
    if numbering:
        # Ignoring 255 would let train ids pass as label ids, so that is not offered.
        mend = TRAIN_IDS_MEND if IGNORE in wrong else f"Check the data set's kind. {as_void}"
        return f"{held}, but {numbering.name} label ids run from 0 to {numbering.highest}. {mend}"
    if classes.values:
        return f"{held}, which --classes does not list. If it is a class, {_TABLE}. {as_void}"
    mend = f"Check --classes, or {_TABLE}."
    if wrong == [count]:
        mend = (
            f"If the classes count from 0 and {count} means void, pass --ignore-label {count}. If "
            f"they count from 1 and 0 means void, {_TABLE}, from `1,{classes.names[0]}` on, and "
            "pass --ignore-label 0."
        )
    elif classes.is_cityscapes and wrong[-1] <= CITYSCAPES_NUMBERING.highest:
        mend += " These may be Cityscapes label ids where train ids are expected; check the kind."
    elif len(wrong) == 1 and any(0 < value < count for value in used):
        mend += f" {as_void}"
    if count == 2:
        mend += f" For an id for each object, the second row is `1-65535,{classes.names[1]}`."
    return f"{held}, outside the classes 0 to {count - 1} (255 is ignored). {mend}"


def for_255(coding: Coding, with_255: str, with_1: str) -> str:
    """Explain that 255 may be void or the second class, since these two labels differ."""
    return (
        f"leave open what 255 means: {with_255} holds 0 and 255, but {with_1} holds 1. If 255 is "
        "void, pass --ignore-label 255. If it is the second class, give this as the classes file:\n"
        + _table((0, 1, IGNORE), (*coding.classes.names, coding.classes.names[1]))
    )


def _unknown(used: Sequence[int], coding: Coding) -> list[int]:
    return [value for value in used if coding.table[value] == INVALID]


def _table(values: Sequence[int], names: Sequence[str]) -> str:
    cells = (f'"{name}"' if "," in name else name for name in names)
    return "\n".join(["value,name", *map("{},{}".format, values, cells)])
