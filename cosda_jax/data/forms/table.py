"""Lists every label form, and recognises the one that a set is stored in."""

import re

from cosda_jax import texts
from cosda_jax.classes import SYNTHIA_IDS
from cosda_jax.data.forms import coco, cvat, geojson, label_files, labelme, tfds, yolo
from cosda_jax.data.forms.base import Form, Found, Kind, Query
from cosda_jax.data.labels.storage import CITYSCAPES_NUMBERING, Numbering
from cosda_jax.data.listing.layouts import Layout
from cosda_jax.data.listing.pairing import split_stacks
from cosda_jax.errors import CosdaError

# The public sets, as their archives unzip or as tensorflow-datasets prepares them.
_GTA5_LAYOUT = Layout(("images",), ("labels",), "labels")
_SYNTHIA_LAYOUT = Layout(("RGB", "images"), ("LABELS", "synthia_mapped_to_cityscapes"), "GT/LABELS")
_CITYSCAPES_LAYOUT = Layout(("leftImg8bit",), ("gtFine",), "gtFine")
_SYNTHIA_IDS = Numbering("synthia", SYNTHIA_IDS, highest=22, has_instances=True)
_GTA5 = Kind("gta5", _GTA5_LAYOUT, CITYSCAPES_NUMBERING, has_splits=False)
_SYNTHIA = Kind("synthia", _SYNTHIA_LAYOUT, _SYNTHIA_IDS, has_splits=False)
_CITYSCAPES = Kind("cityscapes", _CITYSCAPES_LAYOUT, CITYSCAPES_NUMBERING, needs_split=True)
_TFDS = Kind("tfds", numbering=CITYSCAPES_NUMBERING, needs_split=True, in_records=True)

# The order matters only to a set that holds its labels twice, as masks beside the shapes that they
# were drawn from. The earlier form is then read, and the other's files are named as unread.
FORMS: dict[str, Form] = {
    "labelme folders": Form(labelme.in_folders),
    "label files": Form(label_files.find),
    "labelme json": Form(labelme.in_files),
    "coco json": Form(coco.find),
    "cvat xml": Form(cvat.find),
    "yolo text": Form(yolo.find),
    "geojson": Form(geojson.find),
    "gta5": Form(label_files.one_for_each_image, _GTA5),
    "synthia": Form(label_files.one_for_each_image, _SYNTHIA),
    "cityscapes": Form(label_files.one_for_each_image, _CITYSCAPES),
    "tfds": Form(tfds.find, _TFDS),
}

# The tools whose own formats no form reads, by a sign in the file's text.
_UNREAD = {
    r'shape_attributes|"_via_|"vid"\s*:[^{}]*"xy"': "the VGG Image Annotator (VIA)",
    r'"classTitle"|"size"\s*:\s*\{[^{}]*\}\s*,\s*"objects"': "Supervisely",
    r'"(polygon|brush|rectangle)labels"': "Label Studio",
}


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
    for sign, tool in _UNREAD.items():
        if re.search(sign, text):
            raise CosdaError(
                f"{path} is in the format of {tool}, which is not read. Export it there as COCO."
            )
    if not path.lower().endswith(".csv") and not text.rstrip("\x1a").endswith(("}", "]", ">")):
        raise CosdaError(f"{path} is empty or cut short. Export it again, or remove it.")
