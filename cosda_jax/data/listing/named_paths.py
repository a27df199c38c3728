"""Finds the picture that an annotation file means by a name or a path, among a set's pictures.

The path is often that of another machine, so it is matched from its end.
"""

import os
import unicodedata
from pathlib import Path

from cosda_jax.data.listing import splits

_Tail = tuple[str, ...]  # the last parts of a path, without letter case


class PathFinder:
    """An index of pictures by the ends of their paths. A search takes constant time."""

    def __init__(self, pictures: list[str], root: Path) -> None:
        self._root = root
        self._by_stem: dict[str, list[str]] = {}
        for path in pictures:
            self._by_stem.setdefault(_stem(path), []).append(path)
        # Only pictures that share their stem need the rest.
        self._by_tail: dict[_Tail, list[str]] = {}
        for path in (path for paths in self._by_stem.values() if paths[1:] for path in paths):
            parts = _parts(path)
            for start in range(len(parts)):
                self._by_tail.setdefault(parts[start:], []).append(path)
        self._by_folder: dict[str, dict[Path, list[str]]] = {}
        self._chosen: dict[tuple[str, str, str], list[str]] = {}

    def find(self, name: str, file: str, subset: str = "") -> list[str]:
        """Return the pictures that best fit `name`, a path with forward slashes written in `file`.

        Among those of its stem, the longest shared end of the path wins, then the exact spelling,
        then the nearest to `file`, then the folder that is named like the file or like `subset`.
        """
        # CVAT names a video's frames without an extension.
        found = self._by_stem.get(_stem(name)) or self._by_stem.get(_stem(f"{name}.png"), [])
        if len(found) < 2:
            return found
        parts = _parts(name)
        tail = next((parts[i:] for i in range(len(parts)) if parts[i:] in self._by_tail), ())
        if len(found := self._by_tail.get(tail, found)) == 1:
            return found
        ending = "/".join(name.split("/")[-len(tail) or -1 :])
        if (ending, file, subset) not in self._chosen:
            nearest = self._nearest(found, ending, file)
            words = splits.words_of(file, self._root) | {splits.split_named(subset)}
            fits = [len(self._folder_words(path) & words) for path in nearest]
            best = max(fits)
            chosen = [path for path, fit in zip(nearest, fits, strict=True) if fit == best]
            self._chosen[ending, file, subset] = chosen
        return self._chosen[ending, file, subset]

    def _nearest(self, paths: list[str], ending: str, file: str) -> list[str]:
        """Keep the paths below the deepest folder that holds both `file` and one of them."""
        if ending not in self._by_folder:
            exact = [path for path in paths if path.replace("\\", "/").endswith(ending)]
            below = self._by_folder[ending] = {}
            for path in exact or paths:
                for folder in Path(os.path.abspath(path)).parents:
                    below.setdefault(folder, []).append(path)
        below, folders = self._by_folder[ending], Path(os.path.abspath(file)).parents
        return next((below[folder] for folder in folders if folder in below), paths)

    def _folder_words(self, path: str) -> set[str]:
        return splits.words_of(os.path.dirname(path) + "/", self._root)


def _parts(path: str) -> _Tail:
    return tuple(unicodedata.normalize("NFC", path.replace("\\", "/")).casefold().split("/"))


def _stem(path: str) -> str:
    name = _parts(path)[-1]
    return name.rpartition(".")[0] or name
