"""Narrows a set to one split, and applies what the set says about itself."""

import re

from cosda_jax.class_files.exports import YAML_SUFFIXES, DataYaml, may_be_coco
from cosda_jax.data.labels.cautions import Remark
from cosda_jax.data.listing import splits
from cosda_jax.data.selection import descriptions, split_lists
from cosda_jax.data.selection.query import Query
from cosda_jax.errors import CosdaError, some
from cosda_jax.texts import glance


def select(query: Query, default_split: str) -> Query:
    """Return the query for the images to read.

    A set of several splits whose address names none gives `default_split`, or all if that is empty.
    """
    if not query.place.layout.is_informal:
        return query
    root, data_yaml = query.place.root, None
    try:
        data_yaml = descriptions.find_data_yaml(query)
    except CosdaError:  # YOLO's form reports a faulty one, but masks would be read without it
        yamls = (path for path in query.files if path.lower().endswith(YAML_SUFFIXES))
        if query.coding and any(re.search("masks_dir|label_mapping", glance(p)) for p in yamls):
            raise
    if not query.place.split and len(present := _splits_of(query, data_yaml)) > 1:
        has = f"the splits {some(present)}"
        advice = f"For one, write folder/{present[0]}:{root}."
        if not default_split:
            query.notes.append(f"{root} merges {has}. {advice}")
        elif default_split in present:
            query.notes.append(Remark(f"Of {has} in {root}, {default_split} is read."))
            query = query.of(default_split)
        else:
            raise CosdaError(f"{root} has {has}, and no {default_split}. {advice}")
    query = descriptions.follow_data_yaml(query, data_yaml) if data_yaml else query
    return descriptions.follow_supervisely(split_lists.follow(descriptions.follow_nnunet(query)))


def _splits_of(query: Query, data_yaml: DataYaml | None) -> list[str]:
    """Return which of train, val and test the set has as folders, lists or annotation files."""
    root, pictures = query.place.root, query.pictures or query.all_pictures
    found = {*splits.usual_among(pictures, root), *split_lists.lists_of(query)}
    if data_yaml and data_yaml.path in query.files:  # splits that share a path count as one
        given = {str(v): key for key, v in data_yaml.fields.items() if v and splits.is_usual(key)}
        found.update(map(splits.split_named, given.values()))
    for path in query.files:
        words = splits.words_of(path, root) if path.lower().endswith(".json") else set()
        if words & set(splits.USUAL) - found and may_be_coco(path):
            found |= words
    return [split for split in splits.USUAL if split in found]
