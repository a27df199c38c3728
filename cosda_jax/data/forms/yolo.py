"""Reads YOLO labels: a text file for each image, with a class and a polygon or box on each line."""

import contextlib
import functools
import os
import re
from pathlib import Path

import numpy as np

from cosda_jax import texts
from cosda_jax.class_files.exports import YAML_SUFFIXES
from cosda_jax.classes import BACKGROUND, name_key
from cosda_jax.data.bad_files import BadFileError
from cosda_jax.data.forms import data_yaml
from cosda_jax.data.forms.base import Form, Found, Label, LabelReader, Query
from cosda_jax.data.forms.drawing import Drawer
from cosda_jax.data.labels import shapes
from cosda_jax.data.labels.legend import Legend, only_boxes
from cosda_jax.data.labels.shapes import Canvas, ShapeError, errors_in
from cosda_jax.data.listing.names import stem_of
from cosda_jax.data.listing.owners import Owners
from cosda_jax.data.listing.pairing import Listing
from cosda_jax.data.listing.samples import Sample
from cosda_jax.data.prefetch import spread_over
from cosda_jax.errors import CosdaError, some

_ROW = re.compile(r"^\s*\d+(\.0*)?([ \t,;]+[-+.\deE]+){4}", re.MULTILINE)
_NAME_LISTS = ("classes.txt", "obj.names", "classes.names")
_MARGIN = 0.5  # of the image, by which a point may lie outside it
_MAX_BYTES = 2**28
_LOOKED_AT = 512


def find(query: Query) -> Found | None:
    """Open a set that YOLO text files label. Returns None if it has none."""
    if not query.coding or not query.has_pictures or not (paths := query.documents(".txt")):
        return None
    images, owners, files = query.images(), Owners(query.pictures.paths), dict[str, list[str]]()
    for path in paths:
        if image := owners.named_as(stem_of(path)):
            files.setdefault(image, []).append(path)
    own = {image: _likeliest(paths, image) for image, paths in files.items()}
    if not any(_in_labels(path) or _ROW.search(texts.glance(path)) for path in own.values()):
        return None
    legend = Legend(query.coding)
    names, source, warning = _names(query, legend, list(own.values()))
    drawer = Drawer(query, legend, _has_only_boxes(list(own.values())))

    def draw(rows: list[list[str]], canvas: Canvas) -> None:
        drawn = [(*_shape(row, canvas, names, source), len(row) == 5) for row in rows]
        for runs, name, is_box in sorted(drawn, key=lambda shape: -shape[0][1::2].sum()):
            canvas.draw_runs([runs], legend.index(name), is_box=is_box)

    def read(sample: Sample) -> Label:
        with errors_in(path := own.get(str(sample.image), "")):
            rows = _rows(path) if path else []
            return drawer.label(sample, functools.partial(draw, rows), where=path)

    folder = os.path.dirname(next(iter(own.values())))
    listed = [images.samples[index] for index in range(len(images.samples))]
    samples = [sample._replace(label=own.get(str(sample.image), folder)) for sample in listed]
    notes = list(images.notes)
    if bare := [sample.name for sample in listed if sample.image not in own]:
        notes.append(f"{len(bare)} images have no label file, so are background: {some(bare, 3)}.")
    boxes = only_boxes(query.name) * drawer.has_only_boxes
    form = f"YOLO shapes, numbered as in {source}"
    storage = legend.storage(form, "the smaller wins, as in Ultralytics", warning, boxes)
    return Found(Listing(samples, images.problems, notes), LabelReader(read, storage), [source])


def _in_labels(path: str) -> bool:
    return "labels" in map(str.lower, Path(path).parts[-4:-1])


def _likeliest(paths: list[str], image: str) -> str:
    """Choose the label file where Ultralytics looks: under `labels` in place of `images`."""
    usual = "labels".join(os.path.dirname(image).lower().rsplit("images", 1))
    return max(paths, key=lambda path: (os.path.dirname(path).lower() == usual, _in_labels(path)))


def _names(query: Query, legend: Legend, labels: list[str]) -> tuple[dict[int, str], str, str]:
    """Return the class names by YOLO's numbers, the file that gave them, and any warning."""
    if found := data_yaml.search(query):
        return found.names, found.path, ""
    for path in query.files:
        if path.lower().endswith(YAML_SUFFIXES) and stem_of(path).lower() == "data":
            raise CosdaError(f"{path} has no `names`. Add them, like names: [crop, weed].")
    classes, folders, passed_over = legend.classes, set(map(os.path.dirname, labels)), ""
    lists = [path for path in query.files if os.path.basename(path).lower() in _NAME_LISTS]
    for path in sorted(lists, key=lambda path: os.path.dirname(path) not in folders):
        lines = texts.read_text(path, texts.MAX_YAML_BYTES).splitlines()
        listed = [line.strip() for line in lines if line.strip()]
        keys = list(map(name_key, listed))
        if BACKGROUND not in keys:
            if listed:
                return dict(enumerate(listed)), path, ""
            continue
        # A list with a background may only be the file that was written for --classes.
        is_yolos = os.path.dirname(path) in folders or not path.lower().endswith(".txt")
        is_yolos |= None not in map(legend.find, listed) and keys != [*map(name_key, classes.names)]
        if is_yolos or _uses(len(listed) - 1, labels):
            warning = f"By {path}, YOLO's class {keys.index(BACKGROUND)} is the background."
            return dict(enumerate(listed)), path, f"{warning} If it is not, remove that line."
        passed_over = f" {path} is not used for that, as it has a background."
    listed = [name for index, name in enumerate(classes.names) if index != classes.background]
    warning = (
        f"{query.name} has no data.yaml, so YOLO's class 0 is taken to be {listed[0]}, and so on "
        f"down the classes.{passed_over} If that is wrong, add a data.yaml with its `names`."
    )
    return dict(enumerate(listed)), "the classes", warning


def _uses(number: int, labels: list[str]) -> bool:
    """Tell whether a sample of the label files has a shape of the class `number`."""
    pattern = re.compile(rf"^\s*{number}(\.0*)?\s", re.MULTILINE)
    return any(pattern.search(texts.glance(labels[i])) for i in spread_over(labels, _LOOKED_AT))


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


def _has_only_boxes(paths: list[str]) -> bool:
    lengths = set()
    for path in paths:
        with contextlib.suppress(BadFileError), errors_in(path):  # it is reported when it is read
            lengths |= set(map(len, _rows(path)))
        if lengths - {5}:
            return False
    return bool(lengths)


FORM = Form(find)
