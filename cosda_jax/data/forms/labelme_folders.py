"""Reads the NAME_json folders that LabelMe exports. Each numbers its classes in its own way."""

import os

import numpy as np

from cosda_jax import texts
from cosda_jax.data.bad_files import BadFileError
from cosda_jax.data.forms.base import Form, Found, Label, LabelReader, Query
from cosda_jax.data.labels.stored import read_stored_label
from cosda_jax.data.listing import splits
from cosda_jax.data.listing.names import names_of
from cosda_jax.data.listing.owners import Owners
from cosda_jax.data.listing.samples import Listing, Sample
from cosda_jax.errors import ContentError, errors_in

_IMAGE, _LABEL, _NAMES = "img.png", "label.png", "label_names.txt"


def find(query: Query) -> Found | None:
    """Open a set of LabelMe's exported folders. Returns None if it has none."""
    if not (folders := _folders(query)):
        return None
    photos = {name: path for path, name in names_of(other_pictures(query)).items()}
    owners = Owners(photos)
    # The files that the folders were made from, or other labels, may cover more of the photos.
    if query.coding and any(map(owners.namesake, query.documents(".json"))):
        return None
    images, labels = dict[str, str](), {}
    exports = {f"{folder.removesuffix('_json')}.png": folder for folder in folders}
    for path, name in names_of(list(exports)).items():
        stand_in = photos.get(owners.namesake(path) or "")
        if image := stand_in if query.stand_in else os.path.join(exports[path], _IMAGE):
            images[name], labels[name] = image, [os.path.join(exports[path], _LABEL)]
    if not images:
        return None
    listing = Listing([Sample(*pair, None) for pair in (photos | images).items()], [], [])
    used = [path for path in query.files if os.path.dirname(path) in folders]
    if not query.coding:
        return Found(listing, None, used)
    legend = query.legend

    def read(sample: Sample) -> Label:
        stored = read_stored_label(str(sample.label))
        with errors_in(file := os.path.join(os.path.dirname(stored.where), _NAMES), BadFileError):
            names = texts.read_names(file)
            if stored.values.ndim == 3 or stored.used[-1] >= len(names):
                raise ContentError(f"lacks names for what {stored.where} holds. Export both again.")
            classes = np.zeros(len(names), np.uint8)
            classes[stored.used] = [legend.index(names[value]) for value in stored.used]
        if names[0] == "_background_":
            classes[0] = legend.blank
        return Label(legend.finish(classes[stored.values]), was_turned=True)

    storage = legend.storage(f"LabelMe's drawn shapes, each by its own {_NAMES}", "the later won")
    listing = listing.with_labels(labels, "folder from LabelMe", "Export it, or move it away.")
    return Found(listing, LabelReader(read, storage), used)


def other_pictures(query: Query) -> list[str]:
    """Return the set's photos that lie outside LabelMe's exported folders."""
    folders = _folders(query)
    return [path for path in query.photos if os.path.dirname(path) not in folders]


def _folders(query: Query) -> dict[str, None]:
    """Return the exported folders, in order. Newer versions leave `_json` out of their names."""
    labels = [path for path in query.all_pictures if os.path.basename(path) == _LABEL]
    labels = splits.within(labels, query.place.root, query.place.split)
    return dict.fromkeys(
        folder
        for folder in map(os.path.dirname, labels)
        if folder.endswith("_json") or os.path.isfile(os.path.join(folder, _NAMES))
    )


FORM = Form(find)
