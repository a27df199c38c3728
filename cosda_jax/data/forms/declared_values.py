"""Applies the mask values that a set declares for itself, in data.yaml or dataset.json."""

import dataclasses

from cosda_jax.classes import IGNORE, Classes
from cosda_jax.data.forms.base import Query
from cosda_jax.data.labels.cautions import Caution
from cosda_jax.errors import some


def with_declared_values(query: Query, declared: Classes, path: str) -> Query:
    """Make the query read masks by the values that the file at `path` gives, matched by name.

    If the file has a name that is no class, the user's classes file stands, since it may rename or
    merge classes on purpose. A name to which the two give different values then gets a warning.
    """
    assert query.coding
    classes, notes = query.coding.classes, list(query.notes)
    own, places = classes.class_of_value, [*declared.places_in(classes)]
    theirs = {v: IGNORE if i == IGNORE else places[i] for v, i in declared.class_of_value.items()}
    matched = {value: index for value, index in theirs.items() if index is not None}
    differing = [value for value, index in matched.items() if own.get(value, IGNORE) != index]
    if len(matched) == len(theirs):
        values, ranges = matched, classes.ranges[:0]
        if differing:
            notes.append(f"Mask values are named by {path}, and matched with the classes by name.")
    else:
        values = {v: index for v, index in matched.items() if index == IGNORE} | own
        ranges = classes.ranges
        if not classes.values:  # plain names cannot have allowed for a mapping
            differing += [v for v, i in declared.class_of_value.items() if i not in (v, IGNORE)]
        if differing:
            text = f"{path} and the classes disagree on the values {some(sorted(set(differing)))}."
            notes.append(
                Caution(f"{text} The classes are followed; if wrong, give it as --classes.")
            )
    if values != own:
        classes = dataclasses.replace(classes, values=tuple(values.items()), ranges=ranges)
    coding = query.coding._replace(classes=classes)
    return dataclasses.replace(query, coding=coding, notes=tuple(notes))
