"""Reads the NAME_json folders that LabelMe exports. Each numbers its classes in its own way."""

import os

import numpy as np

from cosda_jax import texts
from cosda_jax.data.forms.base import Form, Found, Label, LabelReader, Query
from cosda_jax.data.labels.legend import Legend
from cosda_jax.data.labels.shapes import ShapeError, errors_in
from cosda_jax.data.labels.stored import read_stored_label
from cosda_jax.data.listing import splits
from cosda_jax.data.listing.names import stem_of
from cosda_jax.data.listing.owners import Owners
from cosda_jax.data.listing.pairing import Listing
from cosda_jax.data.listing.samples import Sample
from cosda_jax.errors import CosdaError

_IMAGE, _LABEL, _NAMES = "img.png", "label.png", "label_names.txt"
_MAX_BYTES = 2**20


def find(query: Query) -> Found | None:
    """Open a set of LabelMe's exported folders. Returns None if it has none."""
    if not (folders := _folders(query)):
        return None
    photos = other_pictures(query)
    owners = Owners(photos)
    # The files that the folders were made from, or other labels, may cover more of the photos.
    if any(owners.named_as(stem_of(path)) for path in query.documents(".json")) and query.coding:
        return None
    samples: dict[str, Sample] = {}
    for folder in folders:
        name = os.path.basename(folder).removesuffix("_json")
        image = owners.named_as(name) if query.stand_in else os.path.join(folder, _IMAGE)
        if name in samples:
            raise CosdaError(f"Two folders of {query.name} export {name}. Rename or remove one.")
        if image:
            samples[name] = Sample(name, image, os.path.join(folder, _LABEL))
    if not samples:
        return None
    others = [path for path in photos if stem_of(path) not in samples]
    used = [path for path in query.files if os.path.dirname(path) in folders]
    if not query.coding:
        images = [sample._replace(label=None) for sample in samples.values()]
        return Found(
            Listing(images + [Sample(stem_of(p), p, None) for p in others], [], []), None, used
        )
    legend = Legend(query.coding)

    def read(sample: Sample) -> Label:
        stored = read_stored_label(str(sample.label))
        with errors_in(file := os.path.join(os.path.dirname(stored.where), _NAMES)):
            lines = texts.read_text(file, _MAX_BYTES).splitlines()
            names = [line.strip() for line in lines if line.strip()]
            if stored.values.ndim == 3 or stored.used[-1] >= len(names):
                raise ShapeError(f"lacks names for what {stored.where} holds. Export both again.")
            classes = np.zeros(len(names), np.uint8)
            classes[stored.used] = [legend.index(names[value]) for value in stored.used]
        if names[0] == "_background_":
            classes[0] = legend.blank
        return Label.drawn(query, legend.finish(classes[stored.values]))

    problems = [
        f"{path} has no folder from LabelMe. Export it, or move it away." for path in others
    ]
    storage = legend.storage(
        f"LabelMe's drawn shapes, each by its own {_NAMES}", overlaps="the later won"
    )
    return Found(Listing(list(samples.values()), problems, []), LabelReader(read, storage), used)


def other_pictures(query: Query) -> list[str]:
    """Return the set's photos that lie outside LabelMe's exported folders."""
    folders = _folders(query)
    return [path for path in query.photos if os.path.dirname(path) not in folders]


def _folders(query: Query) -> dict[str, None]:
    """Return the exported folders, in order. Newer versions leave `_json` out of their names."""
    root, split = query.place.root, query.place.split
    labels = [path for path in query.files if path.endswith(f"/{_LABEL}")]
    folders = map(os.path.dirname, splits.within(labels, root, split) if split else labels)
    return dict.fromkeys(
        folder
        for folder in folders
        if folder.endswith("_json") or os.path.isfile(os.path.join(folder, _NAMES))
    )


FORM = Form(find)
