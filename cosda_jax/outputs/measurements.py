"""Measures predictions, for the tables of `cosda predict --measure` and `--objects`."""

import contextlib
import csv
import functools
import itertools
import logging
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from nibabel import orientations
from tqdm import tqdm

from cosda_jax import sealing
from cosda_jax.classes import Classes
from cosda_jax.data.listing.names import grouped
from cosda_jax.data.pictures import nifti, volumes
from cosda_jax.data.pictures.pixel_sizes import PixelSize
from cosda_jax.data.pictures.pixels import count_values, turned_back
from cosda_jax.data.pictures.stacks import axes_of
from cosda_jax.errors import CosdaError, some
from cosda_jax.outputs import extents, objects
from cosda_jax.outputs.resuming import KeptClasses
from cosda_jax.outputs.writer import Item, Predicted

_SIZES = ("area", "area_unit", "volume", "volume_unit")
_PLACES = ("x", "y", "z", "x_min", "y_min", "z_min", "x_max", "y_max", "z_max")

_log = logging.getLogger(__name__)
# What a spreadsheet would take for a formula, a number, a truth value or a date.
_NOT_TEXT = re.compile(
    r"\s*[=+\-@].*|[\t\r].*|[\s.,(]*\d[\d\s.,:/%e+\-)]*|true|false"
    r"|(\d+[ \-]?)?(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}[ \-]?(?(1)\d*|\d+)",
    re.IGNORECASE | re.DOTALL,
)


class Tables(NamedTuple):
    """The tables that are wanted, and how objects are counted for them."""

    measure: Path | None = None  # has a row for each image and class
    objects: Path | None = None  # has a row for each object
    split_touching: bool = False
    by_page: bool = False


class Subject(NamedTuple):
    """What is measured as one: an image, a page, or the slices of a volume at one time."""

    name: str
    items: list[Item]
    size: PixelSize | None
    time_point: int | None = None
    first_slice: int = 0

    def checked(self, slices: Iterable[Predicted], most: float = np.inf) -> Iterator[Predicted]:
        """Passes its slices on, unless they differ in size or hold over `most` voxels."""
        shapes = set()
        for own in slices:
            shapes.add(own.classes.shape)
            if len(shapes) > 1:
                raise CosdaError(f"The pages of {self.name} differ in size. Pass --by-page.")
            if own.classes.size * len(self.items) > most:
                raise CosdaError(
                    f"{self.name} has over {most:,} voxels, too many for these options, which "
                    "hold a volume whole. Pass --by-page."
                )
            yield own


def subjects_of(items: Sequence[Item], by_page: bool) -> Iterator[Subject]:
    """Groups the pages of each stack that declares slices, or a distance between its pages."""
    for _, group in itertools.groupby(items, lambda item: item.source.path):
        source = (pages := list(group))[0].source
        if not source.pages:
            yield Subject(pages[0].name, pages, source.pixel_size())
            continue
        size, axes = source.pixel_size(), axes_of(source.path, source.pages)
        is_volume = volumes.is_volume(source.path) or axes.are_declared or (size and size.depth)
        times: dict[int | None, list[Item]] = {}
        for page in pages:
            times.setdefault(axes.time_point(page.page), []).append(page)
        for time, slices in times.items():
            if is_volume and slices[1:] and not by_page:
                yield Subject(source.name, slices, size, time)
            else:
                yield from (Subject(own.name, [own], size, time, z) for z, own in enumerate(slices))


def volumes_by_file(items: Sequence[Item]) -> dict[str, list[Subject]]:
    """Returns the volumes of each stack that has any: one for each time point."""
    subjects = subjects_of([item for item in items if item.page], by_page=False)
    return grouped(subjects, lambda own: own.items[0].source.path if own.items[1:] else None)


def write_tables(
    tables: Tables, origins: list[str], items: Sequence[Item], kept: KeptClasses, classes: Classes
) -> None:
    """Measures every class, also those that are absent. Pixels without data count nowhere."""
    # A volume that has lost a slice has no total.
    subjects = [s for s in subjects_of(items, tables.by_page) if all(i in kept for i in s.items)]
    sources = [own.items[0].source for own in subjects]
    texts = [*classes.names, *(own.name + (own.size.unit if own.size else "") for own in subjects)]
    times = ["time_point"] * any(own.time_point for own in subjects)
    has_slices = any(source.pages for source in sources)
    places = [column for column in _PLACES if has_slices or column[0] != "z"]
    places += ["map_x", "map_y"] * any("transform" in source.georeference for source in sources)
    of_classes = "image", "class", "pixels", "share", "objects", *_SIZES, *times
    of_objects = "image", "class", "object", "pixels", *_SIZES, *places, *times
    with (
        _csv_table(tables.measure, origins, of_classes, texts) as add_class,
        _csv_table(tables.objects, origins, of_objects, texts) as add_object,
    ):
        for subject in tqdm(subjects, "Measuring", leave=False, disable=None):
            read = functools.lru_cache(1)(functools.partial(_slice, kept, subject))
            slices = subject.checked(map(read, range(len(subject.items))))
            counts = np.sum([count_values(own.classes) for own in slices], 0)
            for index, name in enumerate(classes.names):
                row = {"image": subject.name, "class": name, "time_point": subject.time_point}
                is_background, count, weight = index == classes.background, 0, 0.0
                split = tables.split_touching and not is_background
                found = _objects(subject, read, index, classes.background, split)
                for table in found if counts[index] else ():
                    if tables.objects and not is_background:
                        for number, own in enumerate(_described(subject, table), count + 1):
                            add_object(row | own | {"object": number})
                    count, weight = count + table.shape[1], weight + extents.sizes(table)[1].sum()
                share = counts[index] / max(counts[: len(classes)].sum(), 1)
                totals = {"pixels": counts[index], "share": share, "objects": count}
                add_class(row | totals | _in_units(subject, weight))
    if unsized := {own.items[0].source.path for own in subjects if not own.size}:
        _log.warning(
            "Areas are left empty where a file gives no certain pixel size: %s. "
            "--pixel-size gives one, as in 0.25um, or 0.25,0.25,2um for a volume.",
            some(sorted(unsized), 3),
        )


