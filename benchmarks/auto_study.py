"""Each part of `--config auto`, for study.py. The runs of a pair share one cache."""

import contextlib
import sys
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import filelock
import numpy as np

from benchmarks.tasks import DATA, PAIRS, TASKS, headline, paired_gain, summary
from cosda_jax import devices, files
from cosda_jax.config import load_config, resolve, with_overrides
from cosda_jax.encoded.cache import CACHE_FOLDER
from cosda_jax.encoded.encoder import DecodersSegmenter
from cosda_jax.kernels.allocator import keep_freed_memory
from cosda_jax.recipes.auto import recipe
from cosda_jax.recipes.auto.look_choice import choose_look
from cosda_jax.recipes.auto.start import earlier_network, prepare
from cosda_jax.run.inputs import open_inputs
from cosda_jax.run.sizes import tile_views
from cosda_jax.run.workdir import prune
from cosda_jax.run_folder import RunFolder
from cosda_jax.scoring.evaluate import evaluate_network
from cosda_jax.settings import Settings

# Each kind of run, with the decoders that are scored and the table's names for them.
RUNS = {
    "plain": {"control": "control", "looks": "first stage", "rounds": "auto"},
    "five": {"rounds": "five labelled"},
    "ceiling": {"control": "ceiling"},  # a control that is given all of the target's labels
    "cosine": {"rounds": "with cosine"},
    "no_source": {"rounds": "without source"},  # the plain run's control goes on, on the target
}
_GAINS = (
    ("auto", "control"),
    ("five labelled", "auto"),
    ("with cosine", "auto"),
    ("without source", "control"),
)
REVERSED = tuple(f"{pair}_reversed" for pair in PAIRS)


def table(workdir: Path, tasks: Sequence[str], kinds: Sequence[str], seeds: Sequence[int]) -> str:
    """Makes the runs that are missing, and returns their scores as a Markdown table."""
    keep_freed_memory()
    devices.enable_compilation_cache()
    runs = [
        (task, kind, seed)
        for kind in kinds
        for seed in seeds
        for task in tasks
        if task in PAIRS or kind not in ("five", "ceiling")
    ]
    for run in runs:
        with contextlib.suppress(filelock.Timeout):  # another process has it
            finished(workdir, *run, wait=False)
    rows: dict[str, dict[str, list[float]]] = {}
    for task, kind, seed in runs:
        found = finished(workdir, task, kind, seed, wait=True)
        for side, name in RUNS[kind].items():
            rows.setdefault(name, {}).setdefault(task, []).append(headline(found[side]))
    cells = {name: {task: summary(x) for task, x in row.items()} for name, row in rows.items()}
    for name, other in (pair for pair in _GAINS if set(pair) <= rows.keys()):
        gains = {task: paired_gain(x, rows[other][task]) for task, x in rows[name].items()}
        cells[f"{name} - {other}"] = gains
    lines = [["Pair", *cells], ["---"] * (len(cells) + 1)]
    lines += [[task, *(column.get(task, "") for column in cells.values())] for task in tasks]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def folder_of(workdir: Path, task: str, kind: str, seed: int) -> Path:
    """Names a run by its settings, so that a changed config never meets an old result."""
    digest = zlib.crc32(load_config("auto").to_json().encode())
    return workdir / task / f"auto-{kind}-{digest:08x}" / f"seed{seed}"


def finished(workdir: Path, task: str, kind: str, seed: int, wait: bool) -> dict:
    """Makes a run unless it is there, and returns its scores. A plain one keeps its checkpoints."""
    folder = folder_of(workdir, task, kind, seed)
    with filelock.FileLock(f"{folder}.lock", blocking=wait):
        if not (result := folder / "scores.json").exists():
            settings = settings_of(workdir, task, kind, seed)
            share_cache(folder, workdir / task / CACHE_FOLDER)
            found = (
                whole_run(settings, folder) if kind == "plain" else one_side(settings, kind, folder)
            )
            files.write_json(result, found)
            each = ", ".join(f"{side} {headline(found[side]):.1f}" for side in RUNS[kind])
            print(f"Finished {folder}: {each}; {found['notes']}", file=sys.stderr)
    return files.read_json(result)


