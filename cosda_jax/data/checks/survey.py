"""Reads and tallies a data set: all of it for `cosda inspect`, or a sample before a run."""

import dataclasses
import logging
import os
import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
from tqdm import tqdm

from cosda_jax.classes import IGNORE
from cosda_jax.data.bad_files import BadFiles
from cosda_jax.data.checks import sanity
from cosda_jax.data.labels import cautions
from cosda_jax.data.labels.cautions import Finding, Remark, Unused
from cosda_jax.data.listing.names import grouped
from cosda_jax.data.pictures import contrast
from cosda_jax.data.pictures.bands import AS_STORED, listed
from cosda_jax.data.pictures.files import Channels
from cosda_jax.data.pictures.pixels import count_values
from cosda_jax.data.prefetch import read_all, spread_over
from cosda_jax.data.sets.address import Address
from cosda_jax.data.sets.dataset import Dataset
from cosda_jax.data.sets.reading import read_with_findings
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
        if dataset.bands not in ((), (1,), AS_STORED):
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
        found.fault = sanity.fault_of_labels(dataset, found.counts)
    return found


def inspect(dataset: Dataset) -> Survey:
    """Survey every sample of a set, and warn of classes that have no pixel."""
    found = survey(dataset, range(len(dataset)))
    if found.counts.any() and not (found.problems or dataset.pseudo_labelled):
        found.notes += filter(None, [sanity.absent_classes(dataset, found.counts)])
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
