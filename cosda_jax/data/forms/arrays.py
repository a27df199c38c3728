"""Reads masks that are saved as .npy files, in a folder of labels or beside the images."""

from cosda_jax.data.forms.base import Form, Found, Query
from cosda_jax.data.forms.label_pictures import paired_by_name


def find(query: Query) -> Found | None:
    """Pair the set's images with .npy masks by name. Returns None if there are none."""
    if not query.coding or not query.arrays:
        return None
    paths, where, _ = query.arrays
    return paired_by_name(query.images(), paths, where, query.coding, query.name)


FORM = Form(find)
