"""Reads classes files, in the many formats that people and labelling tools write."""

import contextlib
import os
import re
from collections.abc import Sequence
from pathlib import Path

from cosda_jax import texts
from cosda_jax.class_files import exports, json_files, lists, tables
from cosda_jax.class_files.rows import Row, as_classes
from cosda_jax.classes import CITYSCAPES, Classes
from cosda_jax.errors import ContentError, CosdaError, errors_in

_MAX_BYTES = 2**22

ClassesLike = str | os.PathLike[str] | Sequence[str] | None


def read_classes(path: ClassesLike, trained: Sequence[str] = ()) -> Classes:
    """Read a classes file of any format, or a list of names. Without one, return Cityscapes'.

    `trained` holds the class names of an existing network, to which no background may be added.
    """
    if not path:
        return CITYSCAPES
    with errors_in(f"The classes file {path}"):
        if not isinstance(path, str | os.PathLike):
            return as_classes([Row(str(name)) for name in path])
        return exports.read_classes(Path(path), tuple(trained)) or as_classes(_rows(Path(path)))


def is_classes_file(path: str, classes: Classes) -> bool:
    """Tell whether a file is a classes file that names these classes."""
    with contextlib.suppress(ContentError, CosdaError):
        names = [] if exports.may_be_coco(path) else [row.name for row in _rows(Path(path))]
        return set(classes.names) <= set(names)
    return False


def _rows(path: Path) -> list[Row]:
    text, suffix = texts.read_text(path, _MAX_BYTES), path.suffix.lower()
    if re.search(r"[\x00-\x08\x0e-\x1f]", text):
        raise ContentError("is not text. Save it as UTF-8.")
    if suffix == ".json" or json_files.START.match(text):
        return json_files.read_rows(text)
    lines = [line for line in texts.SEPARATOR_LINE.sub("", text).splitlines() if line.strip()]
    return (
        lists.read_labelmap(lines)
        or tables.read_rows(texts.read_table(text, path), are_words=False)
        or tables.read_rows([line.split() for line in lines], are_words=True)
        or lists.read_rows(lines, is_sheet=suffix in (".csv", ".tsv"))
    )
