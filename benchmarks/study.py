"""Compare methods on real data over several seeds. Run it again to resume.

Prints the last checkpoints' scores as mean and standard deviation, then each method's gain over
its control, seed by seed, with its 95% interval. `--auto` makes the table of `--config auto`;
start it once for each core, and the processes share the runs.
"""

import argparse
import contextlib
import json
import multiprocessing
import os
import shutil
import sys
import zlib
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from statistics import fmean
from typing import Any

import filelock

from benchmarks import auto_study
from benchmarks.tasks import TASKS, headline, paired_gain, summary
from cosda_jax import cli
from cosda_jax.config import load_config, with_overrides
from cosda_jax.errors import CosdaError

CONTROL = ("default", "cosine.weight=0", "target_statistics=true")
MIXING = ("teacher.mix_weight=1", "teacher.confidence=0.9", "teacher.wait_share=0.5")
ADVERSARIAL = "adversarial.weight=0.001"
# The paper's network at half the depth and image size. Its SGD would need far more steps.
DEEPLAB = (
    "gta5_deeplab", "init=timm/resnet50.a1_in1k", "data.source_size=241,177",
    "data.target_size=241,177", "steps=300", "optimizer.name=adam", "optimizer.learning_rate=1e-4",
    "optimizer.decay_steps=0", "optimizer.weight_decay=0", "cosine.dict_size=256",
    "cosine.threshold=0.3",
)  # fmt: skip
VIT = ("vit", "init=facebook/dinov2-small")
# Config, then settings.
METHODS = {
    "control": CONTROL,
    "default": ("default",),
    "mixing": (*CONTROL, *MIXING),
    "mixing_cosine": ("default", *MIXING),
    "no_dictionary": ("default", "cosine.use_dictionary=false"),
    "no_split": ("default", "cosine.split_classes=false"),
    "adversarial": ("default", "cosine.weight=0", ADVERSARIAL),
    "ssl": ("default", "cosine.weight=0"),
    "ssl_cosine": ("default",),
    "vit_control": (*VIT, "teacher.mix_weight=0"),
    "vit": VIT,
    "vit_cosine": (*VIT, "cosine.weight=0.2", "cosine.threshold=0.6"),
    "small": ("small",),
    "small_bfloat16": ("small", "model.dtype=bfloat16", "cosine.dict_dtype=bfloat16"),
    "deeplab": (*DEEPLAB, "cosine.weight=0", "target_statistics=true"),
    "deeplab_cosine": (*DEEPLAB, "cosine.weight=1"),
}
# Each method whose gain is printed, and the one that it is held against.
GAINS = (
    *((name, "control") for name in ("default", "mixing", "no_dictionary", "no_split")),
    *((name, "control") for name in ("adversarial", "ssl", "ssl_cosine")),
    ("mixing_cosine", "mixing"),
    ("mixing_cosine", "default"),
    ("ssl_cosine", "ssl"),
    ("vit", "vit_control"),
    ("vit_cosine", "vit"),
    ("deeplab_cosine", "deeplab"),
)
# Both ssl rows learn from this method's labels, so that they differ in the cosine loss alone.
LABELLER = "control"

Scores = dict[str, list[list[float]]]  # by method, then task, then seed


def cosda(name: str, flags: dict[str, object], log: Path) -> None:
    """Runs a command in this process, which spares each run the start of JAX."""
    arguments = [name, *(f"--{key}={value}" for key, value in flags.items())]
    with log.open("a") as file, contextlib.redirect_stdout(file), contextlib.redirect_stderr(file):
        if cli.main(arguments):
            raise CosdaError(f"cosda {name} failed. See {log}.")


