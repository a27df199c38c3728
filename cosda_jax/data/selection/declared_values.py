"""Applies the mask values that a set declares for itself, as in data.yaml or dataset.json."""

import dataclasses
import os

from cosda_jax.class_files import read_classes
from cosda_jax.classes import IGNORE
from cosda_jax.data.labels.cautions import Remark
from cosda_jax.data.selection.query import Query
from cosda_jax.errors import CosdaError, some

_SUPERVISELYS_FILE = "obj_class_to_machine_color.json"


def of_supervisely(query: Query) -> Query:
    """Apply the values of Supervisely's masks, whose file lies in or just above the set."""
    above = os.path.join(os.path.dirname(os.path.abspath(query.place.root)), _SUPERVISELYS_FILE)
    path = next((path for path in query.files if path.endswith(_SUPERVISELYS_FILE)), above)
    return with_declared_values(query, path) if os.path.isfile(path) else query


def with_declared_values(query: Query, path: str) -> Query:
    """Make the query read masks by the values that the file at `path` gives, matched by name.

    The user's classes file may rename or merge classes. It then says what the values mean, and is
    refused if it contradicts the set's own file on a name that both have.
    """
    query.described_by.append(path)
    if not (query.coding and query.label_pictures):
        return query
    classes = query.coding.classes
    try:
        declared = read_classes(path)
    except CosdaError:
        if classes.values:  # the user has named each value, as for regions that overlap
            return query
        raise
    own, places = classes.class_of_value, declared.places_in(classes)
    theirs = {v: IGNORE if i == IGNORE else places[i] for v, i in declared.class_of_value.items()}
    values = {value: index for value, index in theirs.items() if index is not None}
    differing = {value for value, index in values.items() if own.get(value, IGNORE) != index}
    if len(values) == len(theirs):
        text = f"Mask values are named by {path}, and matched with the classes by name."
        query.notes.extend([Remark(text)] if differing else [])
        ranges = classes.ranges[:0]
    else:
        if not classes.values:  # plain names cannot have allowed for a mapping
            differing |= {v for v, i in declared.class_of_value.items() if i not in (v, IGNORE)}
        if differing:
            raise CosdaError(
                f"{path} and the classes file disagree on the values {some(sorted(differing))}. If "
                f"the set is right, pass --classes {path}, or use its names or its values in your "
                "file. If it is wrong, correct it."
            )
        values, ranges = values | own, classes.ranges
    if values != own:
        classes = dataclasses.replace(classes, values=tuple(values.items()), ranges=ranges)
    return dataclasses.replace(query, coding=query.coding._replace(classes=classes))
