"""Reads labels that are pictures or arrays, in a folder of their own or beside the images."""

import re

from cosda_jax.classes import CITYSCAPES
from cosda_jax.data.forms import class_masks, one_hot, several_masks
from cosda_jax.data.forms.base import Form, Found, Query
from cosda_jax.data.forms.label_pictures import picture_reader
from cosda_jax.data.forms.stacks import split_stacks
from cosda_jax.data.listing import names, pairing
from cosda_jax.errors import CosdaError

_CITYSCAPES_NAME = re.compile(r"_(label(cs)?Ids|color|\w*[Tt]rain[Ii]ds)$")


def find(query: Query) -> Found | None:
    """Open a set whose labels are pictures. Returns None if it has none."""
    if not query.cases:
        for find_parts in (several_masks.find, class_masks.find, one_hot.find):
            if found := find_parts(query):
                return found
    return one_for_each_image(query)


def one_for_each_image(query: Query) -> Found | None:
    """Pair each image with the label file of its name. Returns None if the set has no such file."""
    if not (coding := query.coding) or not (labels := query.label_files):
        return None
    images, paths = query.images(), query.pictures.paths
    # A picture that has a label is a photo, even if it is named like a mask.
    if query.masks and names.by_frame(paths).keys() <= names.by_frame(labels.paths).keys():
        images = pairing.list_images(paths) if query.label_pictures else images
    train_ids = not coding.numbering and not coding.classes.values
    paired = pairing.pair(images, labels.paths, labels.where, "label", train_ids=train_ids)
    name, _, first = paired.samples[0]
    stem = names.stem_of(str(first))
    # Other sets, such as IDD, keep Cityscapes' folders but store other ids under other file names.
    is_renamed = names.frame_of(stem) != names.frame_of(name) and not _CITYSCAPES_NAME.search(stem)
    if is_renamed and "gtFine" in str(first) and coding.classes == CITYSCAPES:
        raise CosdaError(
            f"{first} is not named *_labelIds or *_labelTrainIds, so its values may be another "
            "set's ids. If they are Cityscapes', rename the files. If not, give the set as "
            "folder/SPLIT:PATH, and name each value in --classes under the header `value,name`."
        )
    listing = split_stacks(paired)
    return Found(listing, picture_reader(listing.samples, coding, query.name))


FORM = Form(find)
