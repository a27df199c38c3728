"""Compare methods on real data over several seeds. Run it again to resume.

Prints the last checkpoints' scores as mean and standard deviation, then each method's gain over
its control, seed by seed, with its 95% interval. `--auto` makes the table of `--config auto`;
start it once for each core, and the processes share the runs.
"""

import argparse
import json
import os
import queue
import subprocess
import sys
import zlib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import filelock

from benchmarks import auto_study
from benchmarks.tasks import TASKS, headline, paired_gain, summary
from cosda_jax.config import load_config, with_overrides
from cosda_jax.errors import CosdaError

PLUS = ("lite_plus", "cosine.weight=0")
# Config, then settings.
RECIPES = {
    "default_control": ("default", "teacher.mix_weight=0", "target_statistics=true"),
    "default": ("default",),
    "default_cosine": ("default", "cosine.weight=0.2", "cosine.threshold=0.225"),
    "vit_control": ("vit", "teacher.mix_weight=0"),
    "vit": ("vit",),
    "vit_cosine": ("vit", "cosine.weight=0.2", "cosine.threshold=0.6"),
}
STUDY = {
    "source_only": ("lite", "cosine.weight=0"),
    "target_statistics": ("lite", "cosine.weight=0", "target_statistics=true"),
    "adversarial": ("lite", "cosine.weight=0", "adversarial.weight=0.001"),
    "cosine": ("lite",),
    "ssl": ("lite", "cosine.weight=0"),
    "ssl_cosine": ("lite",),
    "plus": ("lite_plus",),
    "plus_without_cosine": PLUS,
}
ABLATIONS = {
    "no_mixing": (*PLUS, "teacher.mix_weight=0", "target_statistics=true"),
    "no_rare_classes": (*PLUS, "data.rare_class_temperature=0"),
    "no_fourier": (*PLUS, "augment.fourier=0"),
    "no_color": (*PLUS, "augment.color=0"),
    "all_statistics": (*PLUS, "model.batch_statistics_stages=5"),
}
FROM_SCRATCH = {
    "small": ("small",),
    "small_bfloat16": ("small", "model.dtype=bfloat16", "cosine.dict_dtype=bfloat16"),
}
# The paper's network at half the depth and image size. Its SGD would need far more steps.
DEEPLAB = (
    "gta5_deeplab", "model.blocks=3,4,6,3", "data.source_size=241,177", "data.target_size=241,177",
    "steps=300", "optimizer.name=adam", "optimizer.learning_rate=1e-4", "optimizer.decay_steps=0",
    "optimizer.weight_decay=0", "cosine.dict_size=256", "cosine.threshold=0.3",
)  # fmt: skip
RESNET50 = {
    "deeplab": (*DEEPLAB, "cosine.weight=0", "target_statistics=true"),
    "deeplab_cosine": (*DEEPLAB, "cosine.weight=1"),
}
METHODS = RECIPES | STUDY | ABLATIONS | FROM_SCRATCH | RESNET50
CONTROLS = {
    "default": "default_control",
    "default_cosine": "default",
    "vit": "vit_control",
    "vit_cosine": "vit",
    "deeplab_cosine": "deeplab",
    "cosine": "target_statistics",
    "ssl_cosine": "ssl",
    "plus": "plus_without_cosine",
}
# Both SSL rows learn from this control's labels, so that they differ in the cosine loss alone.
LABELLER = "target_statistics"


def cosda(name: str, flags: dict[str, object]) -> None:
    command = [sys.executable, "-m", "cosda_jax", name, *(f"--{k}={v}" for k, v in flags.items())]
    result = subprocess.run(command, capture_output=True, text=True)
    if result.returncode:
        sys.exit(f"{result.stderr}Failed: {' '.join(command)}")


