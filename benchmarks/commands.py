"""Times every command and Python function as a process of its own, on a small and a large input.

    python -m benchmarks.commands --rows 'predict*' export-onnx

benchmarks/README.md has the method.
"""

import argparse
import dataclasses
import fnmatch
import os
import shlex
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
from PIL import Image

from benchmarks.shapes import settings_of
from benchmarks.synthetic import random_network
from cosda_jax.class_files import read_classes
from cosda_jax.demo import scenes
from cosda_jax.interface import export
from cosda_jax.run.sizes import tile_views
from cosda_jax.run.start import network_spec
from cosda_jax.weights import store

ROOT = Path(__file__).parents[1]
SCENE_WINDOW = 448  # as `auto` and `distill` choose it for a large scene

_SETS = "--classes {classes} --source {source} --target {target} --workdir {out}"
_PREDICT = "-m cosda_jax predict --format train-ids --out {out} --checkpoint"
_PEER = "-m benchmarks.reference.in_windows"
_SMALL, _SCENE = "{target}/images {out} {side}", f"{{scene}} {{out}} {SCENE_WINDOW}"
_COMMANDS = {
    "help": "--help",
    "inspect": "inspect {source} --classes {classes}",
    "convert": "convert timm/resnet18.a1_in1k --out {out}",
    "dry-run": f"train {_SETS} --dry-run",
    "train": f"train {_SETS}",
    "adapt": f"adapt {_SETS}",
    "distill": "distill --checkpoint {teacher} --target {target} --out {out}",
    "demo": "demo --workdir {out}",
    "review": "review --workdir {run} --ask check --out {out}.csv",
    "compare": "compare {run} {run}/control --out {out}.html",
    "evaluate": "evaluate --checkpoint {student} --data {source}",
    "pseudo-label": "pseudo-label --checkpoint {student} --data {target} --out {out}",
    "measure": "predict --checkpoint {student} {target}/images --out {out} --measure {out}.csv",
    "export-onnx": "export --checkpoint {student} --out {out}.onnx",
    "export-onnx-teacher": "export --checkpoint {teacher} --out {out}.onnx",
    "export-safetensors": "export --checkpoint {student} --out {out}.safetensors",
}
_TRAINING = ("train", "adapt", "distill", "demo", "dry-run", "review", "compare")
_KEYWORDS = "classes='{classes}', source='{source}', target='{target}'"
_PATHS = "glob.glob('{target}/images/*')"
_FUNCTIONS = {
    "load_config": "c.load_config('auto'), c.default_config()",
    "load": "c.load('{student}')",
    "convert": "c.convert('timm/resnet18.a1_in1k')",
    "read_torch_checkpoint": "c.read_torch_checkpoint('{safetensors}')",
    "train": f"c.train(None, '{{out}}', {_KEYWORDS})",
    "adapt": f"c.adapt(None, '{{out}}', {_KEYWORDS})",
    "distill": "c.distill('{teacher}', '{out}', target='{target}')",
    "evaluate": "c.evaluate('{student}', '{source}')",
    "export": "c.export('{student}', '{out}.onnx')",
    "predict": f"c.load('{{student}}').predict({_PATHS})",
    "predict-each": f"list(map(c.load('{{student}}').predict, {_PATHS}))",
    "probabilities": f"m = c.load('{{student}}'); [m.probabilities(x).max() for x in {_PATHS}]",
    "logits": "m, x = c.load('{student}'), np.zeros((1, {side}, {side}, 3), 'u1'); "
    "[m.logits(x).block_until_ready() for _ in range({count})]",
    "mean_iou": "x = np.ones(({count}, {side}, {side}), 'u1'); "
    "float(c.mean_iou(c.confusion_matrix(x, x, 7)))",
    "cosine_loss": "x, y = np.ones(({count}, 8, 8, 256), 'f'), np.ones(({count}, 8, 8), 'u1'); "
    "d = c.FeatureDictionary.create(7, 1000, 256).enqueue(x, y); "
    "print(c.cosine_loss(x, y, d, threshold=0.3))",
}
# The arguments of `python` for each row. A word in braces is a member of `Inputs`.
ROWS = {
    **{name: f"-m cosda_jax {words}" for name, words in _COMMANDS.items()},
    "predict-teacher": f"{_PREDICT} {{teacher}} {{target}}/images",
    "predict-student": f"{_PREDICT} {{student}} {{target}}/images",
    "predict-onnx-runtime": f"{_PEER} {{onnx}} {_SMALL}",
    "predict-pytorch": f"{_PEER} {{safetensors}} {_SMALL}",
    "predict-pytorch-bfloat16": f"{_PEER} {{safetensors}} {_SMALL} --bfloat16",
    "scene-teacher": f"{_PREDICT} {{scene_teacher}} {{scene}}",
    "scene-student": f"{_PREDICT} {{scene_student}} {{scene}}",
    "scene-onnx-runtime": f"{_PEER} {{scene_onnx}} {_SCENE}",
    "scene-pytorch": f"{_PEER} {{safetensors}} {_SCENE}",
    "scene-pytorch-bfloat16": f"{_PEER} {{safetensors}} {_SCENE} --bfloat16",
    **{
        f"python-{name}": f'-c "import glob, numpy as np, cosda_jax as c; {code}"'
        for name, code in _FUNCTIONS.items()
    },
}


