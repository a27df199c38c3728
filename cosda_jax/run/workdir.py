"""The work directory: who may use it, what it records, and which checkpoints it keeps."""

import contextlib
import dataclasses
import importlib.metadata
import logging
import os
import platform
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import filelock
import jax

from cosda_jax import devices, files
from cosda_jax.class_files.lists import with_values
from cosda_jax.class_files.rows import Row
from cosda_jax.config import FIELDS, flatten, load_config
from cosda_jax.data.pictures.bands import AS_STORED
from cosda_jax.data.pictures.contrast import HIGH_BYTE
from cosda_jax.data.sets.address import Address
from cosda_jax.errors import CosdaError
from cosda_jax.settings import Settings
from cosda_jax.weights import hub, store

CONFIG_FILE, RUN_FILE, METRICS_FILE = "config.json", "run.json", "metrics.jsonl"
SCORES_FILE, REPORT_FILE, TENSORBOARD_FOLDER = "evaluation.json", "report.html", "tensorboard"
LABELS_FOLDER, STAGES_FILE = "pseudo_labels", "stages.json"
_OUTPUTS = (
    CONFIG_FILE, METRICS_FILE, SCORES_FILE, REPORT_FILE, TENSORBOARD_FOLDER,
    store.STEPS_FOLDER, store.DESCRIPTION_FILE, *store.STAGE_FOLDERS, LABELS_FOLDER,
)  # fmt: skip
AUTO_OUTPUTS = (*_OUTPUTS, store.CONTROL_FOLDER, STAGES_FILE)
_PACKAGES = (
    "cosda-jax",
    "jax",
    "jaxlib",
    "flax",
    "optax",
    "orbax-checkpoint",
    "grain",
    "numpy",
    "pillow",
)
_COUNTS = ("source images", "target images")

_log = logging.getLogger(__name__)


@contextlib.contextmanager
def claimed(workdir: Path, command: str, outputs: tuple[str, ...] = _OUTPUTS) -> Iterator[None]:
    """Holds the directory against other runs. The lock dies with the process."""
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
            _mark_as_ours(workdir, command, outputs)
        devices.wait_for_processes()
        yield


def record(workdir: Path, settings: Settings, data: dict[str, object]) -> None:
    """Writes the run's settings, the fingerprint of its data, and the versions in use."""
    if not devices.is_lead():
        return
    versions = {}
    for name in _PACKAGES:
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):  # as in a checkout
            versions[name] = importlib.metadata.version(name)
    run = files.read_json(workdir / RUN_FILE) | {
        "versions": {"python": platform.python_version(), **versions},
        "devices": [device.device_kind for device in jax.devices()],
        "data": data,
    }
    files.write_json(workdir / RUN_FILE, run)
    files.write_json(workdir / CONFIG_FILE, _as_recorded(workdir, settings))


def recorded_data(workdir: Path) -> dict[str, Any]:
    """Reads what a run under way, or the first stage of one, has recorded of its inputs."""
    for folder in (workdir, workdir / store.STAGE_FOLDERS[0]):
        if store.step_folders(folder) and (folder / RUN_FILE).exists():
            data = files.read_json(folder / RUN_FILE).get("data", {})
            data = data if "order" in data else _from_format_1(data)
            return data if "bands" in data else _from_format_2(data)
    return {}


def check_resumable(workdir: Path, settings: Settings, data: dict[str, object]) -> None:
    """Refuses to resume a run whose settings or data have changed since its first checkpoint."""
    if not store.step_folders(workdir):
        if any((workdir / name).exists() for name in (SCORES_FILE, REPORT_FILE)):
            raise CosdaError(
                f"{workdir} holds a run's results, but its checkpoints are gone. Starting again "
                "would erase them. Restore the checkpoints, or choose another --workdir."
            )
        return
    before = flatten(load_config(workdir / CONFIG_FILE))
    before |= recorded_data(workdir)
    for key, count in before.get("former counts", {}).items():
        if data.get(key, count) != count:
            _log.warning("The run began with %s %s, and goes on with %s.", count, key, data[key])
    if not (before["data.val"] and settings.data.val):
        del before["data.val"]  # only a change of set would make the scores incomparable
    differences = [
        f"\n  {key}: was {before[key]!r}, now {value!r}"
        for key, value in (flatten(_as_recorded(workdir, settings)) | data).items()
        if before.get(key, value) != value and not (key in FIELDS and FIELDS[key].metadata["free"])
    ]
    if differences:
        raise CosdaError(
            f"{workdir} holds a run with other settings:{''.join(differences)}\nRestore them to "
            f"resume it, or choose another --workdir. --config {workdir / CONFIG_FILE} has its "
            "settings. If files only moved, mend their paths there."
        )


