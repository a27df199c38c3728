"""Draws a few samples as they are read, so that a user can spot a name on the wrong class."""

import functools

from PIL import Image, ImageDraw, ImageFont

from cosda_jax.classes import IGNORE
from cosda_jax.data.pictures.pixels import colorize, count_values, for_people, resize_label
from cosda_jax.data.prefetch import readable, spread_over
from cosda_jax.data.sets.dataset import Dataset, read_example

_SAMPLES, _SIDE, _GAP, _LINE, _LEGEND = 4, 360, 6, 20, 240


def draw_preview(dataset: Dataset) -> Image.Image:
    """Draw a row for each of a few samples: its image, label, overlay and legend."""

    def row(index: int) -> Image.Image:
        name, image, label, _ = read_example(dataset, index)
        scale = _SIDE / max(image.size)
        size = max(round(image.width * scale), 1), max(round(image.height * scale), 1)
        panels, legend = [for_people(image).resize(size, Image.Resampling.BICUBIC)], []
        if label is not None:
            colors = colorize(resize_label(label, size), dataset.classes)
            panels += [colors, Image.blend(panels[0], colors, 0.5)]
            shares = count_values(label) / label.size
            classes = zip(dataset.classes.names, dataset.classes.palette, shares, strict=False)
            legend = [*classes, ("(ignored)", (0, 0, 0), shares[IGNORE])]
        return _laid_out(name, panels, [entry for entry in legend if entry[2]])

    rows = list(readable(row, spread_over(dataset, _SAMPLES)))
    width = max((row.width for row in rows), default=1)
    sheet, top = Image.new("RGB", (width, sum(row.height for row in rows) or 1), "white"), 0
    for drawn in rows:
        sheet.paste(drawn, (0, top))
        top += drawn.height
    return sheet


def _laid_out(title: str, panels: list[Image.Image], legend: list[tuple]) -> Image.Image:
    left = _GAP + len(panels) * (panels[0].width + _GAP)
    height = _LINE + max(panels[0].height, _LINE * len(legend)) + _GAP
    row = Image.new("RGB", (left + _LEGEND if legend else left, height), "white")
    draw = ImageDraw.Draw(row)
    write = functools.partial(draw.text, fill="black", font=ImageFont.load_default(14))
    write((_GAP, 2), title)
    for column, panel in enumerate(panels):
        row.paste(panel, (_GAP + column * (panel.width + _GAP), _LINE))
    for line, (name, color, share) in enumerate(legend, 1):
        top = line * _LINE
        draw.rectangle((left, top, left + 15, top + 15), color, "black")
        write((left + 22, top), f"{name}  {share:.1%}")
    return row
