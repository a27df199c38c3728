"""Reads YOLO labels: a text file for each image, with a class and a polygon or box on each line."""

import functools
import os
import re
from pathlib import Path

import numpy as np

from cosda_jax import texts
from cosda_jax.class_files.exports import YAML_SUFFIXES
from cosda_jax.classes import BACKGROUND, name_key
from cosda_jax.data.forms.base import Form, Found, Label, LabelReader, Query
from cosda_jax.data.forms.drawing import Drawer
from cosda_jax.data.labels import shapes
from cosda_jax.data.labels.legend import Legend
from cosda_jax.data.labels.shapes import Canvas, ShapeError, errors_in
from cosda_jax.data.listing.names import stem_of
from cosda_jax.data.listing.pairing import Listing
from cosda_jax.data.listing.samples import Sample
from cosda_jax.data.pictures.files import path_of
from cosda_jax.data.selection import data_yaml
from cosda_jax.errors import CosdaError, some

_ROW = re.compile(r"^\s*\d+(\.0*)?([ \t,;]+[-+.\deE]+){4}", re.MULTILINE)
_NUMBER = re.compile(r"(?:^|\r)[ \t]*(\d{1,9})(?:\.0*)?\s", re.MULTILINE)
_NAME_LISTS = ("classes.txt", "obj.names", "classes.names")
_MARGIN = 0.5  # of the image, by which a point may lie outside it
_MAX_BYTES = 2**28


def find(query: Query) -> Found | None:
    """Open a set that YOLO text files label. Returns None if it has none."""
    if not query.coding or not query.has_pictures or not (paths := query.documents(".txt")):
        return None
    files = dict[str, list[str]]()
    for path in paths:
        if image := query.owners.named_as(stem_of(path)):
            files.setdefault(image, []).append(path)
    own = {image: _likeliest(paths, image) for image, paths in files.items()}
    if not any(_in_labels(path) or _ROW.search(texts.glance(path)) for path in own.values()):
        return None
    legend, images = Legend(query.coding), query.images()
    names, source = _names(query, legend, list(own.values()))
    drawer = Drawer(query, legend)

    def draw(rows: list[list[str]], canvas: Canvas) -> None:
        for row in rows:
            runs, name = _shape(row, canvas, names, source)
            canvas.draw_runs([runs], legend.index(name), is_box=len(row) == 5)

    def read(sample: Sample) -> Label:
        with errors_in(path := own.get(path_of(sample.image), "")):
            rows = _rows(path) if path else []
            return drawer.label(sample, functools.partial(draw, rows), where=path)

    folder = os.path.dirname(next(iter(own.values())))
    samples = [s._replace(label=own.get(path_of(s.image), folder)) for s in images.samples]
    bare = [sample.name for sample in samples if path_of(sample.image) not in own]
    text = f"{len(bare)} images have no label file, so are background: {some(bare, 3)}."
    first = min(names)
    form = f"YOLO shapes, numbered as in {source}, where {first} is {names[first]}"
    storage = legend.storage(form)
    listing = Listing(samples, images.problems, [text] * bool(bare))
    return Found(listing, LabelReader(read, storage), [source])


def _in_labels(path: str) -> bool:
    return "labels" in map(str.lower, Path(path).parts[-4:-1])


def _likeliest(paths: list[str], image: str) -> str:
    """Choose the label file where Ultralytics looks: under `labels` in place of `images`."""
    usual = "labels".join(os.path.dirname(image).lower().rsplit("images", 1))
    return max(paths, key=lambda path: (os.path.dirname(path).lower() == usual, _in_labels(path)))


def _names(query: Query, legend: Legend, labels: list[str]) -> tuple[dict[int, str], str]:
    """Return the class names by YOLO's numbers, and the file that gave them."""
    if found := data_yaml.search(query):
        return found.names, found.path
    for path in query.files:
        if path.lower().endswith(YAML_SUFFIXES) and stem_of(path).lower() == "data":
            raise CosdaError(f"{path} has no `names`. Add them, like names: [crop, weed].")
    folders, names, source = set(map(os.path.dirname, labels)), legend.classes.names, "the classes"
    lists = [path for path in query.files if os.path.basename(path).lower() in _NAME_LISTS]
    for source in sorted(lists, key=lambda path: os.path.dirname(path) not in folders)[:1]:
        lines = texts.read_text(source, texts.MAX_YAML_BYTES).splitlines()
        names = tuple(line.strip() for line in lines if line.strip()) or names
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


def _rows(path: str) -> list[list[str]]:
    rows = (line.split() for line in texts.read_text(path, _MAX_BYTES).splitlines())
    return [row for row in rows if row and not row[0].startswith("#")]


def _shape(
    row: list[str], canvas: Canvas, names: dict[int, str], source: str
) -> tuple[np.ndarray, str]:
    """Return the run lengths and the class name of one line's polygon or box."""
    try:
        values = shapes.finite(row)
    except ValueError:
        values = np.empty(0)
    if len(values) < 5:
        raise ShapeError(
            f"has the line {' '.join(row)[:60]!r}. Write a class's number, then x and y of each "
            "point, with decimal points and with spaces between."
        )
    number, numbers = float(values[0]), values[1:]
    if number % 1 or int(number) not in names:
        raise ShapeError(f"uses the class {row[0]}, which has no name in {source}. Add it there.")
    if len(numbers) % 2 == 0 and np.abs(numbers - 0.5).max() > 0.5 + _MARGIN:
        raise ShapeError("has coordinates outside 0 to 1. Divide them by the image's size.")
    if len(numbers) == 4:
        centre, sides = numbers.reshape(2, 2)
        numbers = shapes.box(*(centre - sides / 2), *(centre + sides / 2)).ravel()
    return canvas.runs_of(numbers * np.resize(canvas.size, len(numbers))), names[int(number)]


FORM = Form(find)
