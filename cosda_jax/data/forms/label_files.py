"""Pairs images with labels that are pictures or arrays, in a folder of their own or beside them."""

import os
import re
from pathlib import Path

from cosda_jax.classes import CITYSCAPES
from cosda_jax.data.forms import class_masks
from cosda_jax.data.forms.base import Found, Label, LabelReader, Query
from cosda_jax.data.forms.label_pictures import joined, picture_reader
from cosda_jax.data.listing import names, pairing
from cosda_jax.data.listing.owners import NUMBER, Owners
from cosda_jax.data.listing.pairing import Sample, split_stacks
from cosda_jax.errors import CosdaError

_CITYSCAPES_NAME = re.compile(r"_(label(cs)?Ids|color|\w*[Tt]rain[Ii]ds)$")
# Not `manual2` or `2ndHO`: those are a second opinion, and no further object.
_OF_A_PART = re.compile(
    r"([_\-. ](mask|label|seg|segmentation|gt|instance|inst|object|obj)([_\-. ]*\(?\d+\)?)?)?",
    re.IGNORECASE,
)


def find(query: Query) -> Found | None:
    """Open a set whose labels are pictures. Returns None if it has none."""
    if query.coding and query.photos and not query.cases:
        for find_parts in (_several_for_each_image, class_masks.in_files, class_masks.in_bands):
            if found := find_parts(query):
                return found
    return one_for_each_image(query)


def one_for_each_image(query: Query) -> Found | None:
    """Pair each image with the label file of its name. Returns None if the set has no such file."""
    if not (coding := query.coding) or not (labels := query.label_files):
        return None
    images, owners, paths = query.images(), query.owners, query.pictures
    # A picture that has a label is a photo, even if it is named like a mask.
    may_be_photos = query.masks and query.label_pictures
    if may_be_photos and names.by_frame(paths).keys() <= names.by_frame(labels).keys():
        images = pairing.list_images(paths)
        owners = Owners(sample.name for sample in images.samples)
    train_ids = not coding.numbering and not coding.classes.values
    paired = pairing.pair(images, owners, labels, "label", train_ids=train_ids)
    name, _, first = paired.samples[0]
    frame, stem = names.frame_of(name.rpartition("/")[2]), names.stem_of(str(first))
    # Other sets, such as IDD, keep Cityscapes' folders but store other ids under other file names.
    is_renamed = names.frame_of(stem) != frame and not _CITYSCAPES_NAME.search(stem)
    if is_renamed and "gtFine" in str(first) and coding.classes == CITYSCAPES:
        raise CosdaError(
            f"{first} is not named *_labelIds or *_labelTrainIds, so its values may be another "
            "set's ids. If they are Cityscapes', rename the files. If not, give the set as "
            "folder/SPLIT:PATH, and name each value in --classes under the header `value,name`."
        )
    listing = split_stacks(paired)
    return Found(listing, picture_reader(listing.samples, coding, query.name))


def _several_for_each_image(query: Query) -> Found | None:
    """Join the masks of each image, such as a_mask and a_mask_1. Returns None if none has two."""
    if not (query.coding and (own := _parts_by_image(query))):
        return None
    listing = query.images().with_labels({name: own[name][:1] for name in own}, "mask", "Add one.")
    parts = [sample._replace(label=path) for sample in listing.samples for path in own[sample.name]]
    single = picture_reader(parts, query.coding, query.name)

    def read(sample: Sample) -> Label:
        labels = ((path, single.read(sample._replace(label=path))) for path in own[sample.name])
        return joined(labels, query.legend.background)

    text = f"{single.storage.description}. An image's masks are joined, and the smaller wins"
    reader = LabelReader(read, single.storage._replace(description=text))
    return Found(listing, reader, [str(part.label) for part in parts])


def _parts_by_image(query: Query) -> dict[str, list[str]]:
    """Group masks by the image that they are named after, or else their folder or number is."""
    paths, owners = query.label_files, query.owners
    # As in the 2018 Data Science Bowl, which has a/images/a.png with a/masks/*.png.
    if all(Path(path).parent.parent.name == names.stem_of(path) for path in query.photos):
        return names.grouped(paths, lambda path: owners.namesake(f"{Path(path).parent.parent}.png"))

    def by_suffix(path: str) -> str | None:
        name, suffix = owners.with_suffix(path)
        return name if name and _OF_A_PART.fullmatch(suffix) else None

    def by_folder_or_number(path: str) -> str | None:
        folder, stem = os.path.dirname(path), NUMBER.sub("", names.stem_of(path))
        return owners.namesake(f"{folder}.png") or owners.namesake(f"{folder}/{stem}.png")

    own = names.grouped(paths, by_suffix)
    # a.png beside a_mask.png, or one name in two folders, are alternatives and not parts.
    for name, masks in own.items():
        stems = list(map(names.stem_of, masks))
        is_numbered = any(stem[-1] in "0123456789)" and not name.endswith(stem) for stem in stems)
        if masks[1:] and (len(set(stems)) < len(stems) or not is_numbered):
            return {}
    own = own or names.grouped(paths, by_folder_or_number)
    return own if any(masks[1:] for masks in own.values()) else {}
