"""Measures how well a student agrees with its teacher, on images that it did not train on."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from cosda_jax.inference.segmenter import Request, Segmenter
from cosda_jax.recipes.distill.lessons import Lesson
from cosda_jax.scoring.scores import Scores, count_pixels


class Agreement(NamedTuple):
    """The student's scores, with the teacher's classes taken for the labels."""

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
        shares, width = scores.confusion / scores.confusion.sum(), max(map(len, (*names, "Class")))
        rows = zip(names, scores.iou, shares.sum(1), shares.sum(0), strict=False)
        lines = [
            f"Agreement with the teacher, on {scores.images} held-out images or parts of images:",
            f"{'Class':<{width}}    IoU  Teacher  Student",
            *(
                f"{name:<{width}}  " + "neither predicts it here"
                if iou is None
                else f"{name:<{width}}  {iou:5.1f}  {theirs:7.2%}  {own:7.2%}"
                for name, iou, theirs, own in rows
            ),
            f"The mean IoU is {scores.miou:.1f}, and {scores.pixel_accuracy:.1f}% of the pixels "
            "agree. For scores against labels, run `cosda evaluate`.",
        ]
        return "\n".join(lines)