def settings_of(workdir: Path, task: str, kind: str, seed: int) -> Settings:
    """Returns a run's settings. The other kinds build on the plain run, which is made first."""
    data = reversed_pair(task, workdir) if task in REVERSED else TASKS[task]
    overrides: dict[str, Any] = {f"data.{key}": value for key, value in data.items()}
    overrides |= {"data.ignore_labels": overrides.pop("data.ignore-label", ()), "seed": seed}
    if kind != "plain":  # it would choose the same look again
        overrides["auto.look"], *_ = finished(workdir, task, "plain", seed, wait=True)["notes"]
    labelled = DATA / "pairs" / task / "target_labelled"
    if kind == "five":
        labelled = labelled_sample(labelled, 5, seed, folder_of(workdir, task, kind, seed) / "five")
    if kind in ("five", "ceiling"):
        overrides["data.labelled_target"] = labelled
    if kind == "cosine":
        overrides["cosine.weight"] = 1.0
    if kind == "no_source":
        control = RunFolder(folder_of(workdir, task, "plain", seed)).control.path
        overrides |= {"data.source": "", "init": control}
    return resolve(with_overrides(load_config("auto"), overrides))


def share_cache(folder: Path, shared: Path) -> None:
    """Makes the run in `folder` keep its tokens in `shared`, where other runs find them."""
    for own in (folder, shared):
        own.mkdir(parents=True, exist_ok=True)
    with contextlib.suppress(FileExistsError):
        (folder / CACHE_FOLDER).symlink_to(shared.resolve())


def labelled_sample(labelled: Path, count: int, seed: int, folder: Path) -> Path:
    """Links so many of a set's images, drawn by the seed, into `folder`."""
    images = sorted((labelled / "images").iterdir())
    picks = np.random.default_rng(seed).permutation(len(images))[:count]
    return _linked([images[index] for index in picks], "*", folder)


def reversed_pair(task: str, workdir: Path) -> dict[str, str]:
    """Swaps a pair. Two thirds of its source, by name, are the target; the rest is scored."""
    pair, folder = DATA / "pairs" / task.removesuffix("_reversed"), workdir / task
    images = sorted((pair / "source/images").iterdir())
    split = 2 * len(images) // 3
    return {
        "source": str(pair / "target_labelled"),
        "target": str(_linked(images[:split], "images", folder / "target")),
        "val": str(_linked(images[split:], "*", folder / "val")),
        "classes": str(pair / "classes.txt"),
    }


def _linked(images: Sequence[Path], kinds: str, folder: Path) -> Path:
    for path in (
        own for image in images for own in image.parents[1].glob(f"{kinds}/{image.stem}.*")
    ):
        link = folder / path.parent.name / path.name
        link.parent.mkdir(parents=True, exist_ok=True)
        with contextlib.suppress(FileExistsError):
            link.symlink_to(path.resolve())
    return folder


def whole_run(settings: Settings, folder: Path) -> dict:
    """Runs the recipe as a user would, and notes its look and its warnings."""
    comparison = recipe.auto_run(settings, folder)
    control, first, *_, last = (scores.as_json() for scores in comparison.scores.values())
    for own in (folder, RunFolder(folder).control.path):
        prune(own, 1, None)  # each checkpoint holds a copy of the encoder
    check = comparison.check
    notes = [comparison.look, f"agreement {check.agreement.round(2)}", *check.warnings()]
    return {"control": control, "looks": first, "rounds": last, "notes": notes}


def one_side(settings: Settings, kind: str, folder: Path) -> dict:
    """Runs the recipe's own stages, but only for the one decoder that the table needs."""
    inputs = open_inputs(settings, None, tile_views, earlier_network(settings, folder))
    (side,) = RUNS[kind]
    assert inputs.val
    encoder, pools, control, adapted = prepare(settings, inputs, folder)
    trainer = control if side == "control" else adapted
    look = "none" if trainer is control else choose_look(settings, encoder, pools, trainer.mesh)
    for stage in (own for own in recipe.stages_of(settings) if trainer.step < own.end):
        if trainer is control:
            recipe.control_stage(pools, trainer, stage)()
        else:
            (recipe.next_round if stage.round else recipe.first_stage)(
                pools, trainer, stage, look
            )()
    segmenter = DecodersSegmenter(encoder, trainer.stages[-1:])
    scores = evaluate_network(segmenter, inputs.val, inputs.bad_files)
    for own in (control, adapted):
        files.remove(RunFolder(own.folder).checkpoints)
    return {side: scores.as_json(), "notes": [look]}
