"""Every label form. Of the forms of a set's kind, the first that finds it reads it."""

from cosda_jax.data.forms import (
    arrays,
    cityscapes,
    class_masks,
    coco,
    cvat,
    geojson,
    gta5,
    label_folders,
    labelme,
    labelme_folders,
    leftovers,
    masks_beside,
    one_hot,
    several_masks,
    split_lists,
    stacks,
    synthia,
    tfds,
    voc,
    yolo,
)
from cosda_jax.data.forms.base import Form, Found, Kind, Query
from cosda_jax.data.listing.pairing import Listing

FORMS: dict[str, Form] = {
    "voc": voc.FORM,  # before the others, which would take images that its lists leave out
    "split lists": split_lists.FORM,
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
    "stacks": stacks.FORM,
    "gta5": gta5.FORM,
    "synthia": synthia.FORM,
    "cityscapes": cityscapes.FORM,
    "tfds": tfds.FORM,
}


def kinds() -> dict[str, Kind]:
    return {form.kind.name: form.kind for form in FORMS.values()}


def find(kind: Kind, query: Query) -> Found:
    """A set that no form finds is images without labels."""
    for form in FORMS.values():
        answer = form.find(query) if form.kind == kind else None
        if isinstance(answer, Found):
            return _accounted(query, answer)
        query = answer or query
    return _accounted(query, Found(query.images()))


def _accounted(query: Query, found: Found) -> Found:
    samples, problems, notes = found.listing
    notes = [*query.notes, *notes, *leftovers.notes(query, found)]
    return found._replace(listing=Listing(samples, [*query.problems, *problems], notes))
