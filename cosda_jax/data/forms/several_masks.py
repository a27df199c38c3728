"""Joins several masks into one label: a_mask with a_mask_1, or a folder for each image."""

import os
import re
from pathlib import Path

from cosda_jax.data.forms.base import Found, Label, LabelReader, Query
from cosda_jax.data.forms.drawing import joined
from cosda_jax.data.forms.label_pictures import picture_reader
from cosda_jax.data.listing import pairing
from cosda_jax.data.listing.names import grouped, stem_of
from cosda_jax.data.listing.owners import NUMBER
from cosda_jax.data.listing.samples import Sample

# Not `manual2` or `2ndHO`: those are a second opinion, and no further object.
_SUFFIX = re.compile(
    r"([_\-. ](mask|label|seg|segmentation|gt|instance|inst|object|obj)([_\-. ]*\(?\d+\)?)?)?",
    re.IGNORECASE,
)

_Masks = dict[str, list[str]]  # by image


def find(query: Query) -> Found | None:
    """Open a set in which some image has several masks. Returns None for any other set."""
    in_folders = _in_own_folders(query)
    own = in_folders or (_by_name(query) if query.coding else {})
    if not in_folders and not any(masks[1:] for masks in own.values()):
        return None
    images = pairing.list_images(list(own)) if in_folders else query.images()
    if not query.coding:
        return Found(images)
    own = {s.name: own[str(s.image)] for s in images.samples} if in_folders else own
    listing = images.with_labels({name: own[name][:1] for name in own}, "mask", "Add one.")
    parts = [s._replace(label=mask) for s in images.samples for mask in own.get(s.name, ())]
    single = picture_reader(parts, query.coding, query.name)

    def read(sample: Sample) -> Label:
        labels = ((p, single.read(sample._replace(label=p))) for p in own[sample.name])
        return joined(labels, query.legend.background)

    text = f"{single.storage.description}. An image's masks are joined, and the smaller wins"
    reader = LabelReader(read, single.storage._replace(description=text))
    return Found(listing, reader, [str(part.label) for part in parts])


def _in_own_folders(query: Query) -> _Masks:
    """Find NAME/images/NAME.png with NAME/masks/*.png, as in the 2018 Data Science Bowl."""
    pictures, own = grouped(query.all_pictures, os.path.dirname), {}
    for folder, (image, *others) in pictures.items():
        if os.path.basename(folder) == "images":
            if others or stem_of(image) != Path(folder).parent.name:
                return {}
            own[image] = pictures.get(os.path.join(os.path.dirname(folder), "masks"), [])
    own = {image: own[image] for image in query.of_split(list(own))}
    is_usable = any(own.values()) if query.coding else len(own) > 1
    return own if is_usable and not query.stand_in else {}


def _by_name(query: Query) -> _Masks:
    """Group masks by the image that they are named after, or else their folder or number is."""
    paths, owners = query.label_files.paths, query.owners

    def by_suffix(path: str) -> str | None:
        name, suffix = owners.with_suffix(path)
        return name if name and _SUFFIX.fullmatch(suffix) else None

    own = grouped(paths, by_suffix)
    # a.png beside a_mask.png, or one name in two folders, are alternatives and not parts.
    for image, masks in own.items():
        stems = list(map(stem_of, masks))
        is_numbered = any(stem[-1] in "0123456789)" and not image.endswith(stem) for stem in stems)
        if masks[1:] and (len(set(stems)) < len(stems) or not is_numbered):
            return {}

    def by_folder_or_number(path: str) -> str | None:
        folder, stem = os.path.dirname(path), NUMBER.sub("", stem_of(path))
        return owners.namesake(f"{folder}.png") or owners.namesake(f"{folder}/{stem}.png")

    return own or grouped(paths, by_folder_or_number)
