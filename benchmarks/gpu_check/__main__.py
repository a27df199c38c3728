"""Checks that training is right on this machine's GPU, and times it beside PyTorch.

It needs no data, weights or network. benchmarks/README.md describes the method.
"""

import argparse
import contextlib
import importlib.metadata
import json
import math
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Collection, Sequence
from pathlib import Path

from benchmarks.gpu_check.rows import DTYPES, ROWS, SIDES, Job, jobs_of
from benchmarks.gpu_check.scheduler import Process, Result, run_jobs

_HEADROOM = 8  # GiB of the card, for the peak of the process that is being timed
_ALLOWANCE = 2.5  # times its usual memory, at most, for one of our processes
_HOST_BYTES = 6 * 2**30  # for each process
# Seeded weights leave many near ties, which TF32 and bfloat16 decide differently.
_MOST_DIFFERENCE = 0.25
_LINE = "{:<36} {:<9} {:>9} {:>9} {:>14} {:>6}"


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gpu_check", description=__doc__)
    add, cores = parser.add_argument, len(os.sched_getaffinity(0))
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    for flag, choices in (("--rows", ROWS), ("--sides", SIDES), ("--dtypes", DTYPES)):
        help = f"some of {','.join(choices)}"
        add(flag, type=_some_of(choices), default=list(choices), metavar="A,B", help=help)
    add("--out", type=Path, default=Path("runs/gpu-check"), help="for results.json and the logs")
    most = max(min(cores - cores // 8, memory // _HOST_BYTES), 1)
    add("--jobs", type=int, default=most, help="processes that compile at once")
    add("--limit", type=float, default=900, metavar="SECONDS", help="for each process")
    add("--device", choices=("cuda", "cpu"), default="cuda")
    add("--tiny", action="store_true", help="only shows that everything runs")
    return parser.parse_args(argv)


def _some_of(choices: Collection[str]) -> Callable[[str], list[str]]:
    def chosen(text: str) -> list[str]:
        if unknown := set(text.split(",")) - set(choices):
            raise argparse.ArgumentTypeError(f"{min(unknown)!r} is not one of {','.join(choices)}")
        return [choice for choice in choices if choice in text.split(",")]

    return chosen


def first_card() -> tuple[str, float]:
    """Keeps the processes to one card, and returns its name and its free memory in GiB."""
    os.environ.setdefault("CUDA_DEVICE_ORDER", "PCI_BUS_ID")  # as nvidia-smi counts
    card = os.environ["CUDA_VISIBLE_DEVICES"] = os.getenv("CUDA_VISIBLE_DEVICES", "0").split(",")[0]
    query = ["nvidia-smi", f"--id={card}", "--query-gpu=name,memory.free"]
    try:
        line = subprocess.check_output([*query, "--format=csv,noheader,nounits"], text=True)
    except (OSError, subprocess.CalledProcessError):
        sys.exit("nvidia-smi finds no GPU. To try this on a CPU, pass --device cpu --tiny.")
    name, mebibytes = line.rsplit(",", 1)
    return name, float(mebibytes) / 1024 if mebibytes.strip().isdigit() else 24


def set_environment(scratch: Path) -> None:
    """Makes the processes share the card and start with empty caches, unless told otherwise."""
    defaults = {
        "XLA_PYTHON_CLIENT_PREALLOCATE": "false",
        "JAX_COMPILATION_CACHE_DIR": str(scratch / "jax"),
        "TORCHINDUCTOR_CACHE_DIR": str(scratch / "inductor"),
        "TORCHINDUCTOR_COMPILE_THREADS": "4",
        "HF_HUB_OFFLINE": "1",
        "PYTHONUNBUFFERED": "1",
    }
    os.environ.update(defaults | dict(os.environ))
    os.environ.pop("XLA_PYTHON_CLIENT_MEM_FRACTION", None)  # JAX refuses it beside our own limit


def compared(results: dict[Job, Result]) -> dict[Job, Result]:
    """Gives an error to each peer whose answer is not ours, since it did other work."""

    def checked(job: Job, result: Result) -> Result:
        ours, theirs = results.get(job._replace(side="jax"), {}).get("answer"), result.get("answer")
        if not ours or not theirs:
            return result
        difference = math.dist(ours, theirs) / math.hypot(*ours)
        if not difference <= _MOST_DIFFERENCE:
            result = result | {"error": f"its answer differs from ours by {difference:.0%}"}
        return result | {"answer_difference": difference}

    return {job: checked(job, result) for job, result in results.items()}


def outcome(result: Result) -> str:
    if "error" in result:
        return f"FAILED: {result['error']}"
    if "seconds" in result:
        return f"{1000 * result['seconds']:,.2f} ms, or {1 / result['seconds']:,.1f} a second"
    return next(f"{word}: {result[word]}" for word in ("passed", "skipped") if word in result)


def table(results: dict[Job, Result]) -> list[str]:
    """Lists the checks, then the times with ours over the faster peer's, then the failures."""
    checks = [job for job in results if ROWS[job.row].is_check]
    lines = [f"{ROWS[job.row].title}: {outcome(results[job])}" for job in checks]
    lines += ["", _LINE.format("Milliseconds", "Type", *SIDES.values(), "Ratio")]
    for row, dtype in dict.fromkeys((job.row, job.dtype) for job in results if job not in checks):
        times = [results.get(Job(row, side, dtype), {}).get("seconds") for side in SIDES]
        ours, *peers = times
        ratio = f"{ours / min(filter(None, peers)):.2f}" if ours and any(peers) else "-"
        cells = (f"{1000 * own:,.2f}" if own else "-" for own in times)
        lines.append(_LINE.format(ROWS[row].title, dtype, *cells, ratio))
    failed = (job for job in results if "error" in results[job] and job not in checks)
    return [*lines, "", *(f"{job}: {outcome(results[job])}" for job in failed)]


def main(argv: Sequence[str] | None = None) -> int:
    args, began = parse(argv), time.monotonic()
    card, gibibytes = first_card() if args.device == "cuda" else ("CPU", math.inf)
    machine = {"device": card, "cores": len(os.sched_getaffinity(0)), "processes": args.jobs}
    for library in ("jax", "torch"):
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            machine[library] = importlib.metadata.version(library)
    machine |= {"XLA_FLAGS": os.getenv("XLA_FLAGS", ""), "tiny": args.tiny}
    print(", ".join(f"{key}: {value}" for key, value in machine.items() if value), flush=True)

    jobs = jobs_of(args.rows, args.sides, args.dtypes)
    results: dict[Job, Result] = {job: {"error": "it has not finished"} for job in jobs}
    args.out.mkdir(parents=True, exist_ok=True)
    set_environment(scratch := Path(tempfile.mkdtemp(prefix="gpu-check")))

    def start(job: Job) -> Process:
        arguments = *job, str(scratch), args.device, "tiny" if args.tiny else "full"
        command = [sys.executable, "-m", "benchmarks.gpu_check.worker", *arguments]
        if job.side == "jax" and args.device == "cuda":
            # Tuning cuDNN's kernels takes what memory it may, and XLA never gives any back.
            share = min(_ALLOWANCE * job.gibibytes / gibibytes, 0.75)
            command = ["env", f"XLA_CLIENT_MEM_FRACTION={share:.3f}", *command]
        return Process(job, command, args.out / f"{job}.log", args.limit)

    coming = run_jobs(jobs, start, args.jobs, gibibytes - _HEADROOM)
    with contextlib.suppress(KeyboardInterrupt), contextlib.closing(coming):
        for job, result in coming:
            results[job], seconds = result, round(time.monotonic() - began)
            print(f"{seconds:4} s  {job}: {outcome(result)}", flush=True)
            by_name = {str(job): own for job, own in compared(results).items()}
            whole = machine | {"seconds": seconds, "results": by_name}
            (args.out / "results.json").write_text(json.dumps(whole, indent=1) + "\n")
    results = compared(results)
    print("", *table(results), f"The results and logs are in {args.out}.", sep="\n", flush=True)
    shutil.rmtree(scratch, ignore_errors=True)
    return any("error" in result for result in results.values())


def _interrupt(*_: object) -> None:
    """Ends the run as Ctrl-C does, with its table and with no process left."""
    signal.signal(signal.SIGTERM, signal.SIG_IGN)  # `timeout` sends it twice
    raise KeyboardInterrupt


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, _interrupt)
    sys.exit(main())
