"""Describes a run's stored result, and checks that two results can be compared."""

import dataclasses
import filecmp
import os
from pathlib import Path
from typing import Any

from cosda_jax.classes import SUBSETS, Classes
from cosda_jax.config import FREE
from cosda_jax.data.sets.address import Address
from cosda_jax.errors import CosdaError
from cosda_jax.scoring.scores import foreground_mean

FOREGROUND = "Foreground mIoU"
OWN_LABELS = "its own first stage"  # stands for the pseudo-labels' folder of `cosda adapt`
# Settings that may change when a run resumes have no effect on its result, except for its length.
_WITHOUT_EFFECT = FREE - {"steps", "first_stage_share"}


@dataclasses.dataclass(frozen=True)
class ScoredRun:
    """What a work directory holds about its run."""

    folder: Path
    settings: dict[str, Any]  # by dotted key, with a few facts that are no settings
    scores: dict[str, Any]  # as in evaluation.json
    metrics: list[dict[str, Any]]  # the rows of metrics.jsonl

    @property
    def seed(self) -> int:
        return self.settings["seed"]

    @property
    def classes(self) -> Classes:
        return Classes(tuple(self.scores["iou"]))

    @property
    def method(self) -> dict[str, Any]:
        """The settings that decide the result, other than the seed."""
        left_out = {*_WITHOUT_EFFECT, "seed", "data.val"}
        return {key: value for key, value in self.settings.items() if key not in left_out}

    @property
    def means(self) -> dict[str, float | None]:
        """The scores over all classes, by the names that tables give them."""
        means = {}
        if self.classes.background is not None:
            means[FOREGROUND] = foreground_mean(self.classes, list(self.scores["iou"].values()))
        means["mIoU"] = self.scores["miou"]
        means |= {f"mIoU{key[4:]}": self.scores[key] for key in SUBSETS if key in self.scores}
        return means | {"Pixel accuracy": self.scores["pixel_accuracy"]}


def require_same_validation(first: ScoredRun, other: ScoredRun) -> None:
    """Raises an error unless both were scored on the same images, labels and classes."""
    if reason := _difference(first, other):
        raise CosdaError(
            f"{first.folder} and {other.folder} were scored on different validation sets: "
            f"{reason}. Score both on one set with `cosda evaluate`."
        )


def _difference(first: ScoredRun, other: ScoredRun) -> str:
    places = [own.settings["data.val"] for own in (first, other)]
    if not _hold_the_same(*places):
        return " and ".join(places)
    if first.scores["iou"].keys() != other.scores["iou"].keys():
        return "their classes differ"
    if first.scores["images"] != other.scores["images"]:
        return f"{first.scores['images']} and {other.scores['images']} images were scored"
    if "label_pixels" in first.scores and "label_pixels" in other.scores:
        is_same = first.scores["label_pixels"] == other.scores["label_pixels"]
        return "" if is_same else "their labels differ"
    # Earlier releases did not count the labels, so only the way of reading them can be checked.
    keys = "data.ignore_labels", "data.val_classes"
    return next((f"{k} differs" for k in keys if first.settings[k] != other.settings[k]), "")


def _hold_the_same(left: str, right: str) -> bool:
    if left == right:
        return True
    a, b = Address.parse(left), Address.parse(right)
    if (a.kind, a.split) != (b.kind, b.split) or not (a.path.is_dir() and b.path.is_dir()):
        return False
    if a.path.samefile(b.path):
        return True
    names = _files_in(a.path)
    return names == _files_in(b.path) and all(
        filecmp.cmp(a.path / name, b.path / name, shallow=False) for name in names
    )


def _files_in(root: Path) -> set[Path]:
    walk = os.walk(root, followlinks=True)
    return {Path(folder, name).relative_to(root) for folder, _, names in walk for name in names}
