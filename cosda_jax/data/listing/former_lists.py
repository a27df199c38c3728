"""Reads a list of images as format 3 did, only so that a run from then resumes on the same ones."""

import os
import re

from cosda_jax import texts
from cosda_jax.data.listing.image_lists import MAX_BYTES, images_meant, paths_by_stem
from cosda_jax.data.listing.names import stem_of
from cosda_jax.data.listing.owners import Owners


def read_former_list(file: str, photos: list[str]) -> tuple[set[str], list[str]]:
    """Returns what `read_list` does, but takes each line's first cell that names an image."""
    owners, by_stem = Owners(photos), paths_by_stem(photos)
    listed, missing = set[str](), []
    lines = [line.strip() for line in texts.read_text(file, MAX_BYTES).splitlines()]
    lines = [line for line in lines if line.strip(",;") and not line.startswith("#")]
    for number, line in enumerate(lines):
        cells = [line, *re.split(r"[,;\t]", line)[:2], line.split()[0]]
        cells = [cell.strip("\"' ").replace("\\", "/") for cell in cells]
        cells = [*cells[1:], cells[0]] if len(re.findall(r"\.[a-zA-Z]{3,4}\b", line)) > 1 else cells
        stems = ((cell, name(cell)) for cell in cells for name in (os.path.basename, stem_of))
        cell, image = next(((c, i) for c, s in stems if (i := owners.named_as(s))), ("", None))
        if image:
            listed.update(images_meant(cell, by_stem[stem_of(image)]))
        elif number or not re.fullmatch(r"[^\W\d]+([\s,;]+[^\W\d]+)*", line.replace('"', "")):
            missing.append(line[:80])  # a first line of words alone is a header
    return listed, missing
