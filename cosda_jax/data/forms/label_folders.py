"""Reads a folder of label pictures that are named like the images."""

from cosda_jax.data.forms.base import Form, Found, Query
from cosda_jax.data.forms.label_pictures import paired_by_name
from cosda_jax.data.listing import names, pairing


def find(query: Query) -> Found | None:
    """Pair the set's images with its label folder. Returns None if it has no such folder."""
    if not query.coding or not (labels := query.label_pictures):
        return None
    paths, _, notes = query.pictures
    # A picture that has a label is a photo, even if it is named like a mask.
    are_photos = query.masks and names.by_frame(paths).keys() <= names.by_frame(labels.paths).keys()
    images = pairing.list_images(paths, notes) if are_photos else query.images()
    return paired_by_name(images, labels.paths, labels.where, query.coding, query.name)


FORM = Form(find)
