"""Decides which class each GeoJSON feature has, once for a whole set.

A property holds the class, or else the file is named after it. Failing both, with two classes, a
feature is the one that is not the background. That is a guess, so anything against it is a warning.
"""

import re
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from cosda_jax.classes import IGNORE, name_key
from cosda_jax.data.labels.cautions import Caution
from cosda_jax.data.labels.features import Polygon
from cosda_jax.data.labels.legend import Legend
from cosda_jax.data.labels.lookup import INVALID, value_table
from cosda_jax.data.labels.shapes import ShapeError, errors_in
from cosda_jax.data.labels.storage import Coding
from cosda_jax.errors import CosdaError, some

# Names of properties, as `name_key` spells them. The first holds classes whatever its values are.
_CLASS_KEY = re.compile(r"(class|label|category)[ -]?(name|id|value|code)?|classification|dn")
_LIKELY_KEY = re.compile(r"(land ?)?(cover|use)|lu?lc|lc|(grid ?)?code|value|type|kind|cls|target")
_NO_CLASS_KEY = re.compile(
    r"(.* )?(f|g|u|o|object|feature)?id|index|number|no|nr|(shape )?(area|len(gth?)?)|is ?locked"
)
_TRUTHS = {"false": False, "no": False, "true": True, "yes": True}
_QUPATHS_VOID = "ignore*"


def text_of(value: Any) -> str:
    """Spell a property's value as a name. QuPath nests the name in a record."""
    if isinstance(value, dict):
        value = value.get("name") or ": ".join(map(str, value.get("names") or [value]))
    return str(value).removesuffix(".0")


def words_of(path: str) -> list[str]:
    """Return the words of a file's stem, in lower case and without numbers."""
    return re.findall(r"[^\W\d_]+", name_key(Path(path).stem))


def class_in_name(path: str, legend: Legend) -> int | None:
    """Return the one class that a file is named after, as buildings.geojson is after building."""
    words = f" {' '.join(re.findall(r'[^ .-]+', name_key(Path(path).stem)))} "
    keys = map(name_key, legend.classes.names)
    found = [
        i for i, key in enumerate(keys) if any(f" {key}{s} " in words for s in ("", "s", "es"))
    ]
    return found[0] if len(found) == 1 else None


