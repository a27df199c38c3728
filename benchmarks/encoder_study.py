"""What `auto_gpu`'s last stage gains over the same steps with a frozen encoder, at a CPU's size.

Each ending goes on from one run's rounds. Run it again to resume; start it once for each core, and
the processes share the runs.
"""

import argparse
import contextlib
import dataclasses
import sys
import zlib
from pathlib import Path
from typing import Any

import filelock

from benchmarks.auto_study import data_settings
from benchmarks.tasks import TASKS, headline, paired_gain, summary
from cosda_jax import devices, files
from cosda_jax.config import load_config, resolve, with_overrides
from cosda_jax.kernels.allocator import keep_freed_memory
from cosda_jax.run.auto import recipe
from cosda_jax.run.auto.learner import Learner
from cosda_jax.run.auto.stages import stages_of
from cosda_jax.run.auto.verdict import score_results
from cosda_jax.run.inputs import open_inputs
from cosda_jax.settings import Settings
from cosda_jax.weights import store

SMALL: dict[str, Any] = {
    "init": "facebook/dinov2-small",
    "steps": 1150,
    "auto.encoder_share": 0.13,
    "batch_size": 2,
    "auto.largest_side": 224,
    "auto.pool_tokens": 2**15,
    "model.dtype": "float32",
}


def scores_of(settings: Settings, folder: Path) -> dict[str, float]:
    inputs = open_inputs(settings)
    assert inputs.val
    material, control, adapted = recipe.prepare(settings, inputs, folder)
    *rounds, last = stages_of(settings)
    for stage in rounds:
        if adapted.step < stage.end:
            recipe.adapt_stage(settings, material, adapted, stage)
    still = dataclasses.replace(settings.optimizer, backbone_multiplier=0.0)
    endings = {
        "one more round": (settings, last._replace(trains_encoder=False)),
        "frozen encoder": (dataclasses.replace(settings, optimizer=still), last),
        "trained encoder": (settings, last),
    }
    start, results = store.read_newest(folder), {"rounds": adapted.results()[-1]}
    encoder, mesh = results["rounds"].encoder, devices.training_mesh(settings.batch_size)
    for name, (own, stage) in endings.items():
        learner = Learner(own, encoder, mesh, folder / name, start)
        recipe.adapt_stage(own, material, learner, stage)
        results[name] = learner.results()[-1]
        learner.log.close()
        files.remove(learner.folder / "checkpoints")
    for learner in (control, adapted):
        learner.log.close()
    scores = score_results(list(results.values()), inputs.val, settings.data)
    return {name: headline(own.as_json()) for name, own in zip(results, scores, strict=True)}


def finished(args: argparse.Namespace, task: str, seed: int, wait: bool) -> dict[str, float]:
    changes = SMALL | dict(setting.partition("=")[::2] for setting in args.set)
    config = with_overrides(load_config("auto_gpu"), changes)
    folder = args.workdir / task / f"encoder-{zlib.crc32(config.to_json().encode()):08x}/seed{seed}"
    with filelock.FileLock(f"{folder}.lock", blocking=wait):
        if not (result := folder / "scores.json").exists():
            folder.mkdir(exist_ok=True)
            settings = resolve(with_overrides(config, data_settings(task) | {"seed": seed}))
            files.write_json(result, scores := scores_of(settings, folder))
            print(f"Finished {folder}: {scores}", file=sys.stderr)
    return files.read_json(result)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workdir", type=Path, default=Path("runs/study"))
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=["camvid", "cracks"])
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    args = parser.parse_args()
    keep_freed_memory()
    devices.enable_compilation_cache()
    for seed in args.seeds:
        for task in args.tasks:
            with contextlib.suppress(filelock.Timeout):  # another process has it
                finished(args, task, seed, wait=False)
    for task in args.tasks:
        runs = [finished(args, task, seed, wait=True) for seed in args.seeds]
        scores = {name: [run[name] for run in runs] for name in runs[0]}
        for name, own in scores.items():
            print(f"{task}, {name}: {summary(own)}")
        trained = scores.pop("trained encoder")
        for name, own in scores.items():
            print(f"{task}, gain over {name}: {paired_gain(trained, own)}")


if __name__ == "__main__":
    main()
