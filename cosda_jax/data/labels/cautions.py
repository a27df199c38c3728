"""Defines the warnings that labels may be wrong or incomplete, and sums them up for a set."""

from collections.abc import Iterable
from typing import NamedTuple

from cosda_jax.errors import some

COVERED = (
    "Some shapes or masks are wholly covered by another class, and are lost. Change their order "
    "if they should show."
)
BOXES = (
    "Some shapes are boxes among outlines, and are filled as rectangles. Redraw them as polygons "
    "if their objects are no rectangles."
)
TAGGED_PHOTO = (
    "Some photos have an EXIF orientation tag, and nothing shows whether their shapes follow it. "
    "They are drawn on the upright photo. Look at `cosda inspect --preview FILE`; if they lie on "
    "the stored pixels, remove the tags."
)


class Caution(str):
    """A warning after which `inspect` does not say "No problems"."""


class Finding(NamedTuple):
    """A reason for caution that showed while one label was read."""

    text: str  # the same for every label with this kind of flaw
    shapes: int = 0  # how many it concerns, if it is about shapes
    where: str = ""  # the file to name, if that is not the image


def left_out(kind: str) -> str:
    """Word the warning that shapes of one type are not drawn."""
    return f"Some shapes are left out: {kind[:60]}."


def summarize(findings: Iterable[Finding]) -> list[Caution]:
    """Give one warning for each kind of finding, with its count and its first few files."""
    kinds: dict[str, list[Finding]] = {}
    for finding in findings:
        kinds.setdefault(finding.text, []).append(finding)
    cautions = []
    for text, alike in kinds.items():
        count, files = sum(each.shapes for each in alike), some([each.where for each in alike])
        cautions.append(Caution(f"{text} {f'Found {count}' if count else 'Found'} in {files}."))
    return cautions
