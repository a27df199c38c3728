"""Has the teacher predict a bounded sample of the target, to train the student and check it."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from tqdm import tqdm

from cosda_jax.classes import IGNORE
from cosda_jax.data.bad_files import BadFiles
from cosda_jax.data.feeding.batches import BUDGET
from cosda_jax.data.feeding.no_data import read_unlabelled
from cosda_jax.data.pictures.pixels import resize_label, resize_photo
from cosda_jax.data.prefetch import read_all
from cosda_jax.data.sets.dataset import Dataset
from cosda_jax.errors import CosdaError, aligned
from cosda_jax.inference.segmenter import Request, Segmenter
from cosda_jax.scoring.scores import Scores, count_pixels
from cosda_jax.settings import Settings

_HELD_OUT_EVERY = 10
_SHARPENING = 2  # the inverse of a temperature: only the teacher's most likely class is scored
_VIEWS = 3  # how often the student sees each pixel, if there are enough images

Box = tuple[int, int, int, int]  # left, top, right and bottom


class Lesson(NamedTuple):
    """An image or a part of one, at the size that the student sees, with the teacher's answer."""

    pixels: np.ndarray
    probabilities: np.ndarray  # uint8 [H, W, C], of 255
    classes: np.ndarray  # the most likely, and void on no-data


def pixels_seen(settings: Settings) -> int:
    """Returns the number of pixels in all crops of a run."""
    return settings.steps * settings.batch_size * math.prod(settings.augment.crop_size)


def prepare_lessons(
    settings: Settings, teacher: Segmenter, student: Segmenter, target: Dataset, bad_files: BadFiles
) -> tuple[list[Lesson], list[Lesson]]:
    """Returns the lessons to train on, and the tenth that is held out.

    Whole images are held out, unless there are so few that only parts of them can be spared.
    """
    spec, seed = student.spec, settings.seed
    pixels = min(pixels_seen(settings) // _VIEWS, BUDGET // (4 * spec.channels + len(spec.classes)))
    count = max(pixels // math.prod(spec.input_size), _HELD_OUT_EVERY)
    order = np.random.default_rng(seed).permutation(len(target))[:count].tolist()
    are_few = len(order) < _HELD_OUT_EVERY

    def read(rank: int) -> list[tuple[tuple, Request]]:
        _, image, void, _ = read_unlabelled(target, order[rank])
        # A teacher that resizes images to one size would take a part for a whole one.
        seen = student.seen_size(image) if teacher.spec.scale else spec.input_size
        boxes = _parts(image.size, seen, spec.input_size)
        voids = {box: void[box[1] : box[3], box[0] : box[2]] for box in boxes if void is not None}
        boxes = [box for box in boxes if box not in voids or not voids[box].all()]
        picks, requests = np.random.default_rng((seed, rank)).permutation(len(boxes)), []
        for place, pick in enumerate(picks[: math.ceil(count / len(order))]):
            part, gaps = image.crop(boxes[pick]), voids.get(boxes[pick])
            size = student.seen_size(part)
            answer = np.empty((*size[::-1], len(spec.classes)), np.float32)
            is_held_out = (rank + place * are_few) % _HELD_OUT_EVERY == 0
            gaps = None if gaps is None else resize_label(gaps, size)
            request = teacher.request(part, size[::-1])._replace(probabilities=answer)
            requests.append(((is_held_out, resize_photo(part, size), answer, gaps), request))
        return requests

    def requests() -> Iterator[tuple[tuple, Request]]:
        images = read_all(read, range(len(order)), bad_files, settings.data.workers)
        for parts in tqdm(images, "Asking the teacher", len(order), leave=False, disable=None):
            yield from parts

    trained, held_out = list[Lesson](), list[Lesson]()
    for (is_held_out, part, answer, gaps), (classes, _) in teacher.predict_all(requests()):
        answer **= _SHARPENING
        answer /= answer.sum(2, keepdims=True)
        # No-data is not scored. Its probabilities stay, or the student would find objects there.
        if gaps is not None:
            classes[gaps > 0] = IGNORE
        lesson = Lesson(part, np.rint(255 * answer).astype(np.uint8), classes)
        (held_out if is_held_out else trained).append(lesson)
    if not held_out:  # their files were bad
        held_out, trained = trained[:1], trained[1:]
    if not trained:
        raise CosdaError(
            f"{target.name} has too few images: one is held out to check the student, and none is "
            "left to train on. Give more as --target."
        )
    return trained, held_out


class Agreement(NamedTuple):
    """The student's scores on held-out lessons, with the teacher's classes for labels."""

    scores: Scores

    @classmethod
    def measured(cls, student: Segmenter, lessons: Sequence[Lesson]) -> "Agreement":
        classes = student.spec.classes
        requests = ((own.classes, Request(own.pixels, own.classes.shape)) for own in lessons)
        pairs = student.predict_all(requests)
        counts = [count_pixels(label, own.classes, len(classes)) for label, own in pairs]
        return cls(Scores(classes, sum(counts[1:], counts[0]), len(lessons)))

    def as_json(self) -> dict[str, Any]:
        scores = self.scores.as_json()
        return {key: scores[key] for key in ("miou", "iou", "pixel_accuracy", "images")}

    def __str__(self) -> str:
        scores, names = self.scores, self.scores.classes.names
        shares = scores.confusion / scores.confusion.sum()
        columns = zip(names, scores.iou, shares.sum(1), shares.sum(0), strict=False)
        rows = [
            [name, "-" if iou is None else f"{iou:.1f}", f"{theirs:.2%}", f"{own:.2%}"]
            for name, iou, theirs, own in columns
        ]
        table = "\n".join(aligned([["Class", "IoU", "Teacher", "Student"], *rows]))
        return (
            f"Agreement with the teacher, on {scores.images} held-out images or parts of images:\n"
            f"{table}\nThe mean IoU is {scores.miou:.1f}, and {scores.pixel_accuracy:.1f}% of the "
            "pixels agree. For scores against labels, run `cosda evaluate`."
        )


def _parts(size: Sequence[int], seen: Sequence[int], window: Sequence[int]) -> list[Box]:
    """Cuts an image that is seen in many windows into parts of at most one window each."""
    is_whole = math.prod(seen) <= 2 * math.prod(window)
    columns, rows = (
        np.linspace(0, length, 2 if is_whole else math.ceil(own / side) + 1, dtype=int).tolist()
        for length, own, side in zip(size, seen, window, strict=True)
    )
    return [
        (left, top, right, bottom)
        for top, bottom in itertools.pairwise(rows)
        for left, right in itertools.pairwise(columns)
    ]
