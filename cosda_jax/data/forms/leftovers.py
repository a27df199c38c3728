"""Finds the files of a set that could hold labels but were not used, to warn of them."""

import dataclasses
import os
import re

from cosda_jax import texts
from cosda_jax.class_files import is_classes_file
from cosda_jax.classes import Classes
from cosda_jax.data.forms.base import Found, Query
from cosda_jax.data.listing import names
from cosda_jax.data.listing.folders import is_picture
from cosda_jax.data.listing.owners import Owners
from cosda_jax.data.listing.pairing import Unused
from cosda_jax.data.pictures.files import path_of
from cosda_jax.errors import CosdaError, some

_ALWAYS = (
    ".npy", ".npz", ".geojson", ".shp", ".gpkg", ".kml", ".kmz", ".gml", ".fgb", ".nii", ".nii.gz",
    ".nrrd", ".mha", ".mhd", ".mat", ".h5", ".hdf5", ".roi", "roiset.zip", ".ndjson", ".odgt",
)  # fmt: skip
_STRUCTURED = (".json", ".xml", ".jsonl")
_SIDECARS = (".aux.xml", ".tif.xml")  # statistics that GIS tools leave
_SIGNS = re.compile(
    r"segmentation|polygon|annotation|shapes|regions|geometry|points|b(nd)?box|xmin|\brle\b|wkt"
    r"|encodedpixels",
    re.IGNORECASE,
)
_NAMES_A_PICTURE = re.compile(r"\.(jpe?g|png|tiff?|bmp|webp)\b", re.IGNORECASE)
_ROW_OF_NUMBERS = re.compile(r"\d+([ \t,]+[-.\d]+){4}")


def notes(query: Query, found: Found) -> list[str]:
    """Return a warning that names the unused files, if any. Public sets such as GTA5 get none."""
    if not query.coding or not query.place.layout.is_informal:
        return []
    samples = [found.listing.samples[index] for index in range(len(found.listing.samples))]
    images = [path_of(sample.image) for sample in samples]
    known = {*images, *(path_of(sample.label) for sample in samples), *found.used, *query.left_out}
    known.update(*(note.paths for note in found.listing.notes if isinstance(note, Unused)))
    if query.stand_in:  # the images that it replaces are not labels
        own = dataclasses.replace(query, stand_in="")
        known.update(own.pictures.paths if own.has_pictures else ())
    if not (others := [path for path in query.files if path not in known]):
        return []
    # A label and its *_labelTrainIds twin say the same.
    twins = names.by_frame(filter(names.holds_train_ids, [*known, *others]))
    others = [
        p for p in others if not (is_picture(p) and names.frame_of(names.stem_of(p)) in twins)
    ]
    owners, folders = Owners(images), set(map(os.path.dirname, images))
    unused = query.of_split([path for path in others if _may_hold_labels(path, owners, folders)])
    unused = [p for p in unused if owners.of(p) or not _names_classes(p, query.coding.classes)]
    if not unused:
        return []
    if not found.reader:  # it may be the one that was meant, and too damaged to be recognised
        for path in [path for path in unused if path.lower().endswith(".json")][:1]:
            texts.read_json(path)
        for path in [path for path in unused if path.lower().endswith(".xml")][:1]:
            if not texts.glance(path).endswith(">"):
                raise CosdaError(f"{path} is empty or cut short. Export it again, or remove it.")
    text = (
        f"{len(unused)} files could hold labels, and are not used: {some(unused, 3)}. "
        "docs/data.md lists the forms that are read."
    )
    return [Unused(text, unused)]


def _names_classes(path: str, classes: Classes) -> bool:
    return path.lower().endswith((".json", ".csv", ".tsv")) and is_classes_file(path, classes)


def _may_hold_labels(path: str, owners: Owners, image_folders: set[str]) -> bool:
    name = os.path.basename(path).lower()
    if name.endswith(_ALWAYS):
        return True
    if is_picture(name):
        # Among the images, it is one that has been reported, or a mask.
        found = owners.with_suffix(names.stem_of(path))
        if os.path.dirname(path) in image_folders:
            return bool(found and (not found[1] or names.is_label_suffix(found[1])))
        return bool(found) and not names.is_beside_a_label(name)
    if name.endswith(_STRUCTURED) and not name.endswith(_SIDECARS):
        text = texts.glance(path)
        is_whole = text.endswith(("}", "]", ">")) and len(text) < texts.GLANCE
        return bool(
            owners.of(path) or not is_whole or _SIGNS.search(text) or _NAMES_A_PICTURE.search(text)
        )
    if name.endswith((".csv", ".tsv")):
        return bool(owners.of(path) or _SIGNS.search(texts.glance(path).partition("\n")[0]))
    if name.endswith(".txt"):
        return bool(owners.of(path) or _ROW_OF_NUMBERS.match(texts.glance(path)))
    return False
