"""Reads and tallies a data set: all of it for `cosda inspect`, or a sample before a run.

It also looks for signs that a set whose files all decode does not hold what the user thinks.
"""

import contextlib
import dataclasses
import functools
import itertools
import logging
import os
import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
from tqdm import tqdm

from cosda_jax.classes import IGNORE, LABEL_IDS
from cosda_jax.data.bad_files import BadFiles
from cosda_jax.data.feeding.sampling import shares_in
from cosda_jax.data.labels import cautions
from cosda_jax.data.labels.advice import TRAIN_IDS_MEND
from cosda_jax.data.labels.cautions import Finding, Remark, Unused
from cosda_jax.data.labels.storage import CITYSCAPES_NUMBERING
from cosda_jax.data.listing.names import grouped, holds_train_ids
from cosda_jax.data.pictures import contrast
from cosda_jax.data.pictures.bands import AS_STORED, TAGGED_OR_FIRST, listed
from cosda_jax.data.pictures.files import Channels, path_of
from cosda_jax.data.pictures.formats import stored_size
from cosda_jax.data.pictures.pixel_sizes import in_metres, pixel_size
from cosda_jax.data.pictures.pixels import count_values
from cosda_jax.data.pictures.scaling import stretch_for
from cosda_jax.data.prefetch import read_all, readable, spread_over
from cosda_jax.data.sets.address import Address
from cosda_jax.data.sets.dataset import Dataset, read_with_findings
from cosda_jax.errors import CosdaError, aligned, some

_QUICK_SAMPLE = 16
_PAGE = re.compile(r" \(page \d+\)")

_log = logging.getLogger(__name__)


