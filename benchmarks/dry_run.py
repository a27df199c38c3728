"""Holds `--dry-run`'s time and disk against a real run's, on one of the real pairs.

The dry run goes first, as a user's would, so the real run finds its programs compiled. Run it on an
idle machine. Further arguments go to both, such as --config.steps=200.
"""

import argparse
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.tasks import TASKS

COMMANDS = {"default": "train", "auto": "adapt"}
BYTES = {"kB": 1e3, "MB": 1e6, "GB": 1e9, "TB": 1e12}
MOST_TIME_ERROR, MOST_DISK_ERROR = 0.3, 0.1


def timed(command: list[str]) -> tuple[str, float]:
    start = time.monotonic()
    result = subprocess.run(command, capture_output=True, text=True)
    if result.returncode:
        sys.exit(result.stderr)
    return result.stdout, time.monotonic() - start


def estimated(text: str) -> tuple[float, float]:
    """Reads the seconds, and the bytes at the end, from what a dry run prints."""
    (duration,) = re.findall(r"Time: +about (.*) for", text)
    units = {"h": 3600, "min": 60, "s": 1}
    seconds = sum(int(n) * units[unit] for n, unit in re.findall(r"(\d+) (\w+)", duration))
    ((size, unit),) = re.findall(r"Disk: +(\S+) (\w+)", text)
    return seconds, float(size) * BYTES[unit]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("--configs", nargs="+", choices=COMMANDS, default=list(COMMANDS))
    parser.add_argument("--task", choices=TASKS, default="wbc")
    args, more = parser.parse_known_args()
    print("| Config | Dry run | Time: estimated, real | Disk: estimated, real |\n|---|---|---|---|")
    missed = False
    for config in args.configs:
        with tempfile.TemporaryDirectory() as scratch:
            flags = {"config": config, "workdir": f"{scratch}/run", **TASKS[args.task]}
            command = [sys.executable, "-m", "cosda_jax", COMMANDS[config]]
            command += [*(f"--{key}={value}" for key, value in flags.items()), *more]
            text, dry_seconds = timed([*command, "--dry-run"])
            (seconds, size), (_, real_seconds) = estimated(text), timed(command)
            real_size = sum(f.stat().st_size for f in Path(scratch).rglob("*") if f.is_file())
        errors = seconds / real_seconds - 1, size / real_size - 1
        missed |= abs(errors[0]) > MOST_TIME_ERROR or abs(errors[1]) > MOST_DISK_ERROR
        print(
            f"| {config} | {dry_seconds:.0f} s | {seconds} s, {real_seconds:.0f} s "
            f"({errors[0]:+.0%}) | {size / 1e6:.0f} MB, {real_size / 1e6:.0f} MB "
            f"({errors[1]:+.0%}) |"
        )
    sys.exit("An estimate is further off than it should be." if missed else 0)


if __name__ == "__main__":
    main()
