"""Joins several masks into one label: a_mask with a_mask_1, or a folder for each image."""

import os
import re
from pathlib import Path

from cosda_jax.data.forms.base import Found, Label, LabelReader, Query
from cosda_jax.data.forms.drawing import joined
from cosda_jax.data.forms.label_pictures import picture_reader
from cosda_jax.data.listing import pairing
from cosda_jax.data.listing.folders import is_picture
from cosda_jax.data.listing.names import stem_of
from cosda_jax.data.listing.pairing import Listing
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
    parts = [s._replace(label=mask) for s in images.samples for mask in own.get(str(s.image), ())]
    single, background = (
        picture_reader(parts, query.coding, query.name),
        query.coding.classes.background,
    )

    def read(sample: Sample) -> Label:
        paths = own[str(sample.image)]
        return joined(((p, single.read(sample._replace(label=p))) for p in paths), background or 0)

    samples = [
        s._replace(label=own[str(s.image)][0]) for s in images.samples if own.get(str(s.image))
    ]
    bare = [f"{s.name} has no mask. Add one." for s in images.samples if not own.get(str(s.image))]
    text = f"{single.storage.description}. An image's masks are joined, and the smaller wins"
    reader = LabelReader(read, single.storage._replace(description=text))
    used = [str(part.label) for part in parts]
    return Found(Listing(samples, images.problems + bare, []), reader, used)


def _in_own_folders(query: Query) -> _Masks:
    """Find NAME/images/NAME.png with NAME/masks/*.png, as in the 2018 Data Science Bowl."""
    pictures: dict[str, list[str]] = {}
    for path in query.files:
        pictures.setdefault(path.rpartition(os.sep)[0], []).append(path)
    own = {}
    for folder, paths in pictures.items():
        if os.path.basename(folder) == "images" and (images := list(filter(is_picture, paths))):
            if images[1:] or stem_of(images[0]) != Path(folder).parent.name:
                return {}
            masks = pictures.get(os.path.join(os.path.dirname(folder), "masks"), [])
            own[images[0]] = list(filter(is_picture, masks))
    own = {image: own[image] for image in query.of_split(list(own))}
    is_usable = any(own.values()) if query.coding else len(own) > 1
    return own if is_usable and not query.stand_in else {}


def _by_name(query: Query) -> _Masks:
    """Group masks by the image that they are named after."""
    paths, owners, own = (
        query.label_files.paths if query.label_files else [],
        query.owners,
        _Masks(),
    )
    for path in paths:
        image, suffix = owners.with_suffix(stem_of(path)) or ("", "")
        if image and _SUFFIX.fullmatch(suffix):
            own.setdefault(image, []).append(path)
    # a.png beside a_mask.png, or one name in two folders, are alternatives and not parts.
    for image, masks in own.items():
        stems = list(map(stem_of, masks))
        is_numbered = any(stem[-1] in "0123456789)" and stem != stem_of(image) for stem in stems)
        if masks[1:] and (len(set(stems)) < len(stems) or not is_numbered):
            return {}
    if own:
        return own
    for path in paths:
        if owner := owners.named_as(Path(path).parent.name) or owners.with_number(stem_of(path)):
            own.setdefault(owner, []).append(path)
    return own
