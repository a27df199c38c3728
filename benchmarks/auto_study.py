"""Each part of `--config auto`, for study.py. Encodings are kept on disk between runs."""

import contextlib
import hashlib
import sys
import zlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import filelock
import numpy as np

from benchmarks.tasks import DATA, PAIRS, TASKS, headline, paired_gain, summary
from cosda_jax import devices, files
from cosda_jax.config import load_config, resolve, with_overrides
from cosda_jax.encoded.encoder import DecodersSegmenter, Encoder
from cosda_jax.evaluation.evaluate import evaluate_heads
from cosda_jax.kernels.allocator import keep_freed_memory
from cosda_jax.recipes.auto import recipe
from cosda_jax.run.inputs import open_inputs
from cosda_jax.run.sizes import tile_views

# Each kind of run, with the decoders that are scored and the table's names for them.
RUNS = {
    "plain": {"control": "control", "looks": "looks", "rounds": "auto"},
    "five": {"rounds": "five labelled"},
    "ceiling": {"control": "ceiling"},  # a control that is given all of the target's labels
    "cosine": {"rounds": "with cosine"},
}
_GAINS = (("auto", "control"), ("five labelled", "auto"), ("with cosine", "auto"))


def table(workdir: Path, tasks: Sequence[str], kinds: Sequence[str], seeds: Sequence[int]) -> str:
    keep_freed_memory()
    devices.enable_compilation_cache()
    keep_encodings(workdir / "encodings")
    runs = [
        (task, kind, seed)
        for kind in kinds
        for task in tasks
        for seed in seeds
        if task in PAIRS or kind in ("plain", "cosine")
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


def finished(workdir: Path, task: str, kind: str, seed: int, wait: bool) -> dict:
    # Named by its settings, so that a changed config never meets an old result.
    digest = zlib.crc32(load_config("auto").to_json().encode())
    folder = workdir / task / f"auto-{kind}-{digest:08x}" / f"seed{seed}"
    overrides: dict[str, Any] = {f"data.{key}": value for key, value in TASKS[task].items()}
    overrides |= {"data.ignore_labels": overrides.pop("data.ignore-label", ()), "seed": seed}
    labelled = DATA / "pairs" / task / "target_labelled"
    with filelock.FileLock(f"{folder}.lock", blocking=wait):
        if not (result := folder / "scores.json").exists():
            if kind == "five":
                labelled = labelled_sample(labelled, 5, seed, folder / "five")
            if kind in ("five", "ceiling"):
                overrides["data.labelled_target"] = labelled
            overrides["cosine.weight"] = 1.0 if kind == "cosine" else 0.0
            files.write_json(result, found := scores_of(overrides, tuple(RUNS[kind]), folder))
            each = ", ".join(f"{side} {headline(found[side]):.1f}" for side in RUNS[kind])
            print(f"Finished {folder}: {each}", file=sys.stderr)
    return files.read_json(result)


def keep_encodings(folder: Path) -> None:
    """In float16, as a pool has them. Only the validation images would have had more digits."""
    encode = Encoder.__call__

    def kept(encoder: Encoder, pixels: np.ndarray) -> np.ndarray:
        path = folder / f"{hashlib.sha1(np.ascontiguousarray(pixels).data).hexdigest()}.npy"
        with contextlib.suppress(OSError, ValueError, EOFError):  # absent, or still being written
            return np.load(path).astype(np.float32)
        np.save(path, tokens := encode(encoder, pixels).astype(np.float16))
        return tokens.astype(np.float32)

    folder.mkdir(parents=True, exist_ok=True)
    Encoder.__call__ = kept  # type: ignore[method-assign, assignment]


def labelled_sample(labelled: Path, count: int, seed: int, folder: Path) -> Path:
    """So many of a set's images, drawn by the seed."""
    images = sorted((labelled / "images").iterdir())
    for index in np.random.default_rng(seed).permutation(len(images))[:count]:
        for path in labelled.glob(f"*/{images[index].stem}.*"):
            link = folder / path.relative_to(labelled)
            link.parent.mkdir(parents=True, exist_ok=True)
            link.unlink(missing_ok=True)
            link.symlink_to(path.resolve())
    return folder


def scores_of(overrides: Mapping[str, Any], sides: tuple[str, ...], folder: Path) -> dict:
    """The recipe's own stages, but only for the `sides` that the table needs."""
    settings = resolve(with_overrides(load_config("auto"), overrides))
    inputs = open_inputs(settings, None, tile_views)
    assert inputs.val
    folder.mkdir(parents=True, exist_ok=True)
    encoder, pools, control, adapted = recipe.prepare(settings, inputs, folder)
    for stage in recipe.stages_of(settings):
        if "rounds" in sides and adapted.step < stage.end:
            (recipe.train_round if stage.round else recipe.train_on_labels)(pools, adapted, stage)
        if "control" in sides and control.step < stage.end:
            recipe.train_control(pools, control, stage)
    ends = {
        "control": control.stages[-1:],
        "looks": adapted.stages[:1],
        "rounds": adapted.stages[-1:],
    }
    segmenter = DecodersSegmenter(encoder, [ends[side][0] for side in sides])
    scores = evaluate_heads(segmenter, inputs.val, inputs.bad_files, 2)
    for trainer in (control, adapted):
        trainer.log.close()
        files.remove(trainer.folder / "checkpoints")  # each holds a copy of the encoder
    found: dict = {side: own.as_json() for side, own in zip(sides, scores, strict=True)}
    return found | {"look": pools.look if "rounds" in sides else "none"}
