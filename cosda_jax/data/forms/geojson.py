"""Recognises GeoJSON labels, which lie on maps or in the pixels of plain images."""

import re

from cosda_jax import texts
from cosda_jax.data.forms.base import Found, Query
from cosda_jax.data.pictures.maps import grid_of

_TYPE = re.compile(r'"type"\s*:\s*"Feature(Collection)?"')


def find(query: Query) -> Found | None:
    """Open a set that GeoJSON files label. Returns None if it has none."""
    paths = query.documents(".geojson", ".json") if query.coding and query.photos else []
    paths = [p for p in paths if p.lower().endswith(".geojson") or _TYPE.search(texts.glance(p))]
    if not paths:
        return None
    from cosda_jax.data.forms import geojson_maps, geojson_pixels  # which import shapely

    are_maps = any(map(grid_of, query.photos))
    return (geojson_maps if are_maps else geojson_pixels).read_set(query, paths)
