"""Opening a data set: list its files, and decide once how they are stored."""

import contextlib
import dataclasses
from pathlib import Path
from typing import Literal

from tqdm import tqdm

from cosda_jax.classes import IGNORE, Classes
from cosda_jax.data.bad_files import BadFileError
from cosda_jax.data.labels import census
from cosda_jax.data.labels.evidence import Evidence, examine
from cosda_jax.data.labels.storage import Coding
from cosda_jax.data.labels.stored import read_stored_label
from cosda_jax.data.listing import layouts, pairing
from cosda_jax.data.listing.address import NUMBERINGS, Address
from cosda_jax.data.listing.folders import pictures_in
from cosda_jax.data.pictures.contrast import Contrast, choose_contrast
from cosda_jax.data.pictures.formats import is_deep
from cosda_jax.data.prefetch import DEFAULT_WORKERS, prefetched, spread_first, spread_over
from cosda_jax.data.sets.dataset import Dataset
from cosda_jax.data.sets.reading import coding_of
from cosda_jax.data.sets.tfds import TfdsSamples
from cosda_jax.errors import CosdaError, did_you_mean

_HEADERS_READ = 512  # in search of deep images


def open_dataset(
    text: str,
    classes: Classes,
    *,
    labels: Literal["required", "optional", "unread"],
    default_split: str = "train",
    ignore_labels: tuple[int, ...] = (),
    images: str = "",
    stored_classes: Classes | None = None,
    contrast: Contrast = (),
) -> Dataset:
    """`images` is a folder that stands in for the set's own.

    Labels that are stored as `stored_classes` are matched with `classes` by name. Without a
    `contrast`, deep images get the one that suits this set.
    """
    address = Address.parse(text)
    if address.kind in ("cityscapes", "tfds"):
        address = address._replace(split=address.split or default_split)
    if not address.path.is_dir():
        raise CosdaError(f"{address.path} is not a folder. Check the path in {text}.")
    coding = None
    if labels != "unread":
        coding = Coding(stored_classes or classes, NUMBERINGS[address.kind], ignore_labels)
        _check_classes(text, coding, classes)

    if address.kind == "tfds":
        if images:
            raise CosdaError("--source-images needs labels in folders, not in TFDS records.")
        records = TfdsSamples(address.path, address.split, labelled=coding is not None)
        return _decided(Dataset(text, records, classes, coding, contrast=contrast))
    found = layouts.find_labels(address) if coding else None
    photos, masks = layouts.find_images(address, images, found)
    listing = pairing.list_images(photos.paths, photos.notes)
    if coding and (found := found or masks):
        train_ids = coding.numbering == "train" and not coding.classes.values
        listing = pairing.pair(listing, found.paths, found.where, "label", train_ids=train_ids)
    elif labels == "required":
        raise CosdaError(
            f"{text} needs labels here, but has no folder of them. Put them in "
            f"{address.path / layouts.usual_label_folder(address)}."
        )
    else:
        coding = None
    samples, problems, notes = listing
    looked_at = (samples[index].image for index in spread_over(samples, _HEADERS_READ))
    deep = list(filter(is_deep, looked_at))
    contrast = contrast or choose_contrast(deep)
    dataset = Dataset(
        text,
        samples,
        classes,
        coding,
        contrast=contrast,
        has_deep_images=bool(deep and contrast),
        problems=problems,
        notes=notes,
    )
    return _decided(dataset)


def open_validation(
    text: str,
    classes: Classes,
    stored_classes: Classes | None,
    ignore_labels: tuple[int, ...],
    contrast: Contrast,
) -> Dataset:
    if stored_classes:  # the source's void value may be one of these classes
        named = stored_classes.class_of_value
        ignore_labels = tuple(value for value in ignore_labels if value not in named)
    return open_dataset(
        text,
        classes,
        labels="required",
        default_split="val",
        ignore_labels=ignore_labels,
        stored_classes=stored_classes,
        contrast=contrast,
    )


def with_pseudo_labels(dataset: Dataset, folder: Path) -> Dataset:
    """In ours, 255 is always an unsure pixel."""
    return _decided(_paired(dataset, folder, "pseudo-label"), masks_allowed=False)


def with_predictions(dataset: Dataset, folder: Path) -> Dataset:
    return _decided(_paired(dataset, folder, "prediction"))


def _paired(dataset: Dataset, folder: Path, noun: str) -> Dataset:
    images = pairing.Listing(dataset.samples, list(dataset.problems), [])
    samples, problems, notes = pairing.pair(
        images, list(pictures_in(folder)), str(folder), noun, train_ids=True
    )
    coding = Coding(dataset.classes.stored_as_indices(), "train")
    return dataclasses.replace(
        dataset,
        samples=samples,
        coding=coding,
        pseudo_labelled=True,
        problems=problems,
        notes=notes,
    )


def _decided(dataset: Dataset, *, masks_allowed: bool = True) -> Dataset:
    coding = dataset.coding
    if coding is None:
        return dataset

    def look_at(index: int) -> Evidence:
        with contextlib.suppress(BadFileError):  # it is reported when it is read
            if file := dataset.samples[index].label:
                return examine(read_stored_label(file), coding_of(coding, file))
        return Evidence(None)

    with contextlib.closing(prefetched(look_at, spread_first(dataset), DEFAULT_WORKERS)) as found:
        shown = tqdm(found, "Looking at labels", len(dataset), leave=False, disable=None, delay=2)
        storage = census.decide(
            shown,
            coding,
            dataset.name,
            masks_allowed=masks_allowed,
            are_ours=dataset.pseudo_labelled,
        )
    notes = [*dataset.notes, *storage.doubts, *_hidden_classes(coding)]
    return dataclasses.replace(dataset, storage=storage, notes=notes)


def _check_classes(text: str, coding: Coding, classes: Classes) -> None:
    stored = coding.classes
    if coding.numbering != "train" and not stored.is_cityscapes:
        raise CosdaError(
            f"{text} is labelled with the 19 Cityscapes classes, but other classes are in use. "
            "Leave out --classes, or give labels for your classes as folder:PATH."
        )
    for name, place in zip(stored.names, stored.places_in(classes), strict=True):
        if place is None:
            raise CosdaError(
                f"--val-classes has the class {name!r}, which the network has not."
                f"{did_you_mean(name, classes.names)} Give it one of the network's names, or "
                "__ignore__ to leave it out, in a file under the header `value,name`."
            )


def _hidden_classes(coding: Coding) -> list[str]:
    stored = coding.classes.class_of_value if coding.numbering == "train" else {}
    mend = "list the classes with their own values, under the header `value,name`"
    return [
        f"--ignore-label {value} hides the class {coding.classes.names[stored[value]]}. If {value} "
        f"is void and no class, {mend}."
        for value in coding.ignored
        if stored.get(value, IGNORE) != IGNORE
    ]
