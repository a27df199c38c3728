"""Guards a work directory: who may use it, what may resume there, and its checkpoints' room."""

import contextlib
import importlib.metadata
import os
import platform
import shutil
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import filelock
import humanize
import jax

from cosda_jax import devices, files
from cosda_jax.config import FREE, configs_digest, flatten
from cosda_jax.errors import CosdaError
from cosda_jax.run import paths
from cosda_jax.run.plan import DataPlan
from cosda_jax.run_folder import RunFolder, step_folders
from cosda_jax.settings import Settings
from cosda_jax.weights import store

_PACKAGES = (
    "cosda-jax", "jax", "jaxlib", "flax", "optax", "orbax-checkpoint", "grain", "numpy", "pillow",
)  # fmt: skip


@contextlib.contextmanager
def claimed(workdir: Path, command: str, outputs: Sequence[Path] = ()) -> Iterator[None]:
    """Holds the directory against other runs. The lock dies with the process.

    `outputs` are what `command` writes there, beside that which every run does.
    """
    with contextlib.ExitStack() as stack:
        if devices.is_lead():
            try:
                workdir.mkdir(parents=True, exist_ok=True)
                stack.enter_context(filelock.FileLock(workdir / ".lock", blocking=False))
            except filelock.Timeout:
                raise CosdaError(
                    f"Another run is using {workdir}. Wait for it, or choose another --workdir."
                ) from None
            except OSError as error:
                raise CosdaError(
                    f"Cannot use {workdir}: {error.strerror}. Choose another --workdir."
                ) from error
            _mark_as_ours(RunFolder(workdir), command, outputs)
        devices.wait_for_processes()
        yield


def belongs_to(run: RunFolder, command: str) -> str:
    """Words the refusal of a folder that another command has made."""
    return f"{run.path} belongs to `{command}`. Use that, or another --workdir."


def record(workdir: Path, settings: Settings, plan: DataPlan) -> None:
    """Writes the run's settings, the plan of its data, and the versions in use."""
    if not devices.is_lead():
        return
    run, versions = RunFolder(workdir), {"python": platform.python_version()}
    for name in _PACKAGES:
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):  # as in a checkout
            versions[name] = importlib.metadata.version(name)
    kinds = [device.device_kind for device in jax.devices()]
    # What it began with stays, or many small changes could add up unnoticed.
    data = plan.as_json() | DataPlan.of_run(run).as_json()
    first = {} if run.trained else {"configs": configs_digest()}
    run.add_to_record({"versions": versions, "devices": kinds, "data": data} | first)
    files.write_json(run.config_file, _as_recorded(run, settings))


def check_resumable(workdir: Path, settings: Settings, plan: DataPlan) -> None:
    """Refuses to resume a run whose settings or data have changed since its first checkpoint."""
    run = RunFolder(workdir)
    if not (trained := run.trained):
        if run.scores_file.exists() or run.report_file.exists():
            raise CosdaError(
                f"{workdir} holds a run's results, but its checkpoints are gone. Starting again "
                "would erase them. Restore the checkpoints, or choose another --workdir."
            )
        return
    before, now = paths.stored_settings(run), flatten(_as_recorded(run, settings))
    # Only another validation set would make the scores incomparable; one may come or go.
    free = FREE if before["data.val"] and now["data.val"] else FREE | {"data.val"}
    began = DataPlan.of_run(run)
    if began.last_steps_of_the_stages not in (None, plan.last_steps_of_the_stages):
        free -= {"steps", "first_stage_share"}
    if changes := [
        f"\n  {key}: was {before[key]!r}, now {value!r}"
        for key, value in now.items()
        if before[key] != value and key not in free and not paths.only_moved(run, key, value)
    ]:
        command = "train" if before["recipe"] == "one_stage" else "adapt"
        raise CosdaError(
            f"{workdir} holds a run with other settings:{''.join(changes)}\n`cosda {command} "
            f"--workdir {workdir}` alone resumes it. For the new settings choose another "
            f"--workdir, which can start from its weights with --init {trained.path}."
        )
    changes = began.changes_in(plan)
    is_unrecorded = began.labelled_target_images and not began.labels_of_the_labelled_target
    if is_unrecorded and before["data.val_classes"]:
        changes.append("--labelled-target was read by --classes, and is now by --val-classes.")
    if changes:
        lines = "".join(f"\n  {line}" for line in changes)
        raise CosdaError(
            f"The data of {workdir} now reads differently:{lines}\nRestore it to resume the run. "
            f"Or go on from its weights in another --workdir, with --init {trained.path}."
        )
    if (step := int(step_folders(trained.path)[-1].name)) > settings.steps:
        raise CosdaError(
            f"{workdir} has already reached step {step}, past steps={settings.steps}. "
            "Raise steps, or choose another --workdir."
        )


