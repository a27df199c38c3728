"""Time and peak memory of the whole `cosda adapt --config auto`, beside another commit's.

    python -m benchmarks.auto_time --against COMMIT
    python -m benchmarks.auto_time --bands 13

The two take turns on a real task, with `--val`. Every run starts with nothing compiled, as a user's
first does. The encoder is downloaded beforehand. With `--bands`, a copy of burns with so many bands
takes turns with one of three.
"""

import argparse
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import huggingface_hub
import numpy as np
import tifffile

from benchmarks.tasks import DATA, TASKS
from cosda_jax.config import load_config

ROOT = Path(__file__).parents[1]


class Cost(NamedTuple):
    seconds: float
    peak_gib: float


def cost_of(checkout: Path, task: dict[str, str]) -> Cost:
    """Runs the command of that checkout in a new work directory."""
    data = {key: own.replace(str(DATA), str(DATA.resolve())) for key, own in task.items()}
    flags = ["--config=auto", *(f"--{key}={own}" for key, own in data.items())]
    with tempfile.TemporaryDirectory() as scratch:
        flags.append(f"--workdir={scratch}/run")
        return cost_of_adapting(flags, checkout, JAX_COMPILATION_CACHE_DIR=f"{scratch}/compiled")


def cost_of_adapting(flags: list[str], checkout: Path = ROOT, **environment: str) -> Cost:
    """Runs `cosda adapt` as a process of its own."""
    command, start = [sys.executable, "-m", "cosda_jax", "adapt", *flags], time.perf_counter()
    process = subprocess.Popen(
        command, cwd=checkout, env=os.environ | environment, stdout=sys.stderr
    )
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"The run from {checkout} failed.")
    return Cost(time.perf_counter() - start, usage.ru_maxrss / 2**20)


def unpack(commit: str, folder: Path) -> None:
    """Writes that commit's files into `folder`."""
    archive = subprocess.run(["git", "archive", commit], cwd=ROOT, stdout=subprocess.PIPE)
    if archive.returncode:
        sys.exit(f"--against must name a commit of this repository, not {commit!r}.")
    subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)


def burns_with(count: int, folder: Path) -> dict[str, str]:
    """Copies burns with so many bands, which are interpolated between its five."""
    pair = folder / f"{count} bands"
    shutil.copytree(DATA / "pairs/burns", pair, copy_function=shutil.copyfile)
    shares = np.maximum(1 - np.abs(np.arange(5)[:, None] - np.linspace(0, 4, count)), 0)
    for path in pair.glob("*/images/*.tif"):
        pixels = (tifffile.imread(path) @ shares).astype(np.uint16)
        tifffile.imwrite(path, pixels, photometric="minisblack", planarconfig="contig")
    return {key: str(pair / Path(own).name) for key, own in TASKS["burns"].items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    other = parser.add_mutually_exclusive_group(required=True)
    other.add_argument("--against", metavar="COMMIT")
    other.add_argument("--bands", type=int)
    parser.add_argument("--pair", choices=TASKS, default="cracks")
    parser.add_argument("--repeats", type=int, default=2)
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder, task = Path(scratch), TASKS[args.pair]
        if args.bands:
            sides = {f"{n} bands": (ROOT, burns_with(n, folder)) for n in (args.bands, 3)}
        else:
            unpack(args.against, folder)
            sides = {"This checkout": (ROOT, task), args.against: (folder, task)}
        files = ["config.json", "model.safetensors"]
        huggingface_hub.snapshot_download(load_config("auto").init, allow_patterns=files)
        turns = [[cost_of(*side) for side in sides.values()] for _ in range(args.repeats)]
    for name, costs in zip(sides, zip(*turns, strict=True), strict=True):
        times = ", ".join(f"{own.seconds:.0f} s" for own in costs)
        print(f"{name}: {times}; peak {max(own.peak_gib for own in costs):.2f} GiB")
    ratio = statistics.median(ours.seconds / theirs.seconds for ours, theirs in turns)
    print(f"Ratio of times: {ratio:.2f}")


if __name__ == "__main__":
    main()
