"""Every label form. Of the forms of a set's kind, the first that finds it reads it."""

from cosda_jax.data.forms import cityscapes, gta5, label_folders, masks_beside, synthia, tfds, voc
from cosda_jax.data.forms.base import Form, Found, Kind, Query

FORMS: dict[str, Form] = {
    "voc": voc.FORM,  # before the next two, which would take images that its lists leave out
    "label folders": label_folders.FORM,
    "masks beside photos": masks_beside.FORM,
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
        if form.kind == kind and (found := form.find(query)):
            return found
    return Found(query.images())
