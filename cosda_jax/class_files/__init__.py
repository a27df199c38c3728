"""Reads classes files, in the many formats that people and labelling tools write."""

from collections.abc import Sequence
from pathlib import Path

from cosda_jax.class_files import exports, json_files, lists, tables
from cosda_jax.class_files.rows import UnreadableError, as_classes
from cosda_jax.class_files.text import read_text
from cosda_jax.classes import CITYSCAPES, Classes
from cosda_jax.errors import CosdaError


def read_classes(path: str | Path | None, trained: Sequence[str] = ()) -> Classes:
    """Read a classes file of any format. Without a path, return the Cityscapes classes.

    `trained` holds the class names of an existing network, to which no background may be added.
    """
    if not path:
        return CITYSCAPES
    try:
        if classes := exports.read_classes(Path(path), tuple(trained)):
            return classes
        text, suffix = read_text(Path(path)), Path(path).suffix.lower()
        lines = [line for line in text.splitlines() if line.strip()]
        if suffix == ".json" or json_files.looks_like_json(text):
            return as_classes(json_files.read_rows(text))
        if rows := lists.read_labelmap(lines) or tables.read_rows(lines):
            return as_classes(rows)
        return as_classes(lists.read_rows(lines, is_sheet=suffix in (".csv", ".tsv")))
    except UnreadableError as error:
        raise CosdaError(f"The classes file {path} {error}") from None
