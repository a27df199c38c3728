"""Opens a data set in three steps: select its images, recognise its label form, and decode."""

import dataclasses
import itertools
import math
import os
import re
from pathlib import Path
from typing import Literal

from cosda_jax.classes import IGNORE, Classes
from cosda_jax.data.bad_files import BadFileError
from cosda_jax.data.forms import table
from cosda_jax.data.forms.label_pictures import picture_reader
from cosda_jax.data.labels.cautions import Remark, Unused
from cosda_jax.data.labels.storage import INVALID, Coding, Storage
from cosda_jax.data.listing import pairing
from cosda_jax.data.listing.folders import files_in, pictures_in
from cosda_jax.data.listing.layouts import Place
from cosda_jax.data.listing.names import page_name, stem_of
from cosda_jax.data.listing.owners import Owners
from cosda_jax.data.listing.pairing import Samples
from cosda_jax.data.pictures.bands import Bands
from cosda_jax.data.pictures.contrast import Contrast, choose_contrast
from cosda_jax.data.pictures.files import File
from cosda_jax.data.pictures.formats import is_deep
from cosda_jax.data.pictures.stacks import grid_mismatch, pages_of
from cosda_jax.data.pictures.volumes import is_volume
from cosda_jax.data.prefetch import spread_over
from cosda_jax.data.selection.descriptions import select
from cosda_jax.data.selection.query import Query
from cosda_jax.data.sets import unread
from cosda_jax.data.sets.address import Address
from cosda_jax.data.sets.dataset import Dataset, read_with_findings
from cosda_jax.errors import CosdaError, did_you_mean
from cosda_jax.pace import FULL, Pace

_HEADERS_READ = 512  # in search of deep images
_PUBLIC_STRETCH = 0.05  # some of GTA5's labels differ from their images by a few rows or columns
_MOST_CAUSES = 256  # unpaired images that are read to see if they are damaged
_FIRST_CHANNEL = re.compile(r"_0000(?=(_page\d+)?\.\w+(\.gz)?$)")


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
    bands: Bands = (),
    pace: Pace = FULL,
) -> Dataset:
    """Open the data set at the address `text`.

    `images` is a folder that replaces the set's own images. Labels that are stored as
    `stored_classes` are matched with `classes` by name. Without a `contrast`, images of over 8 bits
    get the range that suits this set. If the address names no split and the set has several,
    `default_split` is read, or all of them if that is empty.
    """
    kind, split, root = Address.parse(text)
    split = split or (default_split or "train") * kind.needs_split
    if not root.is_dir():
        raise CosdaError(f"{root} is not a folder. Check the path in {text}.")
    coding = None
    if labels != "unread":
        void = _void(ignore_labels, stored_classes)
        coding = Coding(stored_classes or classes, kind.numbering, void)
        _check_classes(text, coding, classes)

    place = Place(root, split, kind.layout, kind.name)
    files = [] if kind.in_records else files_in(root)
    query = select(Query(text, place, coding, files, images), default_split)
    found = table.recognise(kind, query)
    (samples, problems, notes), reader = found.listing, found.reader
    notes = [*query.notes, *notes, *([] if kind.in_records else unread.notes_on_set(query, found))]
    if labels == "required" and not reader:
        unused = "".join(f" {note}" for note in notes if isinstance(note, Unused))
        raise CosdaError(
            f"{text} needs labels here, but has no folder of them. Put them in "
            f"{root / kind.layout.usual_labels / query.place.split}.{unused}"
        )
    if coding and reader:
        notes += _hidden_classes(coding)
    looked_at = () if kind.in_records else spread_over(samples, _HEADERS_READ)
    deep = list(filter(is_deep, (samples[index].image for index in looked_at)))
    contrast = contrast or choose_contrast(deep, bands, query.is_ct)
    return Dataset(
        text,
        samples,
        classes,
        coding if reader else None,
        reader.storage if reader else Storage(),
        contrast=contrast,
        deep_images=deep,
        is_ct=query.is_ct,
        problems=list(dict.fromkeys([*query.problems, *problems])),
        notes=[note for note in notes if not isinstance(note, Remark)],
        remarks=[note for note in notes if isinstance(note, Remark)],
        allowed_stretch=math.inf if images else _PUBLIC_STRETCH * bool(kind.numbering),
        make_label=reader.read if reader else None,
        in_records=kind.in_records,
        bands=bands,
        pace=pace,
    )