class FeatureClasses:
    """The rule that gives a set's features their classes, and the warnings about it."""

    def __init__(self, polygons: list[Polygon], coding: Coding, tiles: set[str]) -> None:
        """`tiles` are the files that are named after an image, and so after no class."""
        self._legend, self._values = Legend(coding), value_table(coding)
        self._tiles, paths = tiles, {polygon.path for polygon in polygons} - tiles
        self._of_file = {path: class_in_name(path, self._legend) for path in paths}
        columns: dict[str, Counter[str]] = {}
        for polygon in polygons:
            for key, value in polygon.properties.items():
                if value is not None:
                    columns.setdefault(key, Counter())[text_of(value)] += 1
        self.warnings: list[str] = []
        self.key = self._key_of_names(columns, len(polygons)) or self._key_of_values(columns)

    def is_stated(self, polygon: Polygon) -> bool:
        """Tell whether a property or the file's name gives the polygon's class."""
        has_value = polygon.properties.get(self.key) is not None
        return has_value or self._of_file.get(polygon.path) is not None

    def of(self, polygon: Polygon) -> int:
        """Return a polygon's class, or raise if it has none."""
        value, named = polygon.properties.get(self.key), self._of_file.get(polygon.path)
        index = self._class_of(text_of(value), self.key) if value is not None else named
        index = self._legend.foreground if value is None and index is None else index
        if index is not None:
            return index
        with errors_in(polygon.path, CosdaError):
            if value is not None:
                return self._legend.index(text_of(value))
            keys = some(list(polygon.properties)) or "none"
            raise ShapeError(
                f"has a feature with no class among its properties ({keys}). Give each a property "
                "`class` with the name of one."
            )

    def describe(self) -> str:
        """Word the rule, for the line that `inspect` prints."""
        foreground = self._legend.foreground
        if self.key:
            return f"by their property {self.key!r}"
        if foreground is None or set(self._of_file.values()) - {None, foreground}:
            return "by the names of their files"
        return f"all {self._legend.classes.names[foreground]}"

    def mixed_files(self, polygons: Iterable[Polygon]) -> list[str]:
        """Warn if files that seem to hold different things are all read as the foreground."""
        paths = {p.path: self.is_stated(p) for p in polygons if p.path not in self._tiles}
        unstated = [path for path, is_stated in paths.items() if not is_stated]
        if not unstated or len({" ".join(words_of(path)) for path in paths}) < 2:
            return []
        name = self._legend.classes.names[self._legend.foreground or 0]
        return [
            Caution(
                f"The features of {some(unstated, 3)} state no class, and are all read as {name}. "
                "Move away a file of other things, or name it aoi.geojson if it outlines the "
                "labelled area."
            )
        ]

    def _class_of(self, text: str, key: str) -> int | None:
        """Read a value as a class's name, as its stored value, or as yes or no."""
        legend, truth = self._legend, _TRUTHS.get(text.lower())
        if (index := legend.find(text)) is not None:
            return index
        if text.lower() == _QUPATHS_VOID:
            return IGNORE
        if legend.foreground is not None and legend.find(key) == legend.foreground:
            truth = truth is not False and text != "0"  # as OpenStreetMap's building=house
        if truth is not None and legend.foreground is not None:
            return legend.foreground if truth else legend.background
        is_value = re.fullmatch(r"[0-9]{1,5}", text) and int(text) < len(self._values)
        index = int(self._values[int(text)]) if is_value else INVALID
        return None if index == INVALID else index

    def _hits(self, column: Counter[str]) -> int:
        return sum(count for text, count in column.items() if self._legend.find(text) is not None)

    def _key_of_names(self, columns: dict[str, Counter[str]], count: int) -> str:
        """Return the property that holds names of classes, or is called `class` or the like."""
        legend, hits = self._legend, {key: self._hits(column) for key, column in columns.items()}
        is_usual = {key: bool(_CLASS_KEY.fullmatch(name_key(key))) for key in columns}

        def holds_names(key: str) -> bool:
            if legend.foreground is None:
                return hits[key] > 0
            # With two classes, a survey's own `type` or `name` may match now and then by chance.
            is_telling = 2 * hits[key] > count or legend.background in map(
                legend.find, columns[key]
            )
            return hits[key] == columns[key].total() and is_telling

        keys = [key for key in columns if is_usual[key] or holds_names(key)]
        return max(keys, key=lambda key: (hits[key], is_usual[key]), default="")

    def _key_of_values(self, columns: dict[str, Counter[str]]) -> str:
        """Return another property whose values are the classes', and warn of those that may be."""
        legend = self._legend
        columns = {key: column for key, column in columns.items() if not _is_no_class(key)}
        found = {key: {self._class_of(text, key) for text in own} for key, own in columns.items()}
        fitting = [key for key, own in found.items() if len(own) > 1 and not own & {None, IGNORE}]
        likely = [k for k in columns if _LIKELY_KEY.fullmatch(name_key(k)) or legend.find(k)]
        if len(sure := [key for key in fitting if key in likely]) == 1:
            return sure[0]
        if legend.foreground is None:
            return ""
        mend = "Call the property that holds the classes `class`; if there is none, add it."
        if fitting and len(columns) == 1:
            self.warnings.append(
                Caution(f"The property {fitting[0]!r} is read as the class. {mend}")
            )
            return fitting[0]
        suspects = [
            key
            for key, own in columns.items()
            if (legend.background in found[key] and (1 < len(own) <= 3 or key in likely))
            or (len(own) > 1 and (self._hits(own) or (key in likely and legend.find(key) is None)))
        ]
        if suspects:
            text = f"The property {some(list(map(repr, suspects)), 3)} may hold classes"
            self.warnings.append(Caution(f"{text}, and is not used. {mend}"))
        return ""


def _is_no_class(key: str) -> bool:
    return bool(_NO_CLASS_KEY.fullmatch(name_key(key)))
