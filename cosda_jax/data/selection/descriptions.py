"""Narrows a set to one split, and follows the file in which it describes its splits and masks.

That is Ultralytics' data.yaml, nnU-Net's dataset.json, or Supervisely's file of colours.
"""

import dataclasses
import itertools
import os
import re
from pathlib import Path

from cosda_jax.class_files import read_classes
from cosda_jax.class_files.exports import YAML_SUFFIXES, DataYaml, may_be_coco, read_data_yaml
from cosda_jax.classes import IGNORE
from cosda_jax.data.labels.cautions import Remark
from cosda_jax.data.listing import channels, splits
from cosda_jax.data.listing.folders import pictures_in
from cosda_jax.data.listing.names import grouped
from cosda_jax.data.selection import split_lists
from cosda_jax.data.selection.query import Query
from cosda_jax.errors import CosdaError, some
from cosda_jax.texts import glance

_NNUNETS_SPLITS = {"tr": "train", "ts": "test", "va": "val", "val": "val"}
_SUPERVISELYS_FILE = "obj_class_to_machine_color.json"


def select(query: Query, default_split: str) -> Query:
    """Return the query for the images to read.

    A set of several splits whose address names none gives `default_split`, or all if that is empty.
    """
    if not query.place.layout.is_informal:
        return query
    root, data_yaml = query.place.root, None
    try:
        data_yaml = find_data_yaml(query)
    except CosdaError:  # YOLO's form reports a faulty one, but masks would be read without it
        yamls = itertools.chain(*_yaml_paths(query))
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
    query = _follow_data_yaml(query, data_yaml) if data_yaml else query
    return _follow_supervisely(split_lists.follow(_follow_nnunet(query)))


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


def _follow_data_yaml(query: Query, found: DataYaml) -> Query:
    """Narrow the query to its split's folders or lists, and apply the values of the masks."""
    query.described_by.append(found.path)
    if found.masks_dir:
        layout = query.place.layout
        layout = layout._replace(labels=(re.escape(Path(found.masks_dir).name), *layout.labels))
        query = dataclasses.replace(query, place=query.place._replace(layout=layout))
    query = _with_split(query, found) if query.place.split else query
    return _with_values(query, found.path) if found.declares_masks else query


def find_data_yaml(query: Query) -> DataYaml | None:
    """Find the data.yaml in the set, or just above it, as when train/ is given."""
    for paths in _yaml_paths(query):
        found = list(filter(None, map(read_data_yaml, paths)))
        if others := [each.path for each in found if each.names != found[0].names]:
            raise CosdaError(f"{found[0].path} and {others[0]} name other classes. Keep one.")
        if found:
            return max(found, key=lambda each: Path(each.path).stem.lower() in ("data", "dataset"))
    return None


def _yaml_paths(query: Query) -> tuple[list[str], list[str]]:
    inside = [path for path in query.files if path.lower().endswith(YAML_SUFFIXES)]
    above = Path(os.path.abspath(query.place.root)).parent
    return inside, [str(above / f"{name}.yaml") for name in ("data", "dataset")]


def _with_split(query: Query, found: DataYaml) -> Query:
    """Select the images that the file gives for the query's split, if they are all in the set."""
    split = query.place.split
    given = next((v for key, v in found.fields.items() if splits.is_named(key, split)), None)
    entries = given if isinstance(given, list) else [given]
    paths = [_in_set(entry, found, query.place.root) for entry in entries]
    if "/" in split or not paths or None in paths:
        return query
    folders = tuple(path for path in paths if path and path.is_dir())
    if not folders:
        lists = list(map(str, paths))
        is_usual = len(lists) == 1 and splits.names_file(lists[0], query.place.root, split)
        return query if is_usual else split_lists.narrowed(query, lists)
    listed = {path for folder in folders for path in pictures_in(folder)}
    if len(folders) < len(paths) or not listed:
        return query
    by_names = dataclasses.replace(query, stand_in="").pictures
    if listed == set(by_names):
        return query  # the folders' names say the same, and may show labels of other forms
    if by_names:
        note = f"By {found.path}, {split} is {some(folders, 3)}, and not the folder so named."
        query.notes.append(Remark(note))
    names = [found.masks_dir] if found.masks_dir else ["labels", "masks"]
    beside = (_beside(folder, name, query.place.root) for folder in folders for name in names)
    return query.within(folders, tuple(filter(None, beside)))


def _in_set(entry: object, found: DataYaml, root: Path) -> Path | None:
    """Resolve a path of data.yaml inside the set, or return None.

    Such paths often start on another machine, or one level too high, so their ends are tried too.
    """
    if not isinstance(entry, str) or not entry.strip():
        return None
    home, base = os.path.dirname(found.path), str(found.fields.get("path") or "")
    entry = entry.strip().replace("\\", "/")
    parts = [part for part in entry.split("/") if part not in ("", ".", "..")]
    ends = ["/".join(parts[start:]) for start in range(max(len(parts) - 1, 1))]
    for candidate in (os.path.join(base, entry), entry, *filter(None, ends)):
        path = Path(os.path.abspath(os.path.join(home, candidate)))
        if path.is_relative_to(os.path.abspath(root)) and os.path.exists(path):
            return root / path.relative_to(os.path.abspath(root))
    return None


def _beside(images: Path, name: str, root: Path) -> Path | None:
    """Return where Ultralytics keeps the labels: the path with `name` for its last `images`."""
    parts = list(images.relative_to(root).parts)
    if "images" not in parts or ".." in Path(name).parts:
        return None
    parts[len(parts) - 1 - parts[::-1].index("images")] = name
    return root.joinpath(*parts)


def _follow_nnunet(query: Query) -> Query:
    """Narrow the query to the split's folders, and apply what dataset.json says."""
    query = _with_nnunets_folders(query)
    path, names = channels.description_near((*query.image_folders, query.place.root)[0])
    if names:
        query = dataclasses.replace(query, is_ct=all(name.upper() == "CT" for name in names))
    return _with_values(query, path) if path else query


def _with_nnunets_folders(query: Query) -> Query:
    root, split = query.place.root, splits.split_named(query.place.split)

    def split_of(folder: str) -> str | None:
        named = channels.IMAGE_FOLDER.fullmatch(Path(folder).name)
        return _NNUNETS_SPLITS[named[1].lower()] if named and Path(folder) != root else None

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


def _follow_supervisely(query: Query) -> Query:
    """Apply the values of Supervisely's masks, whose file lies in or just above the set."""
    above = os.path.join(os.path.dirname(os.path.abspath(query.place.root)), _SUPERVISELYS_FILE)
    path = next((path for path in query.files if path.endswith(_SUPERVISELYS_FILE)), above)
    return _with_values(query, path) if os.path.isfile(path) else query


def _with_values(query: Query, path: str) -> Query:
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
