"""Reads YOLO labels: a text file for each image, with a class and a polygon or box on each line."""

import functools
import os
import re
from pathlib import Path

import numpy as np

from cosda_jax import texts
from cosda_jax.class_files.exports import YAML_SUFFIXES
from cosda_jax.classes import BACKGROUND, name_key
from cosda_jax.data.forms.base import Found, Query
from cosda_jax.data.forms.drawing import Annotation, shape_reader
from cosda_jax.data.labels import shapes
from cosda_jax.data.labels.legend import Legend
from cosda_jax.data.labels.shapes import Canvas
from cosda_jax.data.listing.names import grouped, stem_of
from cosda_jax.data.listing.pairing import Sample
from cosda_jax.data.pictures.files import path_of
from cosda_jax.data.selection.descriptions import find_data_yaml
from cosda_jax.errors import ContentError, CosdaError

_ROW = re.compile(r"^\s*\d+(\.0*)?([ \t,;]+[-+.\deE]+){4}", re.MULTILINE)
_NUMBER = re.compile(r"(?:^|\r)[ \t]*(\d{1,9})(?:\.0*)?\s", re.MULTILINE)
_NAME_LISTS = ("classes.txt", "obj.names", "classes.names")
_MARGIN = 0.5  # of the image, by which a point may lie outside it
_MAX_BYTES = 2**28


def find(query: Query) -> Found | None:
    """Open a set that YOLO text files label. Returns None if it has none."""
    files = grouped(query.documents(".txt") if query.coding else (), query.owners.namesake)
    images = {s.name: path_of(s.image) for s in query.images().samples} if files else {}
    own = {name: _likeliest(paths, images.get(name, "")) for name, paths in files.items()}
    if not any(_in_labels(path) or _ROW.search(texts.glance(path)) for path in own.values()):
        return None
    names, source = _names(query, list(own.values()))

    def annotation_of(sample: Sample) -> Annotation:
        path = own.get(sample.name, "")
        text = texts.read_text(path, _MAX_BYTES) if path else ""
        return Annotation(functools.partial(_draw, text, names, source), where=path)

    folder, first = os.path.dirname(next(iter(own.values()))), min(names)
    listing = query.images().with_labels({n: [own[n]] for n in own}, "label file", blank=folder)
    form = f"YOLO shapes, numbered as in {source}, where {first} is {names[first]}"
    return Found(listing, shape_reader(query, annotation_of, form), [source])


def _in_labels(path: str) -> bool:
    return "labels" in map(str.lower, Path(path).parts[-4:-1])


def _likeliest(paths: list[str], image: str) -> str:
    """Choose the label file where Ultralytics looks: under `labels` in place of `images`."""
    usual = "labels".join(os.path.dirname(image).lower().rsplit("images", 1))
    return max(paths, key=lambda path: (os.path.dirname(path).lower() == usual, _in_labels(path)))


def _names(query: Query, labels: list[str]) -> tuple[dict[int, str], str]:
    """Return the class names by YOLO's numbers, and the file that gave them."""
    if found := find_data_yaml(query):
        return found.names, found.path
    for path in query.files:
        if path.lower().endswith(YAML_SUFFIXES) and stem_of(path).lower() == "data":
            raise CosdaError(f"{path} has no `names`. Add them, like names: [crop, weed].")
    folders = set(map(os.path.dirname, labels))
    names, source = query.legend.classes.names, "the classes"
    lists = [path for path in query.files if os.path.basename(path).lower() in _NAME_LISTS]
    for source in sorted(lists, key=lambda path: os.path.dirname(path) not in folders)[:1]:
        names = tuple(texts.read_names(source)) or names
        # Elsewhere, a classes.txt may only be the file that was written for --classes.
        if os.path.dirname(source) in folders or not source.lower().endswith(".txt"):
            return dict(enumerate(names)), source
    objects = [name for name in names if name_key(name) != BACKGROUND]
    if len(objects) == len(names):
        return dict(enumerate(names)), source
    # YOLO has no background, so its numbers may or may not count this one.
    used = {int(number) for path in labels for number in _NUMBER.findall(texts.glance(path))}
    fitting = [
        own
        for own in (objects, list(names))
        if all(n < len(own) and name_key(own[n]) != BACKGROUND for n in used)
    ]
    if any(fitting[0][n] != own[n] for own in fitting for n in used):
        raise CosdaError(
            f"{query.name} has no data.yaml, so its numbers may or may not count the background. "
            f"Add one with names: [{', '.join(objects)}] if they do not, or with names: "
            f"[{', '.join(names)}] if they do."
        )
    return dict(enumerate(fitting[0] if fitting else names)), source


def _draw(text: str, names: dict[int, str], source: str, legend: Legend, canvas: Canvas) -> None:
    for line in text.splitlines():
        if not (row := line.split()) or row[0].startswith("#"):
            continue
        if len(row) < 5 or row[0].isalpha() or re.search("[,;]", line):
            raise ContentError(
                f"has the line {line[:60]!r}. Write a class's number, then x and y of each point, "
                "with decimal points and with spaces between."
            )
        number, numbers = float(row[0]), shapes.finite(row[1:])
        if number not in names:
            raise ContentError(f"uses the class {row[0]}, which has no name in {source}. Add it.")
        if len(numbers) % 2 == 0 and np.abs(numbers - 0.5).max() > 0.5 + _MARGIN:
            raise ContentError("has coordinates outside 0 to 1. Divide them by the image's size.")
        if is_box := len(numbers) == 4:
            centre, sides = numbers.reshape(2, 2)
            numbers = shapes.box(*(centre - sides / 2), *(centre + sides / 2)).ravel()
        points = numbers * np.resize(canvas.size, len(numbers))
        canvas.draw_polygon(points, legend.index(names[int(number)]), is_box=is_box)
