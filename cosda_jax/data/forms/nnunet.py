"""Reads nnU-Net's layout: imagesTr with labelsTr, a file for each channel, and dataset.json."""

import dataclasses
import os
from pathlib import Path

from cosda_jax.class_files.declared import nnunet_rows
from cosda_jax.class_files.rows import UnreadableError, as_classes
from cosda_jax.data.forms.base import Form, Found, Query
from cosda_jax.data.forms.declared_values import with_declared_values
from cosda_jax.data.forms.label_pictures import paired_by_name
from cosda_jax.data.forms.stacks import split_stacks
from cosda_jax.data.listing import channels, splits
from cosda_jax.data.listing.folders import is_picture
from cosda_jax.data.listing.names import stem_of
from cosda_jax.errors import CosdaError, some

_SPLITS = {"tr": "train", "ts": "test", "va": "val", "val": "val"}


def find(query: Query) -> Query:
    """Narrow the query to the split's folders, and apply what dataset.json says."""
    query = _with_folders(query)
    described = channels.description_near((*query.image_folders, query.place.root)[0])
    if not described:
        return query
    path, content = described
    if names := channels.channel_names(content):
        query = dataclasses.replace(query, is_ct=all(name.upper() == "CT" for name in names))
    if not (query.coding and query.label_pictures):
        return query
    try:
        declared = as_classes(nnunet_rows(content["labels"]))
    except UnreadableError:  # such as overlapping regions, whose values only --classes can name
        return query
    return with_declared_values(query, declared, path)


def find_channels(query: Query) -> Found | None:
    """Open a set whose images are channel files. Returns None for any other set."""
    if not query.has_pictures:
        return None
    paths = query.pictures.paths
    if not (images := channels.group_channels(paths)):
        return None
    labels = query.label_pictures
    if labels and set(map(stem_of, paths)) <= set(map(stem_of, labels.paths)):
        return None  # each file has a label of its own, so the numbers are no channels
    if not images.samples:
        raise CosdaError(images.problems[0])
    images = images._replace(notes=query.pictures.notes)
    if query.coding and labels:
        found = paired_by_name(images, labels.paths, labels.where, query.coding, query.name)
        return found._replace(used=paths)
    return Found(split_stacks(images), used=paths)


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
        f"{own[0]} is not read with {images.name}. For it, write folder/{name}:{root}."
        for name, own in folders.items()
        if not split
    ]
    wanted = f"labels{images.name[len('images') :]}"
    labels = [path for path in images.parent.iterdir() if path.name.lower() == wanted.lower()]
    query = dataclasses.replace(query, notes=(*query.notes, *notes))
    return query.within((images,), (*labels, images.parent / wanted)[:1])


FORM, CHANNELS_FORM = Form(find), Form(find_channels)