def finished_run(args: argparse.Namespace, method: str, task: str, seed: int) -> Path:
    config, *own = METHODS[method]
    # What defines a method wins over --set.
    overrides = dict(setting.partition("=")[::2] for setting in (*args.set, *own))
    steps = overrides.get("steps", str(load_config(config).steps))
    overrides |= {"eval_every": steps, "checkpoint_every": steps}
    # Named by its settings, so that a changed config never meets an old result.
    digest = zlib.crc32(with_overrides(load_config(config), overrides).to_json().encode())
    folder = args.workdir / task / f"{method}-{digest:08x}" / f"seed{seed}"
    flags: dict[str, object] = {"config": config, "workdir": folder, **TASKS[task]}
    flags |= {f"config.{key}": value for key, value in overrides.items()} | {"config.seed": seed}
    if method.startswith("ssl"):
        flags["pseudo-labels"] = pseudo_labels(args, task, seed)
    with filelock.FileLock(f"{folder}.lock"):
        if not (folder / "evaluation.json").exists():  # the only validation is the last
            cosda("train", flags, folder.with_suffix(".log"))
            print(f"Finished {folder}: {score(folder):.2f}", file=sys.stderr)
            if method != LABELLER:
                shutil.rmtree(folder / "checkpoints")  # hundreds of runs would fill a disk
    return folder


def pseudo_labels(args: argparse.Namespace, task: str, seed: int) -> Path:
    labeller = finished_run(args, LABELLER, task, seed)
    labels = labeller / "labels"
    with filelock.FileLock(f"{labels}.lock"):
        if not labels.exists():
            flags = {"checkpoint": labeller, "data": TASKS[task]["target"], "out": labels}
            cosda("pseudo-label", flags, labeller.with_suffix(".log"))
    return labels


def score(folder: Path) -> float:
    return headline(json.loads((folder / "evaluation.json").read_text()))


def _take_cores(shares: Any) -> None:
    os.sched_setaffinity(0, shares.get())


def workers(count: int) -> ProcessPoolExecutor:
    """Gives each process cores of its own, since so small a step shares them badly."""
    context = multiprocessing.get_context("spawn")
    cores, shares = sorted(os.sched_getaffinity(0)), context.SimpleQueue()
    if not 0 < count <= len(cores):
        raise CosdaError(f"--jobs must be from 1 to {len(cores)}, the number of cores.")
    for index in range(count):
        shares.put(cores[index::count])
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # they may share one GPU
    return ProcessPoolExecutor(count, context, _take_cores, (shares,))


def measured(args: argparse.Namespace) -> Scores:
    # Seeds go outermost, so that the later ones find their step compiled.
    runs = [(m, task, seed) for seed in args.seeds for task in args.tasks for m in args.methods]
    with workers(args.jobs) as pool:
        folders = {run: pool.submit(finished_run, args, *run) for run in runs}
    return {
        method: [[score(folders[method, t, s].result()) for s in args.seeds] for t in args.tasks]
        for method in args.methods
    }


def table(scores: Scores, tasks: list[str]) -> str:
    """Lays out a row for each task, and a last one for each seed's mean over the tasks."""
    columns = {
        method: [*rows, list(map(fmean, zip(*rows, strict=True)))]
        for method, rows in scores.items()
    }
    cells = {method: list(map(summary, rows)) for method, rows in columns.items()}
    for method, control in GAINS:
        if {method, control} <= scores.keys():
            gains = map(paired_gain, columns[method], columns[control])
            cells[f"{method} - {control}"] = list(gains)
    rows = zip([*tasks, "Mean"], *cells.values(), strict=True)
    lines = ("Task", *cells), ("---",) * (1 + len(cells)), *rows
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workdir", type=Path, default=Path("runs/study"))
    parser.add_argument(
        "--tasks", nargs="+", choices=[*TASKS, *auto_study.REVERSED], default=list(TASKS)
    )
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=["control", "default"])
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    parser.add_argument("--jobs", type=int, default=1, help="runs at a time")
    parser.add_argument("--auto", nargs="*", choices=auto_study.RUNS, help="its runs; default: all")
    args = parser.parse_args()
    if args.auto is None:
        print(table(measured(args), args.tasks))
    else:
        kinds = args.auto or list(auto_study.RUNS)
        print(auto_study.table(args.workdir, args.tasks, kinds, args.seeds))


if __name__ == "__main__":
    try:
        main()
    except CosdaError as error:
        sys.exit(f"Error: {error}")
