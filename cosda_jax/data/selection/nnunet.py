"""Follows nnU-Net's layout: imagesTr with labelsTr, and dataset.json."""

import dataclasses
import os
from pathlib import Path

from cosda_jax.data.labels.cautions import Remark
from cosda_jax.data.listing import channels, splits
from cosda_jax.data.listing.names import grouped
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
    if names := channels.channel_names(content):
        query = dataclasses.replace(query, is_ct=all(name.upper() == "CT" for name in names))
    return with_declared_values(query, path)


def _with_folders(query: Query) -> Query:
    root, split = query.place.root, splits.split_named(query.place.split)

    def split_of(folder: str) -> str | None:
        named = channels.IMAGE_FOLDER.fullmatch(Path(folder).name)
        return _SPLITS[named[1].lower()] if named and Path(folder) != root else None

    if not (folders := grouped(sorted(set(map(os.path.dirname, query.all_pictures))), split_of)):
        return query
    chosen = split or next(name for name in splits.USUAL if name in folders)
    if chosen not in folders:
        raise CosdaError(f"{root} has no split {split}. Name one of {some([*folders])}.")
    images, *others = map(Path, folders.pop(chosen))
    if others:
        raise CosdaError(f"Both {images} and {others[0]} exist. Give the path of one set.")
    if not split:
        query.notes.extend(
            Remark(f"{own[0]} is not read with {images.name}. For it, write folder/{name}:{root}.")
            for name, own in folders.items()
        )
    wanted = f"labels{images.name[len('images') :]}"
    labels = [path for path in images.parent.iterdir() if path.name.lower() == wanted.lower()]
    return query.within((images,), (*labels, images.parent / wanted)[:1])
