"""Finds a file's owner: the image that the file is named after."""

import functools
import re
from collections.abc import Iterable

from cosda_jax.data.listing.names import cuts, frame_of, stem_of

_NUMBERED = re.compile(r"(.+?)[_\-. ]+\(?\d+\)?")


class Owners:
    """An index of images by name, for finding the image that a label file belongs to."""

    def __init__(self, images: Iterable[str]) -> None:
        self._frames = {frame_of(stem_of(path)): path for path in images}

    def named_as(self, stem: str) -> str | None:
        """Return the image with this stem. Letter case may differ, as it may on Windows."""
        frame = frame_of(stem)
        return self._frames.get(frame) or self._folded.get(frame.casefold())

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

    def with_number(self, stem: str) -> str | None:
        """Return the image `a` for a stem such as `a_2`, which may be its second mask."""
        numbered = _NUMBERED.fullmatch(frame_of(stem))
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


def _unique(pairs: Iterable[tuple[str, str]]) -> dict[str, str | None]:
    found: dict[str, str | None] = {}
    for key, path in pairs:
        found[key] = None if key in found else path
    return found
