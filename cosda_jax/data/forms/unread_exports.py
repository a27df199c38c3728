"""Refuses the annotation formats that are recognised but not read, saying what to export."""

import re

from cosda_jax import texts
from cosda_jax.data.forms.base import Form, Query
from cosda_jax.errors import CosdaError

# A sign in the file's text, the format's name, and the mend.
_FORMATS = (
    (
        r'shape_attributes|"_via_|"vid"\s*:[^{}]*"xy"',
        "a file of the VGG Image Annotator (VIA)",
        "In VIA, choose Annotation > Export Annotations (COCO format).",
    ),
    (
        r'"classTitle"|"size"\s*:\s*\{[^{}]*\}\s*,\s*"objects"',
        "Supervisely's own JSON",
        "In Supervisely, export the project as COCO or as masks.",
    ),
    (
        r'"(polygon|brush|rectangle)labels"',
        "Label Studio's own JSON",
        "In Label Studio, export the project as COCO.",
    ),
)


def find(query: Query) -> None:
    """Raise if the set's labels are in such a format. It is tried after every form that reads."""
    for path in query.documents(".json", ".csv") if query.coding else ():
        text = texts.glance(path)
        for sign, name, mend in _FORMATS:
            if re.search(sign, text):
                raise CosdaError(f"{path} is {name}, which is not read. {mend}")


FORM = Form(find)
