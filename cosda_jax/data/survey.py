"""Looking a data set over: all of it for `cosda inspect`, or a sample before a run."""

import dataclasses
import logging
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
from tqdm import tqdm

from cosda_jax.data.classes import IGNORE
from cosda_jax.data.labels import TRAIN_IDS_MEND
from cosda_jax.data.reading import (
    DEFAULT_WORKERS,
    Example,
    prefetched,
    read_example,
    read_label,
    spread_over,
)
from cosda_jax.data.samples import BadFileError, BadFiles, Dataset
from cosda_jax.errors import CosdaError, some

_QUICK_SAMPLE = 16

_log = logging.getLogger(__name__)


@dataclasses.dataclass
class Survey:
    dataset: Dataset
    bad_files: list[str]
    images: int = 0
    image_sizes: Counter[tuple[int, int]] = dataclasses.field(default_factory=Counter)
    label_sizes: Counter[tuple[int, int]] = dataclasses.field(default_factory=Counter)
    counts: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(IGNORE + 1, np.int64))
    fault: str = ""  # of the set as a whole

    @property
    def problems(self) -> list[str]:
        return [*self.bad_files, self.fault] if self.fault else self.bad_files

    @property
    def notes(self) -> list[str]:
        notes = list(self.dataset.notes)
        seen = np.flatnonzero(self.counts[:IGNORE])
        if len(seen) == 1 and not self.dataset.pseudo_labelled:
            notes.append(
                f"The labels read from {self.dataset.name} hold only the class "
                f"{self.dataset.classes.names[seen[0]]}. 255 is ignored; store classes as 0, 1, 2."
            )
        return notes

    def as_json(self) -> dict[str, Any]:
        return {
            "images": self.images,
            "pixels": dict(zip(self.dataset.classes.names, self.counts.tolist(), strict=False)),
            "ignored": int(self.counts[IGNORE]),
            "image_sizes": _named_sizes(self.image_sizes),
            "label_sizes": _named_sizes(self.label_sizes),
            "problems": self.problems,
        }

    def __str__(self) -> str:
        def sizes(counter: Counter[tuple[int, int]]) -> str:
            return some([f"{size} ({count})" for size, count in _named_sizes(counter).items()])

        noun = "image and label pairs" if self.dataset.labelled else "images without labels"
        lines = [f"{self.dataset.name}: {self.images} {noun}"]
        lines.append(f"Image sizes: {sizes(self.image_sizes)}")
        if self.counts.any():
            lines.append(f"Label sizes: {sizes(self.label_sizes)}")
            rows = [*enumerate(self.dataset.classes.names), (IGNORE, "(ignored)")]
            width = max(len(name) for _, name in rows)
            shares = self.counts / self.counts.sum()
            lines += [f"  {name:<{width}}  {shares[index]:7.2%}" for index, name in rows]
        lines += [f"Note: {note}" for note in self.notes]
        lines += [f"Problem: {problem}" for problem in self.problems] or ["No problems."]
        return "\n".join(lines)


def survey(dataset: Dataset, indices: Sequence[int], *, progress: bool = False) -> Survey:
    def attempt(index: int) -> Example | str:
        try:
            return read_example(dataset, index)
        except BadFileError as error:
            return str(error)

    found = Survey(dataset, list(dataset.problems))
    results = prefetched(attempt, indices, DEFAULT_WORKERS)
    for result in tqdm(
        results, total=len(indices), leave=False, disable=None if progress else True
    ):
        if isinstance(result, str):
            found.bad_files.append(result)
            continue
        found.images += 1
        found.image_sizes[result.image.size] += 1
        if result.label is not None:
            found.label_sizes[result.label.shape[1], result.label.shape[0]] += 1
            found.counts += np.bincount(result.label.ravel(), minlength=IGNORE + 1)
    if found.counts[IGNORE] > found.counts[:IGNORE].sum():
        found.fault = _why_mostly_ignored(found, indices)
    return found


def quick_check(dataset: Dataset, bad_files: BadFiles) -> tuple[int, int]:
    """Read a few samples, so that a mistake shows before anything compiles.

    Returns their most common image size.
    """
    found = survey(dataset, spread_over(dataset, _QUICK_SAMPLE))
    bad_files.report(*found.bad_files)
    if not found.images or (dataset.labelled and not found.counts[:IGNORE].any()):
        # The sample may have been unlucky.
        found = survey(dataset, range(len(dataset)), progress=True)
    if not found.images:
        raise CosdaError(f"Nothing in {dataset.name} can be read. {found.bad_files[-1]}")
    if found.fault:
        raise CosdaError(found.fault)
    for note in found.notes:
        _log.warning(note)
    return found.image_sizes.most_common(1)[0][0]


def _named_sizes(sizes: Counter[tuple[int, int]]) -> dict[str, int]:
    return {f"{width}x{height}": count for (width, height), count in sizes.most_common()}


def _why_mostly_ignored(found: Survey, indices: Sequence[int]) -> str:
    dataset = found.dataset

    def could_be_train_ids(index: int) -> bool:
        try:
            file = dataset.samples[index].label
            return file is None or read_label(dataset, file).could_be_train_ids
        except BadFileError:
            return True

    if not found.counts[:IGNORE].any():
        return (
            f"Every label pixel of {dataset.name} is ignored, so there is nothing to learn or "
            "score. Check the labels, the kind and split of the set, and --ignore-label."
        )
    if all(map(could_be_train_ids, indices)):
        return (
            f"The labels of {dataset.name} are all as low as train ids, and read as label ids they "
            f"are mostly void. {TRAIN_IDS_MEND}"
        )
    return ""
