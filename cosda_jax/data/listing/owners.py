"""Which image a file is named after."""

import functools
import re
from collections.abc import Iterable

from cosda_jax.data.listing.names import cuts, frame_of, stem_of

_NUMBERED = re.compile(r"(.+?)[_\-. ]+\(?\d+\)?")


class Owners:
    def __init__(self, images: Iterable[str]) -> None:
        self._frames = {frame_of(stem_of(path)): path for path in images}

    def named_as(self, stem: str) -> str | None:
        """Windows does not tell letter cases apart, so neither do the tools that ran on it."""
        frame = frame_of(stem)
        return self._frames.get(frame) or self._folded.get(frame.casefold())

    def with_suffix(self, stem: str) -> tuple[str, str] | None:
        """The image, and the words that the stem adds to its name."""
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
        """As a_2 may be the second mask of a, or the label of an image that is gone."""
        numbered = _NUMBERED.fullmatch(frame_of(stem))
        return self._frames.get(numbered[1]) if numbered else None

    def of(self, path: str) -> str | None:
        found = self.with_suffix(stem_of(path))
        return found[0] if found else None

    @functools.cached_property
    def _folded(self) -> dict[str, str | None]:
        return _unique((frame.casefold(), path) for frame, path in self._frames.items())

    @functools.cached_property
    def _bases(self) -> dict[str, str | None]:
        """Images may have a suffix of their own: 7_sat goes with 7_mask."""
        frames = self._frames.items()
        return _unique((base, path) for frame, path in frames for base, end in cuts(frame) if end)


def _unique(pairs: Iterable[tuple[str, str]]) -> dict[str, str | None]:
    found: dict[str, str | None] = {}
    for key, path in pairs:
        found[key] = None if key in found else path
    return found