def set_aside_after(workdir: Path, step: int) -> None:
    """Moves the damaged checkpoints past `step` out of the way, and clears half-written ones."""
    for leftover in (workdir / store.STEPS_FOLDER).glob(f".*{files.PARTIAL_SUFFIX}"):
        files.remove(leftover)
    for folder in store.step_folders(workdir):
        if int(folder.name) > step:
            files.remove(folder.with_suffix(".damaged"))
            folder.rename(folder.with_suffix(".damaged"))


def prune(workdir: Path, keep: int, best_step: int | None) -> None:
    """Removes all checkpoints but the newest `keep` and that of `best_step`."""
    for folder in store.step_folders(workdir)[:-keep]:
        if int(folder.name) != best_step:
            # Renamed first, so that a kill never leaves half a checkpoint under a real name.
            files.remove(folder.rename(files.partial_path(folder)))


def _from_format_1(data: dict[str, Any]) -> dict[str, Any]:
    """Migrates format 1, which had one order and one contrast, and kept numbers in class names."""
    rows = with_values([Row(name) for name in data.get("classes", ())], strictly=False)
    renamed = {"classes": [row.name for row in rows]} if rows else {}
    return data | renamed | {"order": 1, "contrasts": [list(HIGH_BYTE)] * 2}


def _from_format_2(data: dict[str, Any]) -> dict[str, Any]:
    """Migrates format 2, which ignored colour tags and counted a whole stack as one image."""
    counts = {key: data[key] for key in _COUNTS if key in data}
    rest = {key: value for key, value in data.items() if key not in counts}
    return rest | {"bands": list(AS_STORED), "class ranges": [], "former counts": counts}


def _mark_as_ours(workdir: Path, command: str, outputs: tuple[str, ...]) -> None:
    owner = None
    try:
        owner = files.read_json(workdir / RUN_FILE).get("made_by")
    except CosdaError as error:
        if isinstance(error.__cause__, PermissionError):  # it may well be ours
            raise
    if owner in (command, command.removesuffix("_gpu")):  # auto_gpu once signed as auto
        return
    if owner:
        raise CosdaError(f"{workdir} belongs to `{owner}`. Use that, or another --workdir.")
    if taken := [name for name in (RUN_FILE, *outputs) if (workdir / name).exists()]:
        raise CosdaError(
            f"{workdir / taken[0]} would be overwritten, and no {RUN_FILE} shows it to be ours. "
            "Choose another --workdir."
        )
    files.write_json(workdir / RUN_FILE, {"made_by": command})


def _as_recorded(workdir: Path, settings: Settings) -> dict[str, Any]:
    """Keeps `init` as first recorded: whether it is a path or a hub's name can change later."""
    config, init = with_absolute_paths(settings), settings.init
    if store.step_folders(workdir):
        before = files.read_json(workdir / CONFIG_FILE).get("init")
        config["init"] = before if before in (init, os.path.abspath(init)) else config["init"]
    return config


def with_absolute_paths(settings: Settings) -> dict[str, Any]:
    """Returns the settings as nested dictionaries, with paths that work from any folder."""
    config = dataclasses.asdict(settings)
    data = config["data"]
    for key in ("source", "target", "labelled_target", "val"):
        data[key] = data[key] and Address.parse(data[key]).absolute()
    for group, key in (
        (data, "source_images"),
        (data, "pseudo_labels"),
        (data, "classes"),
        (data, "val_classes"),
        (config, "init"),
        (config, "baseline"),
    ):
        group[key] = group[key] and os.path.abspath(group[key])
    if hub.is_name(settings.init):
        config["init"] = settings.init
    return config