def with_pseudo_labels(dataset: Dataset, folder: Path) -> Dataset:
    """Label a set with the pseudo-labels in `folder`, in which 255 is an unsure pixel."""
    return with_predictions(dataset, folder, noun="pseudo-label")


def with_predictions(
    dataset: Dataset, folder: Path, coding: Coding | None = None, noun: str = "prediction"
) -> Dataset:
    """Label a set with the predictions in `folder`: class indices, unless `coding` is given."""
    files, images = _by_sample_name(dataset, folder), pairing.Listing(dataset.samples, [], [])
    owners = Owners(sample.name for sample in dataset.samples)
    samples, unpaired, notes = pairing.pair(
        images, owners, [*files], noun, train_ids=True, where=str(folder)
    )
    problems = [*dataset.problems, *_first_causes(dataset, samples, unpaired)]
    if any(path != file for path, file in files.items()):
        paired = [sample._replace(label=files[str(sample.label)]) for sample in samples]
        # A volume must lie on its image's grid, whereas a PNG may label any slice.
        faults = [
            grid_mismatch(image, own) if own and is_volume(own) else "" for _, image, own in paired
        ]
        problems += dict.fromkeys(filter(None, faults))
        if not (samples := [own for own, fault in zip(paired, faults, strict=True) if not fault]):
            raise CosdaError(problems[-1])
    coding = coding or Coding(dataset.classes.stored_as_indices())
    reader = picture_reader(samples, coding, dataset.name, ours=noun)
    return dataclasses.replace(
        dataset,
        samples=samples,
        coding=coding,
        storage=reader.storage,
        make_label=reader.read,
        pseudo_labelled=True,
        allowed_stretch=math.inf,
        problems=problems,
        notes=notes,
    )


def _first_causes(dataset: Dataset, paired: Samples, causes: list[str]) -> list[str]:
    """Return a problem for each unpaired image: its own, if it has one, or else that of pairing.

    A damaged image gets no prediction. It must be named and counted once, and not for both.
    """
    if not causes:
        return causes
    done = {sample.name for sample in paired}
    unpaired = (i for i, sample in enumerate(dataset.samples) if sample.name not in done)
    for place, index in enumerate(itertools.islice(unpaired, _MOST_CAUSES)):
        try:
            read_with_findings(dataset, index)
        except BadFileError as error:
            causes[place] = str(error)
    return causes


def _by_sample_name(dataset: Dataset, folder: Path) -> dict[str, File]:
    """Give each picture in `folder` a path that is named like its sample, to be paired by.

    Each page of a stack gets its own. One that is named after a first channel loses its `_0000`.
    """
    files: dict[str, File] = {}
    for path in pictures_in(folder):
        stem = os.path.join(os.path.dirname(path), stem_of(path))
        pages = {f"{page_name(stem, page.number)}.tif": page for page in pages_of(path)}
        files.update(pages or {path: path}.items())
    shorter = {path: _FIRST_CHANNEL.sub("", path) for path in files if _FIRST_CHANNEL.search(path)}
    stems = {os.path.basename(sample.name) for sample in dataset.samples} if shorter else set()
    for path, new in shorter.items():
        if stem_of(path) not in stems and stem_of(new) in stems and new not in files:
            files[new] = files.pop(path)
    return files


def _void(ignore_labels: tuple[int, ...], stored: Classes | None) -> tuple[int, ...]:
    """Drop the void values that are classes in a set with a classes file of its own."""
    named = Coding(stored).table if stored else None
    return tuple(v for v in ignore_labels if named is None or named[v] in (INVALID, IGNORE))


def _check_classes(text: str, coding: Coding, classes: Classes) -> None:
    stored = coding.classes
    if coding.numbering and not stored.is_cityscapes:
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
    stored = {} if coding.numbering else coding.classes.class_of_value
    mend = "list the classes with their own values, under the header `value,name`"
    return [
        f"--ignore-label {value} hides the class {coding.classes.names[stored[value]]}. If {value} "
        f"is void and no class, {mend}."
        for value in coding.ignored
        if stored.get(value, IGNORE) != IGNORE
    ]
