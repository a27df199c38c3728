"""Finds the image that a label file belongs to: by that file's name, or by a path written in it."""

import functools
import os
import re
import unicodedata
from collections.abc import Callable, Iterable
from itertools import islice, product
from pathlib import Path

from cosda_jax.data.listing import splits
from cosda_jax.data.listing.names import MOST_SUFFIX_WORDS, cuts, frame_of, grouped, stem_of

NUMBER = re.compile(r"(?<=[^_\-. ])[_\-. ]+\(?\d+\)?$")  # that ends a stem, as in a_2 or a (2)
_MOST_RIVALS = 64  # of one path's end; more are not told apart, which would take quadratic time


_Index = dict[tuple[str | None, str], str]  # of names, by a subfolder or None, and a key


class Owners:
    """An index of images' names, for finding the image that a label file is named after.

    Where names have subfolders, the file's own folders tell which is meant. If they do not and
    several images fit, the answer is their bare stem, which `Listing.with_labels` refuses.
    """

    def __init__(self, names: Iterable[str]) -> None:
        self._names = list(names)
        self._subfolders = {_fold(name.rpartition("/")[0]) for name in self._names}
        self._bases = functools.cache(self._index_without)
        self.with_suffix = functools.cache(self._with_suffix)  # several forms ask of each file

    def namesake(self, path: str) -> str | None:
        """Return the image that has the file's stem. Letter case may differ, as on Windows."""
        subfolder, frame = self._subfolder(path), frame_of(stem_of(path))
        exact = self._bases(0).get((subfolder, frame))
        return exact or self._folded.get((subfolder, frame.casefold())) or None

    def _with_suffix(self, path: str) -> tuple[str, str]:
        """Return the image that a file is named after, or "", and the suffix that it adds."""
        if name := self.namesake(path):
            return name, ""
        subfolder, frame = self._subfolder(path), frame_of(stem_of(path))
        bases = [base for base, _ in cuts(frame)]
        bases += [base for base, suffix in cuts(NUMBER.sub("", frame)) if suffix]
        for words, base in product(range(MOST_SUFFIX_WORDS + 1), bases):
            if name := self._bases(words).get((subfolder, base)):
                return name, frame[len(base) :]
        return "", ""

    def of(self, path: str) -> str | None:
        """Return the image that a file is named after, with or without a suffix."""
        return self.with_suffix(path)[0] or None

    @functools.cached_property
    def _folded(self) -> _Index:
        return self._index(lambda frame: [frame.casefold()])

    def _index_without(self, words: int) -> _Index:
        """Index images by their names less the last `words`, so that 7_sat goes with 7_mask."""
        return self._index(lambda frame: (cut[0] for cut in islice(cuts(frame), words, words + 1)))

    def _index(self, keys_of: Callable[[str], Iterable[str]]) -> _Index:
        index = _Index()
        for name in self._names:
            subfolder, _, stem = name.rpartition("/")
            for key in product((_fold(subfolder), None), keys_of(frame_of(stem))):
                if (other := index.setdefault(key, name)) != name:
                    index[key] = stem if other.rpartition("/")[2] == stem else ""
        return index

    def _subfolder(self, path: str) -> str | None:
        """Return the images' subfolder that recurs in a path: the innermost, and then longest."""
        parts = _fold(path).split("/")[:-1] if any(self._subfolders) else []
        runs = [parts[start:end] for end in range(len(parts), 0, -1) for start in range(end)]
        return next(filter(self._subfolders.__contains__, [*map("/".join, runs), ""]), None)


class PathFinder:
    """An index of pictures by the ends of their paths, since a path may be another machine's."""

    def __init__(self, pictures: list[str], root: Path) -> None:
        self._root, self._by_stem = root, grouped(pictures, _stem)
        self._by_end: dict[str, list[str]] = {}  # only pictures that share their stem need this
        for path in (path for paths in self._by_stem.values() if paths[1:] for path in paths):
            for end in _ends(path):
                self._by_end.setdefault(end, []).append(path)

    def find(self, name: str, file: str, subset: str = "") -> list[str]:
        """Return the pictures that best fit `name`, a path with forward slashes written in `file`.

        Among those of its stem, the longest shared end of the path wins, then the exact spelling,
        then the nearest to `file`, then the folder that is named like the file or like `subset`.
        """
        # CVAT names a video's frames without an extension.
        found = self._by_stem.get(_stem(name)) or self._by_stem.get(_stem(f"{name}.png"), [])
        end = next(filter(self._by_end.__contains__, _ends(name)), "")
        if not 1 < len(found := self._by_end.get(end, found)) <= _MOST_RIVALS:
            return found
        above = set(Path(os.path.abspath(file)).parents)
        words = splits.words_of(file, self._root) | {splits.split_named(subset)}

        def fit(path: str) -> tuple[int, ...]:
            return (
                path.replace("\\", "/").endswith(name[-len(end) :]),
                len(above.intersection(Path(os.path.abspath(path)).parents)),
                len(words & splits.words_of(os.path.dirname(path) + "/", self._root)),
            )

        best = max(map(fit, found))
        return [path for path in found if fit(path) == best]


def _fold(path: str) -> str:
    """Spell a path without letter case, and alike on every system."""
    return unicodedata.normalize("NFC", path.replace("\\", "/")).casefold()


def _ends(path: str) -> list[str]:
    """Return the ends of a path, from all of it down to its last part."""
    parts = _fold(path).split("/")
    return ["/".join(parts[start:]) for start in range(len(parts))]


def _stem(path: str) -> str:
    return os.path.splitext(_fold(path).rpartition("/")[2])[0]
