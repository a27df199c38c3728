"""Scores `auto` on `burns` with one range for both domains, and with a range for each.

The last arm doubles the target's values, as another gain would, and still shares the range.
"""

import argparse
from pathlib import Path
from unittest import mock

import tifffile

from benchmarks import auto_study
from benchmarks.tasks import DATA, TASKS, headline, paired_gain, summary
from cosda_jax import devices
from cosda_jax.config import load_config, resolve, with_overrides
from cosda_jax.data.sets import calibration
from cosda_jax.encoded.cache import CACHE_FOLDER

# The overlap of the two ranges that counts as the same units, and the target's gain.
ARMS = {"separate": (1.0, 1), "shared": (0.0, 1), "shared, at twice the gain": (0.0, 2)}


def with_gain(part: str, gain: int, workdir: Path) -> Path:
    folder = workdir / f"gain{gain}" / part
    for path in (DATA / "pairs/burns" / part).glob("*/*"):
        copy = folder / path.parent.name / path.name
        copy.parent.mkdir(parents=True, exist_ok=True)
        if path.parent.name == "images":
            pixels = gain * tifffile.imread(path)
            tifffile.imwrite(copy, pixels, photometric="minisblack", planarconfig="contig")
        else:
            copy.write_bytes(path.read_bytes())
    return folder


def run(arm: str, seed: int, workdir: Path) -> dict:
    overlap, gain = ARMS[arm]
    data = TASKS["burns"] | {part: with_gain(part, gain, workdir) for part in ("target", "val")}
    overrides = {f"data.{key}": value for key, value in data.items()} | {"seed": seed}
    auto_study.share_cache(folder := workdir / f"{arm}-{seed}", workdir / CACHE_FOLDER)
    with mock.patch.object(calibration, "_SAME_UNITS", overlap):
        return auto_study.whole_run(resolve(with_overrides(load_config("auto"), overrides)), folder)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workdir", type=Path)
    parser.add_argument("--seeds", type=int, default=3)
    args = parser.parse_args()
    devices.enable_compilation_cache()
    first: dict[str, list[float]] = {}
    for arm in ARMS:
        runs = [run(arm, seed, args.workdir) for seed in range(args.seeds)]
        for side in ("control", "rounds"):
            scores = [headline(own[side]) for own in runs]
            gain = paired_gain(scores, first[side]) if side in first else ""
            first.setdefault(side, scores)
            print(f"{arm}, {side}: {summary(scores)} {gain}")


if __name__ == "__main__":
    main()
