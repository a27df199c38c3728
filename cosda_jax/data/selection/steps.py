"""Narrows a set to one split, and applies what the set says about itself."""

from cosda_jax.class_files.exports import may_be_coco
from cosda_jax.data.labels.cautions import Remark
from cosda_jax.data.listing import splits
from cosda_jax.data.listing.folders import is_picture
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
        names, advice = some(present), f"write folder/{present[-1]}:{root}."
        if not default_split:
            query.notes.append(splits.merged(present, root))
        elif default_split in present:
            text = f"Of the splits {names} in {root}, {default_split} is read."
            query = query.of(default_split)
            query.notes.append(Remark(text))
        else:
            raise CosdaError(
                f"{root} has the splits {names}, and no {default_split}. To use one, {advice}"
            )
    query = split_lists.follow(nnunet.follow(data_yaml.follow(query)))
    return declared_values.of_supervisely(query)


def _splits_of(query: Query) -> list[str]:
    """Return which of train, val and test the set has as folders, lists or annotation files."""
    root, files = query.place.root, query.files
    pictures = query.pictures.paths if query.has_pictures else list(filter(is_picture, files))
    found = {*splits.usual_among(pictures, root), *split_lists.lists_of(query)}
    found |= data_yaml.splits_of(query)
    for path in files:
        words = splits.words_of(path, root) if path.lower().endswith(".json") else set()
        if words & set(splits.USUAL) - found and may_be_coco(path):
            found |= words
    return [split for split in splits.USUAL if split in found]