def set_aside_after(workdir: Path, step: int) -> None:
    """Moves the damaged checkpoints past `step` out of the way, and clears half-written ones."""
    for leftover in RunFolder(workdir).checkpoints.glob(f".*{files.PARTIAL_SUFFIX}"):
        files.remove(leftover)
    for folder in step_folders(workdir):
        if int(folder.name) > step:
            files.remove(folder.with_suffix(".damaged"))
            folder.rename(folder.with_suffix(".damaged"))


def prune(workdir: Path, keep: int, best_step: int | None) -> None:
    """Removes all checkpoints but the newest `keep` and that of `best_step`."""
    for folder in step_folders(workdir)[:-keep]:
        if int(folder.name) != best_step:
            # Renamed first, so that a kill never leaves half a checkpoint under a real name.
            files.remove(folder.rename(files.partial_path(folder)))


def require_room(
    settings: Settings, folder: Path, arrays: Any, step: int, trainers: int = 1, stages: int = 1
) -> None:
    """Refuses a run at `step` if the checkpoints that it keeps, and one being written, cannot fit.

    `arrays` is a tree of what one checkpoint holds. Each of `trainers` keeps checkpoints of its
    own, and saves at the end of each of its `stages`.
    """
    if step >= settings.steps or not devices.is_lead():
        return
    each = sum(leaf.nbytes for leaf in jax.tree.leaves(arrays))
    every = min(settings.checkpoint_every, settings.eval_every)
    saves = -(-settings.steps // every) + stages - 1
    kept = min(saves, settings.keep_checkpoints + bool(settings.data.val))  # with the best
    needed, run = each * (trainers * kept + (saves > kept)), RunFolder(folder)
    present = size_of(run.checkpoints) + size_of(run.control.checkpoints)
    room = shutil.disk_usage(folder).free + present
    if needed > room:
        raise CosdaError(
            f"This run's checkpoints need up to {in_words(needed)}, at {in_words(each)} each, but "
            f"its disk has room for {in_words(room)}. Free some space, or choose another --workdir."
        )


def size_of(path: Path) -> int:
    """Returns the bytes in a file or a folder, or 0 if there is none."""
    return sum(file.stat().st_size for file in (path, *path.rglob("*")) if file.is_file())


def in_words(size: float) -> str:
    """Words a number of bytes, such as "707 MB"."""
    return humanize.metric(size, "B")


def _mark_as_ours(run: RunFolder, command: str, outputs: Sequence[Path]) -> None:
    owner = None
    try:
        owner = run.record().get("made_by")
    except CosdaError as error:
        if isinstance(error.__cause__, PermissionError):  # it may well be ours
            raise
    if owner == command:
        return
    if owner:
        raise CosdaError(belongs_to(run, owner))
    usual = (
        run.record_file, run.config_file, run.metrics_file, run.scores_file, run.report_file,
        run.tensorboard, run.checkpoints, run.path / store.DESCRIPTION_FILE, run.pseudo_labels,
        *(stage.path for stage in run.stages),
    )  # fmt: skip
    if taken := [path for path in (*usual, *outputs) if path.exists()]:
        raise CosdaError(
            f"{taken[0]} would be overwritten, and no {run.record_file.name} shows it to be ours. "
            "Choose another --workdir."
        )
    run.add_to_record({"made_by": command})


def _as_recorded(run: RunFolder, settings: Settings) -> dict[str, Any]:
    """Keeps `init` as first recorded: whether it is a path or a hub's name can change later."""
    config, init = paths.with_absolute_paths(settings), settings.init
    if run.trained and (before := run.config().get("init")) in (init, os.path.abspath(init)):
        config["init"] = before
    return config
