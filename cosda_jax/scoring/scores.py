"""Counts the confusion matrix, and computes IoU and accuracy from it."""

import dataclasses
import functools
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from cosda_jax.classes import IGNORE, SUBSETS, Classes
from cosda_jax.errors import CosdaError, aligned, some

# One length serves every image size, and is far too short to overflow int32.
CHUNK = 2**18


def confusion_matrix(predictions: ArrayLike, labels: ArrayLike, num_classes: int) -> Array:
    """Counts pixels by [true class, predicted class], in int32. It works under `jit`.

    A pixel is skipped if its label or its prediction lies outside the classes, as 255 does.
    """
    predictions, labels = jnp.asarray(predictions), jnp.asarray(labels)
    if predictions.shape != labels.shape or {predictions.dtype.kind, labels.dtype.kind} - {*"iub"}:
        raise CosdaError(
            f"Predictions and labels must be integers of one shape, not {predictions.dtype} "
            f"{predictions.shape} and {labels.dtype} {labels.shape}. Take the argmax of logits."
        )
    counts = jnp.zeros((num_classes, num_classes), jnp.int32)
    cells = counts.at[labels.astype(jnp.int32), predictions.astype(jnp.int32)]
    return cells.add(1, mode="drop", wrap_negative_indices=False)


def mean_iou(matrix: Any) -> Any:
    """Averages the IoU in percent over the classes that are present or predicted.

    It works under `jit`, in float32. A NumPy matrix stays in NumPy and float64, so its counts may
    exceed int32. Columns beyond the classes hold pixels without a prediction, which are misses.
    """
    counts = matrix * 1.0  # sums of int32 counts could overflow
    hits = counts.diagonal()
    unions = counts.sum(1) + counts.sum(0)[: len(counts)] - hits
    return 100 * (hits / unions.clip(1)).sum() / (unions > 0).sum()


@functools.partial(jax.jit, static_argnums=2)
def count_chunk(labels: Array, predictions: Array, num_classes: int) -> Array:
    """Counts the confusion matrix, with a last column for the pixels without a prediction."""
    return confusion_matrix(jnp.minimum(predictions, num_classes), labels, num_classes + 1)[:-1]


def count_pixels(labels: np.ndarray, predictions: np.ndarray, num_classes: int) -> np.ndarray:
    """Counts the confusion matrix [C, C + 1] of one image, in int64 so that sums stay exact."""
    chunks = (
        np.pad(x.ravel(), (0, -x.size % CHUNK), constant_values=IGNORE).reshape(-1, CHUNK)
        for x in (labels, predictions)
    )
    counts = [count_chunk(*pair, num_classes) for pair in zip(*chunks, strict=True)]
    return np.array(jax.device_get(counts), np.int64).sum(0)


def ious_of(hits: np.ndarray, true: np.ndarray, predicted: np.ndarray) -> list[float | None]:
    """Computes each class's IoU in percent from its pixel counts, or None if it has no pixels."""
    unions = true + predicted - hits
    return [100 * (int(h) / int(u)) if u else None for h, u in zip(hits, unions, strict=True)]


def mean_of(ious: Iterable[float | None]) -> float | None:
    """Averages the classes that have an IoU, if any has."""
    known = [iou for iou in ious if iou is not None]
    return float(np.mean(known)) if known else None


def foreground_mean(classes: Classes, ious: Iterable[float | None]) -> float | None:
    """Averages the IoUs of all classes but the background."""
    return mean_of(iou for index, iou in enumerate(ious) if index != classes.background)


@dataclasses.dataclass(frozen=True)
class Scores:
    """A confusion matrix over a data set, and its scores in percent."""

    classes: Classes
    confusion: np.ndarray
    images: int
    skipped: int = 0
    per_image: dict[str, dict[str, Any]] = dataclasses.field(default_factory=dict)  # by name

    @property
    def iou(self) -> list[float | None]:
        """Each class's IoU, or None for a class that is neither present nor predicted."""
        counts = self.confusion
        return ious_of(counts.diagonal(), counts.sum(1), counts.sum(0)[:-1])

    @property
    def miou(self) -> float:
        return float(mean_iou(self.confusion))

    @property
    def foreground_miou(self) -> float | None:
        """The mean IoU without the background, or None if no class is the background."""
        return None if self.classes.background is None else foreground_mean(self.classes, self.iou)

    @property
    def headline(self) -> tuple[str, float]:
        """The one figure that sums the scores up, with its name."""
        foreground = self.foreground_miou
        return ("mIoU", self.miou) if foreground is None else ("foreground mIoU", foreground)

    @property
    def pixel_accuracy(self) -> float:
        return 100 * int(self.confusion.trace()) / int(self.confusion.sum())

    @property
    def subset_mious(self) -> dict[str, float | None]:
        """The means over SYNTHIA's 16 and 13 classes. Only the Cityscapes classes have them."""
        subsets = SUBSETS if self.classes.is_cityscapes else {}
        return {key: mean_of(self.iou[i] for i in members) for key, members in subsets.items()}

    def as_json(self) -> dict[str, Any]:
        return {
            "miou": self.miou,
            **self.subset_mious,
            **({} if self.foreground_miou is None else {"foreground_miou": self.foreground_miou}),
            "iou": dict(zip(self.classes.names, self.iou, strict=True)),
            "pixel_accuracy": self.pixel_accuracy,
            "images": self.images,
            "skipped": self.skipped,
            "label_pixels": dict(
                zip(self.classes.names, self.confusion.sum(1).tolist(), strict=True)
            ),
            "per_image": self.per_image,
        }

    def summary_rows(self) -> list[tuple[str, float | None]]:
        foreground, ious = self.foreground_miou, self.iou
        members = {"miou": range(len(ious))} | SUBSETS
        means = {"miou": self.miou, **self.subset_mious}
        counts = {key: sum(ious[i] is not None for i in members[key]) for key in means}
        return [
            *([] if foreground is None else [("Foreground mIoU", foreground)]),
            *((f"mIoU{key[4:]} ({counts[key]} classes)", mean) for key, mean in means.items()),
            ("Pixel accuracy", self.pixel_accuracy),
        ]

    def __str__(self) -> str:
        rows = [*zip(self.classes.names, self.iou, strict=True), *self.summary_rows()]
        lines = aligned([(name, "     -" if v is None else f"{v:6.2f}") for name, v in rows])
        lines.insert(len(self.classes), "-" * len(lines[0]))
        skipped = f", {self.skipped} skipped" if self.skipped else ""
        title = f"IoU in percent over {self.images} images{skipped}"
        return "\n".join([*self._absent_note(), title, *lines])

    def _absent_note(self) -> list[str]:
        """Names the classes that score 0 only because no label has them."""
        counts = zip(self.classes.names, self.confusion.sum(1), self.confusion.sum(0), strict=False)
        absent = [
            f"{name} ({predicted:,})" for name, true, predicted in counts if predicted and not true
        ]
        note = (
            "These classes are absent from the labels, so their IoU of 0 rests only on the pixels "
            f"predicted as them, and lowers the means: {some(absent)}."
        )
        return [note] if absent else []
