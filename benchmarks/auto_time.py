"""Time and peak memory of the whole `cosda adapt --config auto`, beside another commit's.

    python -m benchmarks.auto_time --against COMMIT

The two take turns on a real pair, with `--val`. Every run starts with nothing compiled, as a user's
first does. The encoder is downloaded beforehand.
"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import huggingface_hub

from benchmarks.tasks import DATA, PAIRS
from cosda_jax.config import load_config

ROOT = Path(__file__).parents[1]


class Cost(NamedTuple):
    seconds: float
    peak_gib: float


def cost_of(checkout: Path, pair: Path) -> Cost:
    """Runs the command of that checkout in a new work directory."""
    flags = [f"--{part}={pair / part}" for part in ("source", "target", "val")]
    flags += ["--config=auto", f"--classes={pair / 'classes.txt'}"]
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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", required=True, metavar="COMMIT")
    parser.add_argument("--pair", choices=PAIRS, default="cracks")
    parser.add_argument("--repeats", type=int, default=2)
    args = parser.parse_args()
    pair = (DATA / "pairs" / args.pair).resolve()
    with tempfile.TemporaryDirectory() as other:
        unpack(args.against, Path(other))
        files = ["config.json", "model.safetensors"]
        huggingface_hub.snapshot_download(load_config("auto").init, allow_patterns=files)
        turns = [[cost_of(own, pair) for own in (ROOT, Path(other))] for _ in range(args.repeats)]
    for name, costs in zip(("This checkout", args.against), zip(*turns, strict=True), strict=True):
        times = ", ".join(f"{own.seconds:.0f} s" for own in costs)
        print(f"{name}: {times}; peak {max(own.peak_gib for own in costs):.2f} GiB")
    ratio = statistics.median(ours.seconds / theirs.seconds for ours, theirs in turns)
    print(f"Ratio of times: {ratio:.2f}")


if __name__ == "__main__":
    main()
