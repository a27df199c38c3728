"""Shows an adapted network beside its control, as text and as a page."""

import dataclasses
from collections.abc import Sequence
from html import escape
from typing import Any, NamedTuple

import numpy as np
from PIL import Image

from cosda_jax.classes import IGNORE, Classes
from cosda_jax.data.pictures.pixels import colorize, resize_label
from cosda_jax.data.sets.reading import Example
from cosda_jax.evaluation.scores import Scores
from cosda_jax.report import page
from cosda_jax.report.signs import signs_of_trouble

_NO_PROOF = "A change is not proof of a gain. For scores, label a few target images and pass --val."
_PICTURE_WIDTH, _MARK = 384, (255, 0, 255)

Table = list[list[str]]


class Sample(NamedTuple):
    """An image with the control's and the adapted network's classes."""

    example: Example
    control: np.ndarray
    result: np.ndarray

    @property
    def changed(self) -> float:
        """The share of pixels on which the two disagree."""
        return float((self.control != self.result).mean())


@dataclasses.dataclass(frozen=True)
class Comparison:
    """Everything that the end of an auto run reports."""

    classes: Classes
    look: str
    labelled_images: int  # of the target
    scores: dict[str, Scores]  # the control's, then each stage's; empty without labels
    shares: np.ndarray  # [3, C]: in source labels, and in the control's and result's predictions
    samples: Sequence[Sample]

    def __str__(self) -> str:
        caption, table = self._table()
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        lines = [
            "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])])
            for row in table
        ]
        return "\n".join([caption, *lines, *self._signs(), self._headline()])

    def page(self, title: str, rows: Sequence[dict[str, Any]], config: dict[str, Any]) -> str:
        """Renders report.html."""
        caption, (header, *body) = self._table()
        table = "<tr>" + "".join(f"<th>{escape(cell)}</th>" for cell in header) + "</tr>"
        for name, *cells in body:
            table += f"<tr><th>{escape(name)}</th><td>{'</td><td>'.join(cells)}</td></tr>"
        signs = "".join(f"<li>{escape(sign)}</li>" for sign in self._signs())
        opening = (
            f'<p class="headline"><b>{escape(self._headline())}</b></p><figure><figcaption>'
            f'{caption}</figcaption><table class="sides">{table}</table></figure>'
            f'<ul class="signs">{signs}</ul><p>{escape(self._method())}</p>'
        )
        scores = list(self.scores.values())
        sections = {
            "Evenly spaced images" if scores else "The images that changed most": self._pictures(),
            "Scores": page.score_charts(scores[-1], scores[0]) if scores else [],
            "Curves": page.curves_of(rows),
        }
        return page.document(title, opening, sections, config)

    def _headline(self) -> str:
        if not self.scores:
            return _NO_PROOF
        control, *_, result = (scores.miou for scores in self.scores.values())
        advice = " The control is the better network here." if result < control else ""
        return (
            f"Adapting changed mIoU by {result - control:+.2f}, from the control's {control:.2f} "
            f"to {result:.2f}.{advice}"
        )

    def _method(self) -> str:
        seen = f"only the {self.labelled_images} labelled target images"
        return (
            "The control is the same network after the same steps, and saw "
            f"{seen if self.labelled_images else 'no target pixel'}. To predict with it, give the "
            f"folder named control as --checkpoint. The source's look: {self.look}."
        )

    def _signs(self) -> list[str]:
        source, _, result = self.shares
        return [] if self.scores else signs_of_trouble(self.classes, source, result, [])

    def _table(self) -> tuple[str, Table]:
        names = list(self.classes.names)
        if self.scores:
            columns = {stage: [*own.iou, own.miou] for stage, own in self.scores.items()}
            first, *_, last = columns.values()
            caption = f"IoU in percent over {self.scores['control'].images} images"
            names.append("mIoU")
        else:
            source, first, last = (100 * self.shares).tolist()
            columns = {"source labels": source, "control": first, "result": last}
            caption = "Percent of pixels in a sample of source labels and of target predictions"
        changes = [
            "-" if old is None or new is None else f"{new - old:+.2f}"
            for old, new in zip(first, last, strict=True)
        ]
        cells = [["-" if x is None else f"{x:.2f}" for x in own] for own in columns.values()]
        rows = map(list, zip(names, *cells, changes, strict=True))
        return caption, [["", *columns, "change"], *rows]

    def _pictures(self) -> list[str]:
        classes = self.classes
        keys = [(classes.names[i], classes.palette[i]) for i in _tinted_classes(classes)]
        keys.append(("wrong" if self.scores else "changed", _MARK))
        legend = " ".join(
            f'<span class="key" style="background:rgb{tuple(color)}"></span>{escape(name)}'
            for name, color in keys
        )
        return [f'<p class="wide">{legend}</p>', *map(self._figure, self.samples)]

    def _figure(self, sample: Sample) -> str:
        (name, image, truth, _), control, result = sample
        size = _PICTURE_WIDTH, max(round(_PICTURE_WIDTH * image.height / image.width), 1)
        image = image.resize(size)
        layers: dict[str, tuple[np.ndarray | None, np.ndarray | None]]
        if truth is None:
            layers = {"control": (control, None), "result": (result, None)}
            layers[f"changed: {sample.changed:.1%}"] = None, control != result
        else:
            layers = {"truth": (truth, None)} | {
                kind: (ids, (ids != truth) & (truth != IGNORE))
                for kind, ids in (("control", control), ("result", result))
            }
        pictures = {"image": image} | {
            kind: overlay(image, self.classes, *layer) for kind, layer in layers.items()
        }
        tags = "".join(
            f"<div>{page.embedded(kind, picture, size, is_overlay=True)}<br>{kind}</div>"
            for kind, picture in pictures.items()
        )
        return (
            f'<figure class="overlays"><figcaption>{escape(name)}</figcaption>'
            f'<div class="pictures">{tags}</div></figure>'
        )


def overlay(
    image: Image.Image, classes: Classes, ids: np.ndarray | None, marked: np.ndarray | None
) -> Image.Image:
    """Tints an image by its classes, and paints the `marked` pixels magenta."""
    if ids is not None:
        ids = resize_label(ids, image.size)
        tinted = np.isin(ids, _tinted_classes(classes)) * np.uint8(110)
        image = Image.composite(colorize(ids, classes), image, Image.fromarray(tinted))
    if marked is not None:
        image = image.copy()
        image.paste(_MARK, mask=Image.fromarray(resize_label(marked * np.uint8(200), image.size)))
    return image


def _tinted_classes(classes: Classes) -> list[int]:
    return [index for index, name in enumerate(classes.names) if name.casefold() != "background"]
