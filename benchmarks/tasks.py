"""The real data that methods are compared on, and how scores are summed up."""

import os
import statistics
from pathlib import Path

import scipy.stats

DATA = Path(os.environ.get("COSDA_SHARED", "../shared")) / "data"
PAIRS = ("cracks", "wbc", "nuclei", "roads", "disc")  # only these have labels for the target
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
    """The mean IoU without a background, whose own says little."""
    ious = [iou for name, iou in scores["iou"].items() if name != "background" and iou is not None]
    return statistics.mean(ious)


def summary(scores: list[float]) -> str:
    if len(scores) == 1:
        return f"{scores[0]:.1f}"
    each = ", ".join(f"{value:.1f}" for value in scores)
    return f"{statistics.mean(scores):.1f} ± {statistics.stdev(scores):.1f} ({each})"


def paired_gain(scores: list[float], controls: list[float]) -> str:
    """Runs with one seed share their batches and new weights, so differences vary far less."""
    gain = statistics.mean(scores) - statistics.mean(controls)
    if len(scores) == 1:
        return f"{gain:+.2f}"
    low, high = scipy.stats.ttest_rel(scores, controls).confidence_interval(0.95)
    return f"{gain:+.2f} ({low:+.2f} to {high:+.2f})"
