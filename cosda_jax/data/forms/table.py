"""Lists every label form, and recognises the one that a set is stored in."""

import re

from cosda_jax import texts
from cosda_jax.data.forms import (
    coco,
    cvat,
    geojson,
    label_files,
    labelme,
    labelme_folders,
    public_sets,
    tfds,
    yolo,
)
from cosda_jax.data.forms.base import Form, Found, Kind, Query
from cosda_jax.data.forms.stacks import split_stacks
from cosda_jax.errors import CosdaError

# The order matters only to a set that holds its labels twice, as masks beside the shapes that they
# were drawn from. The earlier form is then read, and the other's files are named as unread.
FORMS: dict[str, Form] = {
    "labelme folders": labelme_folders.FORM,
    "label files": label_files.FORM,
    "labelme json": labelme.FORM,
    "coco json": coco.FORM,
    "cvat xml": cvat.FORM,
    "yolo text": yolo.FORM,
    "geojson": geojson.FORM,
    "gta5": public_sets.GTA5,
    "synthia": public_sets.SYNTHIA,
    "cityscapes": public_sets.CITYSCAPES,
    "tfds": tfds.FORM,
}

# The formats that no form reads: a sign in the file's text, the format's name, and what to export.
_UNREAD = (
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


def kinds() -> dict[str, Kind]:
    """Return the address prefixes, such as `folder` and `gta5`, by name."""
    return {form.kind.name: form.kind for form in FORMS.values()}


def recognise(kind: Kind, query: Query) -> Found:
    """Open the set in its form. One that no form recognises is images without labels."""
    for form in FORMS.values():
        if form.kind == kind and (found := form.find(query)):
            if not found.listing.samples:
                raise CosdaError(found.listing.problems[0])
            return found
    for path in query.documents(".json", ".xml", ".csv") if query.coding else ():
        _refuse_if_meant_as_labels(path)
    return Found(split_stacks(query.images()))


def _refuse_if_meant_as_labels(path: str) -> None:
    """Raise for a format that is not read, and for a file too damaged to show its format."""
    text = texts.glance(path)
    for sign, name, mend in _UNREAD:
        if re.search(sign, text):
            raise CosdaError(f"{path} is {name}, which is not read. {mend}")
    if not path.lower().endswith(".csv") and not text.rstrip("\x1a").endswith(("}", "]", ">")):
        raise CosdaError(f"{path} is empty or cut short. Export it again, or remove it.")