def finished_run(args: argparse.Namespace, method: str, task: str, seed: int) -> Path:
    config, *own = METHODS[method]
    # What defines a method wins over --set.
    overrides = dict(setting.partition("=")[::2] for setting in (*args.set, *own))
    if method not in FROM_SCRATCH:
        inits = {"vit": args.vit_init, "gta5_deeplab": args.resnet_init}
        overrides["init"] = inits.get(config, args.init)
    overrides["eval_every"] = overrides.get("steps", str(load_config(config).steps))
    # Named by its settings, so that a changed config never meets an old result.
    digest = zlib.crc32(with_overrides(load_config(config), overrides).to_json().encode())
    folder = args.workdir / task / f"{method}-{digest:08x}" / f"seed{seed}"
    flags: dict[str, object] = {"config": config, "workdir": folder, **TASKS[task]}
    flags |= {f"config.{key}": value for key, value in overrides.items()} | {"config.seed": seed}
    if method.startswith("ssl"):
        flags["pseudo-labels"] = pseudo_labels(args, task, seed)
    with filelock.FileLock(f"{folder}.lock"):
        if not (folder / "evaluation.json").exists():  # the only validation is the last
            cosda("train", flags)
            print(f"Finished {folder}: {score(folder):.2f}", file=sys.stderr)
    return folder


def pseudo_labels(args: argparse.Namespace, task: str, seed: int) -> Path:
    labeller = finished_run(args, LABELLER, task, seed)
    labels = labeller / "labels"
    with filelock.FileLock(f"{labels}.lock"):
        if not labels.exists():
            data = TASKS[task]["target"]
            cosda("pseudo-label", {"checkpoint": labeller, "data": data, "out": labels})
    return labels


def score(folder: Path) -> float:
    return headline(json.loads((folder / "evaluation.json").read_text()))


def workers(count: int) -> ThreadPoolExecutor:
    """Each gets cores of its own, which its processes inherit: so small a step shares badly."""
    if count == 1:
        return ThreadPoolExecutor(1)
    cores, shares = sorted(os.sched_getaffinity(0)), queue.SimpleQueue[list[int]]()
    if not 0 < count <= len(cores):
        sys.exit(f"--jobs must be from 1 to {len(cores)}, the number of cores.")
    for index in range(count):
        shares.put(cores[index::count])
    return ThreadPoolExecutor(count, initializer=lambda: os.sched_setaffinity(0, shares.get()))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workdir", type=Path, default=Path("runs/study"))
    parser.add_argument("--init", default="imagenet", help="of EfficientNet-Lite0")
    parser.add_argument("--vit-init", default="facebook/dinov2-small", help="for the `vit` rows")
    parser.add_argument("--resnet-init", default="timm/resnet50.a1_in1k", help="for `deeplab`'s")
    parser.add_argument(
        "--tasks",
        nargs="+",
        choices=[*TASKS, *auto_study.REVERSED],
        help="default: quarter camvid; all with --auto",
    )
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(STUDY))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    parser.add_argument("--jobs", type=int, default=1, help="runs at a time, on a CPU")
    parser.add_argument("--auto", nargs="*", choices=auto_study.RUNS, help="its runs; default: all")
    args = parser.parse_args()
    if args.auto is not None:
        kinds = args.auto or list(auto_study.RUNS)
        return print(auto_study.table(args.workdir, args.tasks or list(TASKS), kinds, args.seeds))
    args.tasks = args.tasks or ["quarter", "camvid"]
    # Seeds go outermost, so that the later ones find their step compiled.
    runs = [(m, task, seed) for seed in args.seeds for m in args.methods for task in args.tasks]
    with workers(args.jobs) as pool:
        folders = dict(zip(runs, pool.map(lambda run: finished_run(args, *run), runs), strict=True))
    rows = {
        method: [[score(folders[method, task, s]) for s in args.seeds] for task in args.tasks]
        for method in args.methods
    }
    print(f"| Method | {' | '.join(args.tasks)} |\n|---|{'---|' * len(args.tasks)}")
    for method, row in rows.items():
        print(f"| {method} | {' | '.join(map(summary, row))} |")
    for method, control in CONTROLS.items():
        if {method, control} <= rows.keys():
            gains = map(paired_gain, rows[method], rows[control])
            print(f"| {method} - {control} | {' | '.join(gains)} |")


if __name__ == "__main__":
    try:
        main()
    except CosdaError as error:
        sys.exit(f"Error: {error}")