class Inputs:
    """Makes what the rows read, each when it is first needed, and keeps it in `folder`."""

    def __init__(self, folder: Path, side: int, count: int, scene_side: int) -> None:
        self._folder, self.side, self.count, self._scene_side = folder, side, count, scene_side
        self.out, self.classes = folder / "outputs/out", folder / "classes.txt"
        self.classes.write_text(scenes.classes_file_text())

    def __getitem__(self, name: str) -> object:
        return getattr(self, name)

    def _made(self, name: str, make: Callable[[Path], object]) -> Path:
        if not (path := self._folder / name).exists():
            make(path)
        return path

    def _set(self, name: str, seed: int, labels: bool = True) -> Path:
        size, dusk = (self.side, self.side), name != "source"
        return self._made(
            f"{name}-{self.count}-{self.side}",
            lambda path: scenes.write_scenes(
                path, self.count, size, dusk=dusk, seed=seed, labels=labels
            ),
        )

    def _teacher(self, side: int) -> Path:
        """Makes `auto`'s network, with the scale and the tiles that it chooses for such images."""
        view = tile_views(settings_of("auto", []), (side, side), None)[1]
        return self._network("auto", view.size, view.scale)

    def _student(self, side: int) -> Path:
        return self._network("distill", (side, side), 1)

    def _network(self, config: str, size: tuple[int, ...], scale: float) -> Path:
        spec = network_spec(settings_of(config, []), read_classes(self.classes), size)
        spec = dataclasses.replace(spec, scale=scale)
        return self._made(
            f"{config}-{size[0]}-{scale}", lambda path: store.save(path, random_network(spec))
        )

    def _onnx(self, side: int) -> Path:
        student = self._student(side)
        return self._made(
            f"{side}.onnx", lambda path: export(student, path, input_size=(side,) * 2)
        )

    def _write_scene(self, folder: Path) -> None:
        tile = self._made(
            "tile", lambda p: scenes.write_scenes(p, 1, (1000, 1000), dusk=True, seed=3)
        )
        pixels, side = np.asarray(Image.open(next(tile.glob("images/*")))), self._scene_side
        folder.mkdir()
        scene = np.tile(pixels, (-(-side // 1000), -(-side // 1000), 1))[:side, :side]
        Image.fromarray(scene).save(folder / "scene.jpg", quality=90)

    def _adapt(self, run: Path) -> None:
        flags = shlex.split(_SETS.replace("{out}", str(run)).format_map(self))
        flags += [f"--val={self._set('val', 2)}", "--config.steps=50"]
        subprocess.run([sys.executable, "-m", "cosda_jax", "adapt", *flags], cwd=ROOT, check=True)

    def _fresh_run(self) -> Path:
        run = self._made(f"run-{self.count}-{self.side}", self._adapt)
        return self._made("outputs/run", lambda path: shutil.copytree(run, path))

    source = property(lambda self: self._set("source", 0))
    target = property(lambda self: self._set("target", 1, labels=False))
    scene = property(lambda self: self._made(f"scene-{self._scene_side}", self._write_scene))
    teacher = property(lambda self: self._teacher(self.side))
    student = property(lambda self: self._student(self.side))
    scene_teacher = property(lambda self: self._teacher(10_000))
    scene_student = property(lambda self: self._student(SCENE_WINDOW))
    onnx = property(lambda self: self._onnx(self.side))
    scene_onnx = property(lambda self: self._onnx(SCENE_WINDOW))
    safetensors = property(
        lambda self: self._made("student.safetensors", lambda path: export(self.student, path))
    )
    run = property(_fresh_run)


def timed(row: str, inputs: Inputs, compiled: Path) -> str:
    """Runs a row. Returns its wall time and its CPU time."""
    shutil.rmtree(inputs.out.parent, ignore_errors=True)
    inputs.out.parent.mkdir()
    command = [sys.executable, *(word.format_map(inputs) for word in shlex.split(ROWS[row]))]
    # Only the folder for caches is set, so that a function that keeps nothing there is seen to.
    environment = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    environment["HF_HOME"] = os.environ.get("HF_HOME", os.path.expanduser("~/.cache/huggingface"))
    environment |= {"XDG_CACHE_HOME": str(compiled), "ORT_DISABLE_TELEMETRY": "1"}
    with tempfile.TemporaryFile("w+") as said:
        start = time.perf_counter()
        process = subprocess.Popen(command, cwd=ROOT, env=environment, stdout=said, stderr=said)
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - start
        if status:
            said.seek(0)
            sys.exit(f"{shlex.join(command)} failed:\n{said.read()}")
    return f"{seconds:.1f} ({usage.ru_utime + usage.ru_stime:.1f})"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, epilog=f"Rows: {', '.join(ROWS)}")
    add, columns = parser.add_argument, ("first", "again", "large")
    add("--rows", nargs="+", default=["*"], metavar="PATTERN")
    add("--no-training", action="store_true", help="leave out the rows that take minutes to train")
    add("--columns", nargs="+", choices=columns, default=columns)
    add("--side", type=int, default=224, help="of an image; a multiple of 16")
    add("--images", type=int, default=2000, help="in a large set")
    add("--scene", type=int, default=10_000, help="the side of a large scene")
    add("--keep", type=Path, metavar="DIR", help="keep the generated inputs here, for next time")
    args = parser.parse_args()
    rows = [row for row in ROWS if any(fnmatch.fnmatch(row, own) for own in args.rows)]
    rows = [row for row in rows if not (args.no_training and row.endswith(_TRAINING))]
    if not rows:
        parser.error(f"--rows matches none of {', '.join(ROWS)}")
    print(f"| Seconds (of CPU time) | {' | '.join(args.columns)} |")
    print("|---" * (1 + len(args.columns)) + "|")
    with tempfile.TemporaryDirectory() as scratch:
        (folder := (args.keep or Path(scratch)).resolve()).mkdir(exist_ok=True)
        small = Inputs(folder, args.side, 20, 1000)
        large = Inputs(folder, args.side, args.images, args.scene)
        for row in rows:
            has_size = any(
                f"{{{n}}}" in ROWS[row] for n in ("source", "target", "scene", "run", "count")
            )
            cells = [
                timed(row, large if column == "large" else small, Path(scratch, f"compiled-{row}"))
                if has_size or column != "large"
                else ""
                for column in args.columns
            ]
            print(f"| `{row}` | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