def _slice(kept: KeptClasses, subject: Subject, z: int) -> Predicted:
    """Returns one slice, with its classes on the grid of its outputs."""
    page = kept[subject.items[z]]
    is_map = page.item.source.georeference
    return page._replace(classes=turned_back(page.classes, page.turn)) if is_map else page


def _objects(
    subject: Subject,
    read: Callable[[int], Predicted],
    index: int,
    background: int | None,
    split: bool,
) -> Iterator[np.ndarray]:
    """Yields tables of `extents` that together hold each object of a class."""
    size, slices = subject.size or PixelSize(1, 1, ""), map(read, range(len(subject.items)))
    if not split:
        yield from extents.through((own.classes == index for own in slices), size.factors)
        return
    spacing = size.depth or size.width, size.height, size.width
    labels = np.stack([own.classes for own in subject.checked(slices, objects.MOST_SPLIT_VOXELS)])
    labels = labels if subject.items[1:] else labels[0]
    numbers, count = objects.split_objects(labels, index, background, spacing[-labels.ndim :])
    yield extents.of_numbered(numbers.reshape(-1, *labels.shape[-2:]), count, size.factors)


def _described(subject: Subject, table: np.ndarray) -> Iterator[dict[str, Any]]:
    """Yields the cells of each object: its sizes, and its place by the indices of its file."""
    source, places = subject.items[0].source, extents.places(table)
    places[:, 2] += subject.first_slice
    if volumes.is_volume(source.path):
        layout = nifti.layout_of(source.path)
        stored_shape = np.take(layout.shape, layout.to_slices[:, 0].astype(int))
        to_stored = orientations.inv_ornt_aff(layout.to_slices, stored_shape)
        places = to_stored[:3, :3] @ places[:, ::-1] + to_stored[:3, 3:]
        places[1:] = np.sort(places[1:], axis=0)
    columns = dict(zip(_PLACES, places.reshape(len(_PLACES), -1), strict=True))
    if transform := source.georeference.get("transform"):
        on_map = np.reshape(transform[:6], (2, 3))
        columns["map_x"], columns["map_y"] = on_map[:, :2] @ (places[0, :2] + 0.5) + on_map[:, 2:]
    for pixels, weight, *place in zip(*extents.sizes(table), *columns.values(), strict=True):
        cells = dict(zip(columns, place, strict=True))
        yield cells | {"pixels": int(pixels)} | _in_units(subject, weight)


def _in_units(subject: Subject, pixels: float) -> dict[str, Any]:
    """Returns the area of so many pixels, unless they are a volume's, and their volume."""
    if not (size := subject.size):
        return {}
    area = pixels * size.width * size.height
    cells = {} if subject.items[1:] else {"area": area, "area_unit": f"{size.unit}^2"}
    return cells | (
        {"volume": area * size.depth, "volume_unit": f"{size.unit}^3"} if size.depth else {}
    )


@contextlib.contextmanager
def _csv_table(
    path: Path | None, origins: Sequence[str], columns: Sequence[str], texts: Iterable[str]
) -> Iterator[Callable[[Mapping[str, object]], object]]:
    """Yields a function that adds a row, if there is a `path`. `texts` are all that cells hold.

    A spreadsheet and a script read the same from the file.
    """
    if not path:
        yield lambda row: None
        return
    # Excel reads UTF-8 only after a byte order mark, which some scripts stumble over.
    encoding = "ascii" if all(text.isascii() for text in texts) else "utf-8-sig"
    with (
        sealing.output(path, origins) as scratch,
        scratch.open("w", encoding=encoding, errors="backslashreplace", newline="") as file,
    ):
        writer = csv.writer(file)
        writer.writerow(columns)
        yield lambda row: writer.writerow([_cell(row.get(column)) for column in columns])


def _cell(value: object) -> object:
    if isinstance(value, float):
        return f"{value + 0:.10g}"  # adding turns -0 into 0
    return _as_text(value) if isinstance(value, str) else value


@functools.lru_cache(maxsize=1024)
def _as_text(text: str) -> str:
    return f"'{text}" if _NOT_TEXT.fullmatch(text) else text
