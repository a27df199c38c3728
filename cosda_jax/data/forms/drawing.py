"""Draws one image's shapes into a label, the right way up, for every form that has shapes.

A phone stores a photo sideways, with an EXIF tag that turns it upright. A tool's coordinates may
then refer to either. An annotation file that gives the upright size has settled that. One that
gives the stored size has not: its shapes may lie on the stored pixels, on the upright photo, or on
the upright photo squeezed to the stored size.
"""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import numpy as np

from cosda_jax.data.bad_files import BadFileError
from cosda_jax.data.forms.base import Label, LabelReader, Query
from cosda_jax.data.labels import cautions
from cosda_jax.data.labels.cautions import Finding
from cosda_jax.data.labels.legend import SMALLER, Legend
from cosda_jax.data.labels.shapes import Canvas, checked_size
from cosda_jax.data.listing.pairing import Sample
from cosda_jax.data.pictures.decoded import QUARTER_TURNS
from cosda_jax.data.pictures.files import location
from cosda_jax.data.pictures.formats import size_and_turn
from cosda_jax.data.pictures.pixels import turned
from cosda_jax.errors import ContentError, errors_in

# What a file's coordinates are. Label Studio's "shares" are fractions of the upright photo, times
# the size in the file. A format that many tools write may hold "either".
Coordinates = Literal["pixels", "shares", "either"]

_OVERHANG = 0.05  # of the shorter side: how far a shape may stick out of its image by accident


class Annotation(NamedTuple):
    """What an annotation file says about one image."""

    draw: Callable[[Legend, Canvas], None]
    size: tuple[Any, Any] = (None, None)  # of the image, as the file writes it
    coordinates: Coordinates = "pixels"
    where: str = ""  # the file that warnings name, if the image has one of its own


def shape_reader(
    query: Query, annotation_of: Callable[[Sample], Annotation], form: str, overlaps: str = SMALLER
) -> LabelReader:
    """Return the reader that draws each sample's annotation.

    `form` names the format and `overlaps` its rule for overlapping shapes, both for the line that
    `inspect` prints.
    """

    def read(sample: Sample) -> Label:
        with errors_in(f"{sample.label}, for {sample.name},", BadFileError):
            return _drawn(annotation_of(sample), sample, query)

    return LabelReader(read, query.legend.storage(form, overlaps))


def _drawn(annotation: Annotation, sample: Sample, query: Query) -> Label:
    (draw, given, coordinates, where), legend = annotation, query.legend
    stored, turn = size_and_turn(sample.image)
    upright = stored[::-1] if turn in QUARTER_TURNS else stored
    size = checked_size(*given) if any(given) else upright
    is_other = size != upright and not query.stand_in  # a stand-in may have any size
    if is_other and size != stored:
        raise ContentError(
            f"gives the image the size {size[0]}x{size[1]}, but it is {upright[0]}x{upright[1]}. "
            "Give the image that was labelled, or export the labels again."
        )
    draw(legend, canvas := Canvas(size, legend.blank))
    if is_other and (scale := _upright_scale(canvas, coordinates, sample)):
        draw(legend, canvas := Canvas(upright, legend.blank, scale))
    classes, findings = legend.finish(canvas.painted()), cautions.counted(canvas.findings, where)
    if is_other and canvas.size == stored:
        return Label(turned(classes, turn), True, [*findings, Finding(cautions.TURNED)])
    # A size shows only a quarter turn.
    is_settled = coordinates == "shares" or canvas.is_empty or (any(given) and stored != upright)
    if turn is not None and not is_settled:
        findings.append(Finding(cautions.TAGGED_PHOTO))
    return Label(classes, True, findings)


def _upright_scale(
    canvas: Canvas, coordinates: Coordinates, sample: Sample
) -> tuple[float, float] | None:
    """Return the scale that puts shapes on the upright photo, or None if they lie on the stored.

    `canvas` holds them at the photo's stored size. Without evidence for either, this raises.
    """
    width, height = size = canvas.size
    if canvas.has_full_masks or canvas.is_empty:
        return None
    if coordinates == "shares":
        return height / width, width / height
    reach = canvas.reach - 1 - _OVERHANG * min(size)
    fits_stored, fits_upright = (np.all(reach <= frame) for frame in (size, size[::-1]))
    if fits_upright and not fits_stored:
        return 1, 1
    if fits_stored and not fits_upright and coordinates == "pixels":
        return None
    raise ContentError(
        f"gives the swapped size {width}x{height}, but its EXIF orientation turns "
        f"{location(sample.image)} to {height}x{width}, and nothing shows which way the shapes "
        "lie. If they were drawn on the sideways photo, remove its tag. Otherwise save the photo "
        "upright, and export the shapes again."
    )
