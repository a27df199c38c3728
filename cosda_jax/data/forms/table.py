"""Lists every label form. A set is read by the first form of its kind that recognises it."""

from cosda_jax.data.forms import (
    arrays,
    cityscapes,
    class_masks,
    coco,
    cvat,
    data_yaml,
    geojson,
    geojson_pixels,
    gta5,
    label_folders,
    labelme,
    labelme_folders,
    leftovers,
    masks_beside,
    nnunet,
    one_hot,
    several_masks,
    split_lists,
    stacks,
    synthia,
    tfds,
    unread_exports,
    voc,
    yolo,
)
from cosda_jax.data.forms.base import Form, Found, Kind, Query
from cosda_jax.data.listing.pairing import Listing

FORMS: dict[str, Form] = {
    "voc": voc.FORM,  # before the others, which would take images that its lists leave out
    # These three only narrow the query.
    "ultralytics yaml": data_yaml.FORM,
    "nnu-net": nnunet.FORM,
    "split lists": split_lists.FORM,
    "channel files": nnunet.CHANNELS_FORM,
    "labelme folders": labelme_folders.FORM,
    "several masks": several_masks.FORM,
    "mask for each class": class_masks.FORM,
    "one-hot bands": one_hot.FORM,
    # Masks come before shapes: a set that has both was most often drawn from those shapes.
    "label folders": label_folders.FORM,
    "masks beside photos": masks_beside.FORM,
    "npy masks": arrays.FORM,
    "labelme json": labelme.FORM,
    "coco json": coco.FORM,
    "cvat xml": cvat.FORM,
    "yolo text": yolo.FORM,
    "geojson": geojson.FORM,
    "geojson in pixels": geojson_pixels.FORM,
    "unread exports": unread_exports.FORM,
    "stacks": stacks.FORM,
    "gta5": gta5.FORM,
    "synthia": synthia.FORM,
    "cityscapes": cityscapes.FORM,
    "tfds": tfds.FORM,
}


def kinds() -> dict[str, Kind]:
    """Return the address prefixes, such as `folder` and `gta5`, by name."""
    return {form.kind.name: form.kind for form in FORMS.values()}


def find(kind: Kind, query: Query) -> Found:
    """Try the forms of `kind` in order. A set that none recognises is images without labels."""
    for form in FORMS.values():
        result = form.find(query) if form.kind == kind else None
        if isinstance(result, Found):
            return _with_notes(query, result)
        query = result or query
    return _with_notes(query, Found(query.images()))


def _with_notes(query: Query, found: Found) -> Found:
    """Add the query's own problems and notes, and a warning of unused label files."""
    samples, problems, notes = found.listing
    notes = [*query.notes, *notes, *leftovers.notes(query, found)]
    listing = Listing(samples, list(dict.fromkeys([*query.problems, *problems])), notes)
    return found._replace(listing=listing, is_ct=query.is_ct)
