"""Defines the warnings that labels may be wrong or incomplete, and sums them up for a set."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from cosda_jax.errors import some

COVERED = (
    "Some shapes or masks are wholly covered by another class, and are lost. Redraw or "
    "reorder them if they should show."
)
UNCLASSED = "Some features have no class, although others do. They are void."
FILLED = (
    "Some objects have a polygon inside another, which is filled, as their `area` says. "
    "If those are holes, remove or correct `area`."
)
BOXES = (
    "Some shapes are boxes, and are filled as rectangles, so the network will learn to draw boxes. "
    "For outlines, export polygons or masks."
)
TAGGED_PHOTO = (
    "Some photos have an EXIF orientation tag, and nothing shows whether their shapes follow it. "
    "They are drawn on the upright photo. Look at `cosda inspect --preview FILE`; if they lie on "
    "the stored pixels, remove the tags."
)


class Remark(str):
    """A note that only says how a set is read. Any other note is a warning."""


TURNED = Remark("Some labels lie sideways, as their photos are stored. Both are turned.")


class Unused(str):
    """A note that the files at `paths` were not read."""

    paths: Sequence[str]

    def __new__(cls, text: str, paths: Sequence[str]) -> "Unused":
        note = super().__new__(cls, text)
        note.paths = paths
        return note


class Finding(NamedTuple):
    """A warning or a remark that came up while one label was read."""

    text: str  # the same for every label with this kind of flaw
    shapes: int = 0  # how many it concerns, if it is about shapes
    where: str = ""  # the file to name, if that is not the image


def counted(counts: Mapping[str, int], where: str = "") -> list[Finding]:
    """Turn the number of shapes that each warning concerns into findings."""
    return [Finding(text, count, where) for text, count in counts.items() if count]


def left_out(kind: str) -> str:
    """Word the warning that shapes of one type are not drawn."""
    return f"Some shapes are left out: {kind[:60]}."


def summarize(findings: Iterable[Finding]) -> list[str]:
    """Give one note for each kind of finding, with its count and its first few files."""
    kinds: dict[str, list[Finding]] = {}
    for finding in findings:
        kinds.setdefault(finding.text, []).append(finding)
    notes = []
    for text, alike in kinds.items():
        count, files = sum(e.shapes for e in alike), some([*dict.fromkeys(e.where for e in alike)])
        notes.append(type(text)(f"{text} {f'Found {count}' if count else 'Found'} in {files}."))
    return notes
