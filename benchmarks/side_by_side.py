"""Our training step, evaluation and prediction beside PyTorch's, on this machine's device.

    pip install ".[cuda,dev]" && python benchmarks/side_by_side.py

It is sized for about ten minutes on one GPU, and needs no data or weights. On a CPU, pass --small.
Each row is another benchmark, in a process of its own so that it finds the device's memory free.
"""

import argparse
import json
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any, NamedTuple


class Row(NamedTuple):
    title: str
    script: str
    arguments: str
    small: str  # added by --small, and later arguments win


_NARROW = "--set model.width=8 --set model.blocks=1,1,1,1 --set data.target_size=128,64 --repeats 2"
ROWS = (
    Row(
        "DeepLab's training step",
        "train_step",
        "--config gta5_deeplab --repeats 10",
        f"{_NARROW} --set data.source_size=128,72 --set cosine.dict_size=64",
    ),
    Row(
        "A ViT's training step",
        "train_step",
        "--config gta5_vit --set batch_size=2 --set augment.crop_size=512,512 --repeats 10",
        "--set model.size=small --set augment.crop_size=64,64 --repeats 2 "
        "--set teacher.mix_weight=0 --set teacher.mask_weight=0",
    ),
    Row(
        "DeepLab's evaluation",
        "evaluation",
        "--config gta5_deeplab --generate 16",
        f"{_NARROW} --generate 2",
    ),
    Row("`cosda predict`, auto", "prediction", "--images 2000 --repeats 1", "--images 24"),
)
_LINE = "{:<34} {:>11} {:>11} {:>6}"


def figures_of(row: Row, dtype: str, small: bool) -> dict[str, Any]:
    script = Path(__file__).with_name(f"{row.script}.py")
    arguments = [*row.arguments.split(), *(row.small.split() if small else ())]
    arguments += [
        f"--dtype={dtype}" if row.script == "prediction" else f"--set=model.dtype={dtype}"
    ]
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "figures.json")
        command = [sys.executable, str(script), *arguments, f"--json={file}"]
        result = subprocess.run(command, capture_output=True, text=True)
        figures = {"command": " ".join(["python", f"benchmarks/{script.name}", *arguments])}
        if result.returncode:
            last_words = result.stderr.strip().rpartition("\n")[2]
            return figures | {"error": last_words or f"exit status {result.returncode}"}
        return figures | json.loads(file.read_text())


def lines_of(title: str, figures: dict[str, Any]) -> list[str]:
    if "error" in figures:
        return [f"{title} failed: {figures['error']}", f"  To see more, run {figures['command']}"]
    lines = []
    for label, key in ((title, "seconds"), ("  for each image", "seconds_per_image")):
        if f"jax_{key}" in figures:
            ours, theirs = (1000 * figures[f"{name}_{key}"] for name in ("jax", "torch"))
            times = f"{ours:,.1f}", f"{theirs:,.1f}"
            lines.append(_LINE.format(label, *times, f"{ours / theirs:.2f}"))
    return lines


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dtype", choices=("bfloat16", "float32"), default="bfloat16")
    parser.add_argument("--small", action="store_true", help="only shows that everything runs")
    parser.add_argument("--json", type=Path, metavar="FILE")
    args = parser.parse_args()
    results = {}
    print(_LINE.format(f"Both in {args.dtype}", "Ours, ms", "PyTorch, ms", "Ratio"), flush=True)
    for row in ROWS:
        results[row.title] = figures_of(row, args.dtype, args.small)
        print(*lines_of(row.title, results[row.title]), sep="\n", flush=True)
        if args.json:
            args.json.write_text(json.dumps(results, indent=2) + "\n")
    finished = [figures for figures in results.values() if "error" not in figures]
    if finished:
        print(
            "On {device} with {cores} cores, JAX {jax} and PyTorch {torch}.".format(**finished[0])
        )
    sys.exit(len(finished) < len(results))


if __name__ == "__main__":
    main()
