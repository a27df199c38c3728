"""Follows Ultralytics' data.yaml: the folders of its splits, and the values of its masks."""

import contextlib
import dataclasses
import os
import re
from pathlib import Path

from cosda_jax.class_files.exports import YAML_SUFFIXES, DataYaml, read_data_yaml
from cosda_jax.data.labels.cautions import Remark
from cosda_jax.data.listing import splits
from cosda_jax.data.listing.folders import pictures_in
from cosda_jax.data.selection import split_lists
from cosda_jax.data.selection.declared_values import with_declared_values
from cosda_jax.data.selection.query import Query
from cosda_jax.errors import CosdaError, some


def follow(query: Query) -> Query:
    """Narrow the query by the set's data.yaml, if it has one."""
    if not (found := _quietly_found(query)):
        return query
    query.described_by.append(found.path)
    if found.masks_dir:
        layout = query.place.layout
        layout = layout._replace(labels=(re.escape(Path(found.masks_dir).name), *layout.labels))
        query = dataclasses.replace(query, place=query.place._replace(layout=layout))
    query = _with_split(query, found) if query.place.split else query
    return with_declared_values(query, found.path) if found.declares_masks else query


def splits_of(query: Query) -> set[str]:
    """Return the splits to which a data.yaml inside the set gives different paths."""
    found = _quietly_found(query)
    fields = found.fields if found and found.path in query.files else {}
    paths = {str(v): splits.split_named(k) for k, v in fields.items() if v and splits.is_usual(k)}
    return set(paths.values())


def _quietly_found(query: Query) -> DataYaml | None:
    with contextlib.suppress(CosdaError):  # the form that needs its names reports that
        return search(query)
    return None


def search(query: Query) -> DataYaml | None:
    """Find the data.yaml in the set, or just above it, as when train/ is given."""
    inside = [path for path in query.files if path.lower().endswith(YAML_SUFFIXES)]
    above = Path(os.path.abspath(query.place.root)).parent
    for paths in (inside, [str(above / f"{name}.yaml") for name in ("data", "dataset")]):
        found = list(filter(None, map(read_data_yaml, paths)))
        if others := [each.path for each in found if each.names != found[0].names]:
            raise CosdaError(f"{found[0].path} and {others[0]} name other classes. Keep one.")
        if found:
            return max(found, key=lambda each: Path(each.path).stem.lower() in ("data", "dataset"))
    return None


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
    if listed == set(by_names.paths):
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
