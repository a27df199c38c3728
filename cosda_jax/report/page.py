"""Lays out a run's report as one HTML file, with no scripts and no outside resources."""

import base64
import io
import json
from collections.abc import Sequence
from html import escape
from typing import Any, NamedTuple

import numpy as np
from PIL import Image

from cosda_jax.classes import Classes
from cosda_jax.data.pictures.pixels import colorize
from cosda_jax.data.sets.reading import Example
from cosda_jax.report import charts
from cosda_jax.report.signs import signs_of_trouble
from cosda_jax.scoring.scores import Scores

_PICTURE_WIDTH = 384
_STYLE = """
body{font:15px/1.4 system-ui,sans-serif;color:#1c2330;max-width:1160px;
  margin:2em auto;padding:0 1em}
section{display:flex;flex-wrap:wrap;gap:1.2em 2em}
figure{margin:0;min-width:min(352px,100%);max-width:100%;overflow-x:auto}
figure:has(svg){width:352px}
figcaption{font-weight:600;margin-bottom:.3em}
svg{font-size:11px;--line:#1e5ac8} polyline{fill:none;stroke:var(--line);stroke-width:1.5}
circle,.on{fill:var(--line)}
.grid{stroke:#e4e8ee} .signs{color:#9a3412}
.off{fill:#b8c0cc} .axes{fill:none;stroke:#8892a0}
.limit{stroke:#c8321e;stroke-dasharray:4 3}
table{border-collapse:collapse;font-size:13px}
th{font-weight:400;text-align:left;padding-right:.6em}
td{text-align:right} .bar{width:200px;padding-left:.6em} .bar i{display:block;height:12px}
.confusion td{width:26px;text-align:center;font-size:11px;border:1px solid #eef}
.turned{writing-mode:vertical-rl;padding:0 0 .4em;text-align:right}
.pictures{display:flex;gap:4px} .pictures img{min-width:0;flex:0 1 384px}
.sides{font-size:15px} .sides td,.sides th{padding:.15em 1.2em .15em 0}
.sides tr:first-child th{font-weight:600;text-align:right} .key{padding:0 .5em;margin-right:.3em}
.overlays{flex-basis:100%} .overlays div div{flex:0 1 286px;min-width:0} .overlays img{width:100%}
.wide{flex-basis:100%;margin:0}
.headline{font-size:1.2em} .gain,.loss{padding-left:.8em} .gain{color:#1a7f37} .loss{color:#c8321e}
"""


class DictionaryView(NamedTuple):
    """What the report shows of one layer's feature dictionary."""

    layer: str
    fill: np.ndarray  # per class
    cosines: np.ndarray  # of a sample of features with their classes' entries
    threshold: float


class Outcome(NamedTuple):
    """One network's scores, and its predictions for the images that the report shows."""

    name: str
    scores: Scores | None
    predictions: Sequence[np.ndarray]  # one for each example


class Shares(NamedTuple):
    """The fraction of pixels that each class has, in the source and in the target."""

    source: np.ndarray  # in the labels of some source images
    target: np.ndarray  # in the predictions on some target images


def render(
    *,
    progress: str,
    shares: Shares | None,
    run: Outcome,
    baseline: Outcome | None,
    classes: Classes,
    examples: Sequence[Example],
    rows: Sequence[dict[str, Any]],
    best: dict[str, Any],
    dictionaries: Sequence[DictionaryView],
    config: dict[str, Any],
) -> str:
    """Returns the report's HTML. `rows` are the logged metrics, and `best` is the best of them."""
    sections = {
        "Scores": score_charts(run.scores, baseline.scores if baseline else None),
        "Without target labels": label_free_charts(classes, shares, rows) if shares else [],
        "Predictions": _predictions(examples, run, baseline, classes),
        "Curves": curves_of(rows),
        "Dictionary": [chart for view in dictionaries for chart in _dictionary(view, classes)],
    }
    opening = (
        f'<p>{progress}</p><p class="headline">{_headline(run, baseline)}</p>'
        f"<p>{_summary(run.scores, best)}</p>"
    )
    return document(run.name, opening, sections, config)


def document(
    name: str, opening: str, sections: dict[str, list[str]], config: dict[str, Any]
) -> str:
    """Wraps HTML fragments into a page, with a heading for each section and the settings last."""
    body = "".join(
        f"<h2>{heading}</h2><section>{''.join(parts)}</section>"
        for heading, parts in sections.items()
        if parts
    )
    title = escape(name)
    return (
        '<!doctype html><html lang="en"><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width">'
        f"<title>{title}</title><style>{_STYLE}</style><h1>{title}</h1>{opening}"
        f"{body}<h2>Settings</h2>"
        f"<details><summary>Show</summary><pre>{escape(json.dumps(config, indent=2))}</pre>"
        "</details></html>\n"
    )


