"""Finds the image that a label file belongs to: by that file's name, or by a path written in it."""

import functools
import os
import re
import unicodedata
from collections.abc import Iterable
from pathlib import Path

from cosda_jax.data.listing import splits
from cosda_jax.data.listing.names import cuts, frame_of, grouped, stem_of

_NUMBERED = re.compile(r"(.+?)[_\-. ]+\(?\d+\)?")
_MOST_RIVALS = 64  # of one path's end; more are not told apart, which would take quadratic time


class Owners:
    """An index of images by name, for finding the image that a label file belongs to."""

    def __init__(self, images: Iterable[str]) -> None:
        self._frames = {frame_of(stem_of(path)): path for path in images}

    def named_as(self, stem: str) -> str | None:
        """Return the image with this stem. Letter case may differ, as it may on Windows."""
        frame = frame_of(stem)
        return self._frames.get(frame) or self._folded.get(frame.casefold())

    def namesake(self, path: str) -> str | None:
        """Return the image that has the stem of the file at `path`."""
        return self.named_as(stem_of(path))

    def with_suffix(self, stem: str) -> tuple[str, str] | None:
        """Return the image that `stem` is named after, and the suffix that it adds."""
        if image := self.named_as(stem):
            return image, ""
        frame = frame_of(stem)
        numbered = _NUMBERED.fullmatch(frame)
        bases = [base for base, _ in cuts(frame)][1:]
        bases += [base for base, _ in cuts(numbered[1])][1:] if numbered else []
        for known in (self._frames, self._bases):
            for base in bases:
                if image := known.get(base):
                    return image, frame[len(base) :]
        return None

    def with_number(self, path: str) -> str | None:
        """Return the image `a` for a file such as a_2.png, which may be its second mask."""
        numbered = _NUMBERED.fullmatch(frame_of(stem_of(path)))
        return self._frames.get(numbered[1]) if numbered else None

    def of(self, path: str) -> str | None:
        """Return the image that the file at `path` is named after, with or without a suffix."""
        found = self.with_suffix(stem_of(path))
        return found[0] if found else None

    @functools.cached_property
    def _folded(self) -> dict[str, str | None]:
        return _unique((frame.casefold(), path) for frame, path in self._frames.items())

    @functools.cached_property
    def _bases(self) -> dict[str, str | None]:
        """Index images by their names less a suffix, so that 7_sat goes with 7_mask."""
        frames = self._frames.items()
        return _unique((base, path) for frame, path in frames for base, end in cuts(frame) if end)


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


def _ends(path: str) -> list[str]:
    """Return the ends of a path without letter case, from all of it down to its last part."""
    parts = unicodedata.normalize("NFC", path.replace("\\", "/")).casefold().split("/")
    return ["/".join(parts[start:]) for start in range(len(parts))]


def _stem(path: str) -> str:
    return os.path.splitext(_ends(os.path.basename(path))[-1])[0]


def _unique(pairs: Iterable[tuple[str, str]]) -> dict[str, str | None]:
    found: dict[str, str | None] = {}
    for key, path in pairs:
        found[key] = None if key in found else path
    return found
