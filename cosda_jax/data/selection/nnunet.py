"""Follows nnU-Net's layout: imagesTr with labelsTr, and dataset.json."""

import dataclasses
import os
from pathlib import Path

from cosda_jax.class_files.declared import nnunet_rows
from cosda_jax.class_files.rows import UnreadableError, as_classes
from cosda_jax.data.labels.cautions import Remark
from cosda_jax.data.listing import channels, splits
from cosda_jax.data.listing.folders import is_picture
from cosda_jax.data.selection.declared_values import with_declared_values
from cosda_jax.data.selection.query import Query
from cosda_jax.errors import CosdaError, some

_SPLITS = {"tr": "train", "ts": "test", "va": "val", "val": "val"}


def follow(query: Query) -> Query:
    """Narrow the query to the split's folders, and apply what dataset.json says."""
    query = _with_folders(query)
    described = channels.description_near((*query.image_folders, query.place.root)[0])
    if not described:
        return query
    path, content = described
    query.described_by.append(path)
    if names := channels.channel_names(content):
        query = dataclasses.replace(query, is_ct=all(name.upper() == "CT" for name in names))
    if not (query.coding and query.label_pictures):
        return query
    try:
        declared = as_classes(nnunet_rows(content["labels"]))
    except UnreadableError as error:
        if query.coding.classes.values:  # the user has named each value
            return query
        raise CosdaError(f"{path} {error}") from None
    return with_declared_values(query, declared, path)


def _with_folders(query: Query) -> Query:
    root, split = query.place.root, splits.split_named(query.place.split)
    folders: dict[str, list[Path]] = {}
    for folder in sorted(set(map(os.path.dirname, filter(is_picture, query.files)))):
        if Path(folder) != root and (named := channels.IMAGE_FOLDER.fullmatch(Path(folder).name)):
            folders.setdefault(_SPLITS[named[1].lower()], []).append(Path(folder))
    if not folders:
        return query
    chosen = split or next(name for name in splits.USUAL if name in folders)
    if chosen not in folders:
        raise CosdaError(
            f"{root} has no images of the split {split}. Name one of {some([*folders])}."
        )
    images, *others = folders.pop(chosen)
    if others:
        raise CosdaError(f"Both {images} and {others[0]} exist. Give the path of one set.")
    notes = [
        Remark(f"{own[0]} is not read with {images.name}. For it, write folder/{name}:{root}.")
        for name, own in folders.items()
        if not split
    ]
    wanted = f"labels{images.name[len('images') :]}"
    labels = [path for path in images.parent.iterdir() if path.name.lower() == wanted.lower()]
    query.notes.extend(notes)
    return query.within((images,), (*labels, images.parent / wanted)[:1])
