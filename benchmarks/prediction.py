"""`cosda predict` with the auto recipe's network, beside a plain PyTorch loop.

Each is timed as a whole process, from its start to the last file, and their labels are compared.
The weights are seeded and the images generated, so nothing is downloaded.
"""

import dataclasses
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from PIL import Image

sys.path.insert(0, str(Path(__file__).parents[1]))

from benchmarks import harness, shapes
from cosda_jax.classes import Classes
from cosda_jax.demo import scenes
from cosda_jax.models import networks
from cosda_jax.run.sizes import choose_views
from cosda_jax.run.start import network_spec
from cosda_jax.weights import store
from cosda_jax.weights.export import export

ROOT = Path(__file__).parents[1]
# Enough for a full batch, so that a run on these compiles what the whole run needs.
_FEW_IMAGES = 32
# Seeded weights leave many near ties, which TF32 and bfloat16 decide differently.
_TIES, _TIES_IF_ROUNDED = 1e-4, 0.05


class Times(NamedTuple):
    wall: float
    cpu: float


def write_model(folder: Path, size: tuple[int, int], classes: int) -> dict[str, Any]:
    """With the scale and the window that the recipe chooses for images of this size."""
    settings = shapes.settings_of("auto", [])
    view = choose_views(settings, size, size)[1]
    spec = network_spec(settings, Classes(tuple(map(str, range(classes)))), view.size)
    spec = dataclasses.replace(spec, scale=view.scale)
    arrays = networks.initial_arrays(networks.Network(spec), seed=0)
    checkpoint = store.Checkpoint.of_network(spec, arrays, trained_head=True)
    store.save(folder / "model", checkpoint)
    export(checkpoint, folder / "model.safetensors")
    return {"window": spec.input_size, "scale": spec.scale}


def timed(folder: Path, name: str, images: list[Path], dtype: str) -> Times:
    ours = "cosda_jax", "predict", "--checkpoint=model", "--format=train-ids", "--overwrite"
    loop = "benchmarks.reference.predict", "--weights=model.safetensors"
    program = ours if name == "jax" else (*loop, f"--device={harness.TORCH_DEVICE}")
    command = [sys.executable, "-m", *program, f"--dtype={dtype}", f"--out={name}", *images]
    environment = {"PYTHONPATH": str(ROOT), "JAX_COMPILATION_CACHE_DIR": str(folder / "cache")}
    if sys.dont_write_bytecode:  # or every start would compile the libraries, as no user's does
        environment |= {"PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": str(folder / "pyc")}
    start, before = time.perf_counter(), os.times()
    subprocess.run(command, cwd=folder, env=os.environ | environment, stdout=2, check=True)
    after = os.times()
    cpu = sum(getattr(after, n) - getattr(before, n) for n in ("children_user", "children_system"))
    times = Times(time.perf_counter() - start, cpu)
    print(name, len(images), times, file=sys.stderr)
    return times


def compared_times(folder: Path, images: list[Path], dtype: str, repeats: int) -> dict[str, Any]:
    """A run on a few images tells starting from the time for each further image."""
    few, names = images[: min(_FEW_IMAGES, len(images) // 2)], ("jax", "torch")
    figures = {f"{n}_cold_run_on_a_few_seconds": timed(folder, n, few, dtype).wall for n in names}
    short = {name: timed(folder, name, few, dtype) for name in names}
    turns = [{name: timed(folder, name, images, dtype) for name in names} for _ in range(repeats)]
    for name in names:
        wall, cpu = np.median([turn[name] for turn in turns], axis=0)
        each = (wall - short[name].wall) / (len(images) - len(few))
        figures[f"{name}_seconds"], figures[f"{name}_cpu_seconds"] = wall, cpu
        figures[f"{name}_seconds_per_image"] = each
        figures[f"{name}_start_seconds"] = wall - each * len(images)
    return figures | {"ratio": figures["jax_seconds"] / figures["torch_seconds"]}


def compared_labels(folder: Path, images: list[Path]) -> dict[str, Any]:
    differing, found = [], set()
    for image in images:
        ours, theirs = (np.array(Image.open(folder / n / image.name)) for n in ("jax", "torch"))
        differing.append(np.mean(ours != theirs))
        found.update(np.unique(ours).tolist())
    return {"share_labelled_differently": np.mean(differing), "classes_predicted": len(found)}


def main() -> None:
    parser = harness.argument_parser(__doc__, repeats=2)
    parser.add_argument("--images", type=int, default=500, metavar="N")
    parser.add_argument("--size", type=int, nargs=2, default=(160, 160), metavar=("W", "H"))
    parser.add_argument("--classes", type=int, default=7, metavar="N")
    parser.add_argument("--dtype", choices=("float32", "bfloat16"), default="float32")
    args = parser.parse_args()
    if args.images < 2 or args.repeats < 1:
        parser.error("Give --images 2 or more, and --repeats 1 or more.")
    figures = {name: getattr(args, name) for name in ("images", "size", "classes", "dtype")}
    with tempfile.TemporaryDirectory() as scratch:
        folder, size = Path(scratch), tuple(args.size)
        figures |= write_model(folder, size, args.classes)
        scenes.write_scenes(folder, args.images, size, dusk=False, seed=0, labels=False)
        images = sorted(path.relative_to(folder) for path in (folder / "images").iterdir())
        figures |= compared_times(folder, images, args.dtype, args.repeats)
        figures |= compared_labels(folder, images)
    harness.report(figures, args.json)
    is_exact = args.dtype == "float32" and harness.TORCH_DEVICE == "cpu"
    if figures["share_labelled_differently"] > (_TIES if is_exact else _TIES_IF_ROUNDED):
        sys.exit("The two gave different labels, so their times cannot be compared.")


if __name__ == "__main__":
    main()
