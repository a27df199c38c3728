"""The real data that methods are compared on, and how scores are summed up."""

import os
from pathlib import Path

from cosda_jax.classes import Classes
from cosda_jax.report.compare import statistics
from cosda_jax.scoring.scores import foreground_mean

DATA = Path(os.environ.get("COSDA_SHARED", "../shared")) / "data"
# Only these have labels for the target.
PAIRS = ("cracks", "wbc", "nuclei", "roads", "disc", "clouds", "weeds", "polyps", "burns", "mito")
TASKS = {
    name: {part: f"{DATA}/pairs/{name}/{part}" for part in ("source", "target", "val")}
    | {"classes": f"{DATA}/pairs/{name}/classes.txt"}
    for name in PAIRS
} | {
    "quarter": {
        "source": f"gta5:{DATA}/quarter/gta5",
        "target": f"cityscapes/train:{DATA}/quarter/cityscapes",
        "val": f"cityscapes/val:{DATA}/quarter/cityscapes",
    },
    "camvid": {
        "source": f"folder:{DATA}/camvid/day",
        "target": f"folder:{DATA}/camvid/dusk_train",
        "val": f"folder:{DATA}/camvid/dusk_val",
        "classes": f"{DATA}/camvid/classes.txt",
        "ignore-label": "11",
    },
    "retina": {
        "source": f"{DATA}/retina/drive",
        "target": f"{DATA}/retina/chase_train",
        "val": f"{DATA}/retina/chase_val",
        "classes": f"{DATA}/retina/classes.txt",
    },
}


def headline(scores: dict) -> float:
    """Returns the mean IoU without a background, whose own says little."""
    return foreground_mean(Classes(tuple(scores["iou"])), scores["iou"].values()) or 0


def summary(scores: list[float]) -> str:
    each = f" ({', '.join(f'{value:.1f}' for value in scores)})" if scores[1:] else ""
    return statistics.spread(scores).text(digits=1) + each


def paired_gain(scores: list[float], controls: list[float]) -> str:
    return str(statistics.paired_gain(scores, controls))