@dataclasses.dataclass
class Survey:
    """What reading some or all of a set has shown: sizes, class counts, problems and warnings."""

    dataset: Dataset
    bad_files: list[str]
    notes: list[str]
    image_sizes: Counter[tuple[int, int]] = dataclasses.field(default_factory=Counter)
    label_sizes: Counter[tuple[int, int]] = dataclasses.field(default_factory=Counter)
    counts: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(IGNORE + 1, np.int64))
    fault: str = ""  # of the set as a whole
    remarks: list[str] = dataclasses.field(default_factory=list)

    @property
    def images(self) -> int:
        return self.image_sizes.total()

    @property
    def problems(self) -> list[str]:
        return [*self.bad_files, self.fault] if self.fault else self.bad_files

    @property
    def usual_size(self) -> tuple[int, int]:
        """Return the size that most images share, or else that of the median image by area."""
        ((size, count),) = self.image_sizes.most_common(1)
        if 2 * count > self.images:
            return size
        by_area = sorted(self.image_sizes.elements(), key=lambda own: (own[0] * own[1], own))
        return by_area[len(by_area) // 2]

    @property
    def decisions(self) -> list[str]:
        """Say how the set is read, in a line each for labels, pairs, bands and contrast."""
        dataset, lines = self.dataset, []
        if dataset.labelled:
            noun = "Pseudo-labels" if dataset.pseudo_labelled else "Labels"
            lines.append(f"{noun} of {dataset.name} are read as {dataset.storage.description}.")
            _, image, label = dataset.samples[0]
            if isinstance(image, str) and isinstance(label, str):
                root = os.path.join(Address.parse(dataset.name).path, "")
                pair = " with ".join(path.removeprefix(root) for path in (image, label))
                lines.append(f"Its files are paired like {pair}.")
        if not dataset.in_records and isinstance(first := dataset.samples[0].image, Channels):
            lines.append(f"Files of {dataset.name} are joined as bands, like {first.where}.")
        if dataset.bands not in ((), (1,), AS_STORED, TAGGED_OR_FIRST):
            lines.append(f"Images of {dataset.name} are read from {listed(dataset.bands)}.")
        if dataset.deep_images and dataset.contrast:
            lines.append(
                f"In {dataset.name}, {contrast.describe(dataset.contrast, dataset.bands)}."
            )
        return [*lines, *dataset.remarks, *self.remarks]

    def as_json(self) -> dict[str, Any]:
        notes = *self.notes, *self.dataset.remarks
        return {
            "images": self.images,
            "pixels": dict(zip(self.dataset.classes.names, self.counts.tolist(), strict=False)),
            "ignored": int(self.counts[IGNORE]),
            "image_sizes": _named_sizes(self.image_sizes),
            "label_sizes": _named_sizes(self.label_sizes),
            "problems": self.problems,
            "notes": self.notes,
            "unread": [path for note in notes if isinstance(note, Unused) for path in note.paths],
        }

    def __str__(self) -> str:
        def sizes(counter: Counter[tuple[int, int]]) -> str:
            return some([f"{size} ({count})" for size, count in _named_sizes(counter).items()])

        noun = "image and label pairs" if self.dataset.labelled else "images without labels"
        lines = [f"{self.dataset.name}: {self.images} {noun}", *self.decisions]
        lines.append(f"Image sizes: {sizes(self.image_sizes)}")
        if self.counts.any():
            lines.append(f"Label sizes: {sizes(self.label_sizes)}")
            rows = [*enumerate(self.dataset.classes.names), (IGNORE, "(ignored)")]
            shares = self.counts / self.counts.sum()
            lines += aligned([(f"  {name}", f"{shares[index]:7.2%}") for index, name in rows])
        lines += [f"Warning: {note}" for note in self.notes]
        summary = "Every image was read, but see the warnings." if self.notes else "No problems."
        lines += [f"Problem: {problem}" for problem in self.problems] or [summary]
        return "\n".join(lines)


def survey(dataset: Dataset, indices: Sequence[int]) -> Survey:
    """Read the samples at `indices`, and tally their sizes, classes, problems and warnings."""

    def look_at(index: int) -> tuple[Any, ...]:  # keeps no pixels, since many results may wait
        (_, image, label, notice), flaws = read_with_findings(dataset, index)
        sizes, counts = ([], 0) if label is None else ([label.shape[::-1]], count_values(label))
        return image.size, sizes, counts, notice, flaws

    found, findings = Survey(dataset, list(dataset.problems), list(dataset.notes)), list[Finding]()
    results = read_all(look_at, indices, bad := BadFiles(skip=True, quiet=True))
    shown = tqdm(results, total=len(indices), leave=False, disable=None, delay=1)
    for size, label_sizes, counts, notice, flaws in shown:
        found.image_sizes[size] += 1
        found.label_sizes.update(label_sizes)
        found.counts += counts
        found.notes += [notice] if notice and notice not in found.notes else []
        findings += flaws
    # The pages of a stack mostly share their fault.
    faults = grouped(sorted(bad.messages), lambda message: _PAGE.sub("", message))
    found.bad_files += [alike[0] for alike in faults.values()]
    for note in cautions.summarize(findings):
        (found.remarks if isinstance(note, Remark) else found.notes).append(note)
    dataset.warned.update(finding.text for finding in findings)
    if found.counts.any():
        found.fault = _fault_of_labels(dataset, found.counts)
    return found


def inspect(dataset: Dataset) -> Survey:
    """Survey every sample of a set, and warn of classes that have no pixel."""
    found = survey(dataset, range(len(dataset)))
    if found.counts.any() and not (found.problems or dataset.pseudo_labelled):
        found.notes += filter(None, [absent_classes(dataset, found.counts)])
    return found


def quick_check(dataset: Dataset, bad_files: BadFiles, *, only_scored: bool = False) -> Survey:
    """Read a few samples, so that a mistake shows before anything compiles.

    A set that is `only_scored` may have a single class, since it still counts false alarms.
    """
    found = survey(dataset, spread_over(dataset, _QUICK_SAMPLE))
    bad_files.report(*found.bad_files)
    if not found.images or found.fault:  # the sample may have been unlucky
        found = survey(dataset, range(len(dataset)))
        bad_files.report(*found.bad_files)
    if not found.images:
        raise CosdaError(f"Nothing in {dataset.name} can be read. {found.bad_files[-1]}")
    if only_scored and len(present := np.flatnonzero(found.counts)) == 1 and present[0] != IGNORE:
        name = dataset.classes.names[present[0]]
        _log.warning(
            "Every label of %s is wholly %s, so only false alarms count.", dataset.name, name
        )
    elif found.fault:
        raise CosdaError(found.fault)
    for line in found.decisions:
        _log.info(line)
    for note in found.notes:
        _log.warning(note)
    if found.images < len(dataset) and not all(isinstance(t, Remark) for t in dataset.warned):
        _log.warning("That is of %d images. `cosda inspect` looks at all.", found.images)
    return found


def _named_sizes(sizes: Counter[tuple[int, int]]) -> dict[str, int]:
    return {f"{width}x{height}": count for (width, height), count in sizes.most_common()}


def _fault_of_labels(dataset: Dataset, counts: np.ndarray) -> str:
    """Explain why labels with these pixels of each class are useless as a whole, or return ""."""
    present = np.flatnonzero(counts[:IGNORE])
    if not len(present):
        return (
            f"Every label pixel of {dataset.name} is ignored, so there is nothing to learn or "
            "score. Check the labels, the kind and split of the set, and --ignore-label."
        )
    is_mostly_void = counts[IGNORE] > counts[:IGNORE].sum()
    are_label_ids = dataset.coding and dataset.coding.numbering == CITYSCAPES_NUMBERING
    are_low = are_label_ids and all(LABEL_IDS[index] <= len(LABEL_IDS) for index in present)
    if is_mostly_void and are_low and not holds_train_ids(dataset.samples[0].label or ""):
        return (
            f"The labels of {dataset.name} are all as low as train ids, and read as label ids they "
            f"are mostly void. {TRAIN_IDS_MEND}"
        )
    if len(present) == 1 and not dataset.pseudo_labelled:
        mend = "Check that these are the right labels."
        if counts[IGNORE]:
            mend = (
                "If the void pixels are a class, leave out any --ignore-label that hides it, and "
                "give a classes file with its value (such as 255) under the header `value,name`."
            )
        return (
            f"Only one class, {dataset.classes.names[present[0]]}, has pixels in the labels of "
            f"{dataset.name}, so there is nothing to learn or score. {mend}"
        )
    return ""


def absent_classes(dataset: Dataset, counts: np.ndarray, searched: Sequence[int] = ()) -> str:
    """Warn of the classes that neither `counts` nor the `searched` labels have, or return "".

    Labels are only read until every class is seen.
    """
    numbering = dataset.coding and dataset.coding.numbering
    is_absent = counts[: len(dataset.classes)] == 0
    if numbering:  # a public set may lack some
        is_absent &= [own is not None for own in numbering.ids]
    rows = readable(functools.partial(shares_in, dataset), searched, "Finding classes")
    with contextlib.closing(rows):
        while is_absent.any() and (row := next(rows, None)) is not None:
            is_absent &= row == 0
    if not (absent := list(itertools.compress(dataset.classes.names, is_absent))):
        return ""
    return (
        f"No pixel in {dataset.name} has the class {some(absent, 8)}. If some should, the names "
        "may be shifted: look at `cosda inspect --preview FILE`."
    )


def check_pixel_sizes(dataset: Dataset, wanted: float, bad_files: BadFiles) -> None:
    """Report each image that cannot be brought to pixels of `wanted` metres, by its header."""

    def check(index: int) -> None:
        if sides := in_metres(pixel_size(path := path_of(images[index]))):
            stretch_for(path, stored_size(images[index]), sides, wanted)

    images = list({path_of(sample.image): sample.image for sample in dataset.samples}.values())
    if not list(read_all(check, range(len(images)), bad_files)):
        raise CosdaError(f"No image of {dataset.name} has pixels of a size that the network takes.")
