"""Reads masks in the photos' own folder: a.jpg with a_mask.png or a.png."""

from cosda_jax.data.forms.base import Form, Found, Query
from cosda_jax.data.forms.label_pictures import paired_by_name


def find(query: Query) -> Found | None:
    """Pair the set's photos with the masks beside them. Returns None if there are none."""
    if not query.coding or not query.masks:
        return None
    masks, where = sorted(query.masks), query.pictures.where
    return paired_by_name(query.images(), masks, where, query.coding, query.name)


FORM = Form(find)
