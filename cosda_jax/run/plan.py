"""The plan of a run's data: what a new run decides, and a resumed run loads and is held to."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
from PIL import Image

from cosda_jax.answers.contents import content_of
from cosda_jax.classes import IGNORE
from cosda_jax.data.bad_files import BadFileError, BadFiles
from cosda_jax.data.pictures.bands import Bands
from cosda_jax.data.pictures.contrast import Contrast
from cosda_jax.data.pictures.photos import read_photo
from cosda_jax.data.pictures.pixels import count_values, for_people
from cosda_jax.data.prefetch import DEFAULT_WORKERS, prefetched, read_all, spread_over
from cosda_jax.data.sets.dataset import Dataset, read_example, read_label
from cosda_jax.files import as_tuples
from cosda_jax.run_folder import RunFolder, step_folders

LABELLED_KEY = "labelled target"  # in run.json: the images that a review must not score the run on
_IMAGES, _THUMBNAIL_SIZE, _GREY_LEVELS = 8, (6, 6), 3

Size = tuple[int, ...]
Sketches = tuple[str, ...]  # one for each of a few images, and "" for a bad file


@dataclasses.dataclass(frozen=True)
class DataPlan:
    """How a run reads its data. Pairs are of the source and the target.

    None is undecided: in a new run, or where an earlier release did not record it.
    """

    classes: tuple[str, ...] | None = None
    class_colours: tuple[tuple[int, ...], ...] | None = None
    class_values: tuple[tuple[int, int], ...] | None = None
    class_ranges: tuple[tuple[int, int, int], ...] | None = None
    bands: Bands | None = None
    contrasts: tuple[Contrast, Contrast] | None = None
    usual_sizes: tuple[tuple[int, int], tuple[int, int]] | None = None
    pixel_sizes: tuple[tuple[float, ...], ...] | None = None  # in metres; empty if not followed
    input_sizes: tuple[Size, Size] | None = None
    scales: tuple[float, float] | None = None
    source_images: int | None = None
    target_images: int | None = None
    labelled_target_images: int | None = None
    # Unlike checksums, these survive saving the files again, and another version of a decoder.
    thumbnails_of_the_source: Sketches | None = None
    thumbnails_of_the_target: Sketches | None = None
    labels_of_the_source: Sketches | None = None
    labels_of_the_labelled_target: Sketches | None = None
    last_steps_of_the_stages: tuple[int, ...] | None = None  # of the auto recipe

    @classmethod
    def of_run(cls, run: RunFolder) -> "DataPlan":
        """Loads the plan of a run under way. That of any other folder is undecided."""
        begun = (own for own in (run, run.stages[0]) if step_folders(own.path))
        stored: dict[str, Any] = next((own.record().get("data", {}) for own in begun), {})
        return cls(*(as_tuples(stored.get(key)) for key in cls()._by_key()))

    def as_json(self) -> dict[str, Any]:
        return {key: value for key, value in self._by_key().items() if value is not None}

    def changes_in(self, now: "DataPlan") -> list[str]:
        """Says in a line each what `now` reads otherwise."""
        before, changes, sketched = self.as_json(), [], []
        for key, value in now.as_json().items():
            if key.startswith(("thumbnails", "labels")):
                pairs = filter(all, zip(before.get(key, ()), value, strict=False))
                alike = [_are_alike(*pair) for pair in pairs]
                if 2 * sum(alike) < len(alike):  # a few may differ, so that a file can be fixed
                    what = key.replace("thumbnails", "images")
                    sketched.append(f"The {what} are not those that this run began with.")
            elif before.get(key, value) != value:
                changes.append(f"{key}: was {before[key]!r}, now {value!r}")
        return changes or sketched  # which any other change would explain

    def _by_key(self) -> dict[str, Any]:
        return {name.replace("_", " "): value for name, value in vars(self).items()}


def thumbnails(dataset: Dataset) -> Sketches:
    """Shrinks a few of the set's images to a few pixels, in hexadecimal."""

    def thumbnail(index: int) -> str:
        photo = read_photo(dataset.samples[index].image, dataset.contrast, dataset.bands)
        return for_people(photo.image).resize(_THUMBNAIL_SIZE, Image.Resampling.BOX).tobytes().hex()

    return _sketches(dataset, thumbnail)


def label_counts(dataset: Dataset) -> Sketches:
    """Counts each class's pixels, and then the void ones, in a few of the set's labels."""

    def counted(index: int) -> str:
        counts = count_values(read_label(dataset, dataset.samples[index]).classes)
        return " ".join(map(str, [*counts[: len(dataset.classes)], counts[IGNORE]]))

    return _sketches(dataset, counted)


def contents_of(dataset: Dataset, bad_files: BadFiles) -> dict[str, str]:
    """Returns each readable image's content by its name, for a review to know the image again."""
    examples = read_all(lambda index: read_example(dataset, index), range(len(dataset)), bad_files)
    return {example.name: content_of(example.image) for example in examples}


def _sketches(dataset: Dataset, sketch: Callable[[int], str]) -> Sketches:
    def unless_bad(index: int) -> str:
        with contextlib.suppress(BadFileError):
            return sketch(index)
        return ""

    return tuple(prefetched(unless_bad, spread_over(dataset, _IMAGES), DEFAULT_WORKERS))


def _are_alike(one: str, other: str) -> bool:
    """Compares two thumbnails, or two lists of counts."""
    if " " not in one:
        return np.allclose(list(bytes.fromhex(one)), list(bytes.fromhex(other)), 0, _GREY_LEVELS)
    first, second = (list(map(int, own.split())) for own in (one, other))
    # Another version of a library may draw a shape's edge a pixel away.
    return len(first) == len(second) and np.allclose(first, second, rtol=0.05, atol=2)