def _headline(run: Outcome, baseline: Outcome | None) -> str:
    if baseline is None:
        return "To see whether adaptation helped, give a run without it as <code>--baseline</code>."
    name = escape(baseline.name)
    if run.scores is None or baseline.scores is None:
        return f"The predictions below stand beside those of the baseline, {name}."
    return (
        f"<b>{run.scores.miou - baseline.scores.miou:+.2f} mIoU</b> against the baseline, {name}: "
        f"from {baseline.scores.miou:.2f} to {run.scores.miou:.2f}."
    )


def _summary(scores: Scores | None, best: dict[str, Any]) -> str:
    if scores is None:
        return "No labelled target images were given, so there are no scores."
    figures = [f"{name} <b>{v:.2f}</b>" for name, v in scores.summary_rows() if v is not None]
    return (
        f"Last checkpoint, on {scores.images} images: {', '.join(figures)}. "
        f"The best validation was {best['miou']:.2f}, at step {best['step']}."
    )


def score_charts(scores: Scores | None, baseline: Scores | None) -> list[str]:
    """Draws the IoU of each class, with its change from the baseline, and the confusion matrix."""
    if scores is None:
        return []
    caption = "IoU in percent, and its change" if baseline else "IoU in percent"
    return [
        charts.class_bars(caption, scores.classes, scores.iou, baseline.iou if baseline else ()),
        charts.confusion_table(scores.classes, scores.confusion),
    ]


def curves_in(rows: Sequence[dict[str, Any]]) -> dict[str, dict[int, float]]:
    """Returns each logged metric's values by step, under the name that its chart shows."""
    curves: dict[str, dict[int, float]] = {}
    for row in rows:
        for name, value in row.items():
            if name not in ("step", "time") and value is not None:
                curves.setdefault(name, {})[row["step"]] = value
    return {
        name.replace("_", " ").replace("miou", "mIoU"): curve
        for name, curve in curves.items()
        if name != "skipped_steps" or any(curve.values())
    }


def curves_of(rows: Sequence[dict[str, Any]]) -> list[str]:
    """Draws a chart for each logged metric, and lists those that were measured only once."""
    shown = curves_in(rows)
    lone = [
        f"{name} {value:.3g}" for name, c in shown.items() if len(c) == 1 for value in c.values()
    ]
    return [
        *(charts.line_chart(n, list(c), list(c.values())) for n, c in shown.items() if len(c) > 1),
        *([f'<p class="wide">Measured once: {escape(", ".join(lone))}.</p>'] if lone else []),
    ]


def label_free_charts(
    classes: Classes, shares: Shares, rows: Sequence[dict[str, Any]]
) -> list[str]:
    """Shows what needs no target labels: signs of trouble, and the classes' shares of pixels."""
    signs = "".join(f"<li>{escape(sign)}</li>" for sign in signs_of_trouble(classes, *shares, rows))
    return [
        f'<ul class="wide signs">{signs}</ul>'
        if signs
        else '<p class="wide">No sign of trouble.</p>',
        charts.class_bars(
            "Percent of a sample of source labels", classes, list(100 * shares.source)
        ),
        charts.class_bars(
            "Percent of a sample of target predictions", classes, list(100 * shares.target)
        ),
    ]


def _predictions(
    examples: Sequence[Example], run: Outcome, baseline: Outcome | None, classes: Classes
) -> list[str]:
    figures = []
    for index, (name, image, label, _) in enumerate(examples):
        prediction = run.predictions[index]
        before = baseline.predictions[index] if baseline else None
        maps = {"baseline": before, "prediction": prediction, "label": label}
        pictures = {"image": image} | {
            kind: colorize(ids, classes) for kind, ids in maps.items() if ids is not None
        }
        size = _PICTURE_WIDTH, max(round(_PICTURE_WIDTH * image.height / image.width), 1)
        tags = "".join(embedded(kind, picture, size) for kind, picture in pictures.items())
        caption = f"{escape(name)}: {', '.join(pictures)}"
        figures.append(
            f'<figure><figcaption>{caption}</figcaption><div class="pictures">{tags}</div></figure>'
        )
    return figures


def embedded(
    kind: str, picture: Image.Image, size: tuple[int, int], is_overlay: bool = False
) -> str:
    """Returns an <img> tag that holds the picture: photos as JPEG, and label maps as PNG."""
    is_photo, data = kind == "image" or is_overlay, io.BytesIO()
    form = "jpeg" if is_photo else "png"
    picture.resize(size, None if is_photo else Image.Resampling.NEAREST).save(data, form)
    encoded = base64.b64encode(data.getvalue()).decode()
    return f'<img alt="{kind}" src="data:image/{form};base64,{encoded}">'


def _dictionary(view: DictionaryView, classes: Classes) -> list[str]:
    return [
        charts.class_bars(f"{view.layer}: percent of slots filled", classes, list(100 * view.fill)),
        charts.cosine_histogram(view.layer, view.cosines, view.threshold),
    ]
