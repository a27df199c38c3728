"""Narrows a set to one split, and applies what the set says about itself."""

from cosda_jax.class_files.exports import may_be_coco
from cosda_jax.data.labels.cautions import Remark
from cosda_jax.data.listing import splits
from cosda_jax.data.selection import data_yaml, declared_values, nnunet, split_lists
from cosda_jax.data.selection.query import Query
from cosda_jax.errors import CosdaError, some


def select(query: Query, default_split: str) -> Query:
    """Return the query for the images to read.

    A set of several splits whose address names none gives `default_split`, or all if that is empty.
    """
    if not query.place.layout.is_informal:
        return query
    root = query.place.root
    if not query.place.split and len(present := _splits_of(query)) > 1:
        has = f"the splits {some(present)}"
        advice = f"For one, write folder/{present[0]}:{root}."
        if not default_split:
            query.notes.append(f"{root} merges {has}. {advice}")
        elif default_split in present:
            query.notes.append(Remark(f"Of {has} in {root}, {default_split} is read."))
            query = query.of(default_split)
        else:
            raise CosdaError(f"{root} has {has}, and no {default_split}. {advice}")
    query = split_lists.follow(nnunet.follow(data_yaml.follow(query)))
    return declared_values.of_supervisely(query)


def _splits_of(query: Query) -> list[str]:
    """Return which of train, val and test the set has as folders, lists or annotation files."""
    root, pictures = query.place.root, query.pictures.paths or query.all_pictures
    found = {*splits.usual_among(pictures, root), *split_lists.lists_of(query)}
    found |= data_yaml.splits_of(query)
    for path in query.files:
        words = splits.words_of(path, root) if path.lower().endswith(".json") else set()
        if words & set(splits.USUAL) - found and may_be_coco(path):
            found |= words
    return [split for split in splits.USUAL if split in found]
