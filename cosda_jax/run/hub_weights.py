"""Downloads a run's initial weights, records their revision, and keeps them for a second stage."""

import os
import shutil
from pathlib import Path

from cosda_jax import devices, files
from cosda_jax.run.workdir import CONFIG_FILE, RUN_FILE
from cosda_jax.weights import hub, model_configs, model_folders, store

_KEPT_FOLDER, _KEY = "initial_weights", "hub"


def fetch_for_run(init: str, folder: Path) -> hub.Download | None:
    """Downloads `init` for the run in `folder`. Returns None if it is no name on the hub."""
    first, second = (folder.parent / name for name in store.STAGE_FOLDERS)
    is_second = folder == second and (first / CONFIG_FILE).exists()
    before = files.read_json(first / CONFIG_FILE).get("init") if is_second else None
    download: hub.Download | None
    if before == init and hub.has_form_of_name(init):
        download = _as_first_stage_had(init, first)
    else:
        was_path = before == os.path.abspath(init)
        download = hub.fetch(init) if hub.is_name(init) and not was_path else None
    if devices.is_lead() and (folder / RUN_FILE).exists():
        run = files.read_json(folder / RUN_FILE)
        run.pop(_KEY, None)  # of an attempt that reached no checkpoint
        origin = {_KEY: {"name": init, "revision": download.revision}} if download else {}
        if download and folder == first:
            _keep(download.folder, first / _KEPT_FOLDER)
        files.write_json(folder / RUN_FILE, run | origin)
    return download


def _as_first_stage_had(init: str, first: Path) -> hub.Download:
    """Uses the kept copy, since the hub's cache may be gone by now, or hold a newer revision."""
    origin = files.read_json(first / RUN_FILE).get(_KEY)
    if origin and (first / _KEPT_FOLDER).is_dir():
        return hub.Download(first / _KEPT_FOLDER, origin["revision"])
    return hub.fetch(init)


def _keep(snapshot: Path, copy: Path) -> None:
    weights = model_folders.weights_file(snapshot)
    described = model_configs.CONFIG_FILE, model_configs.PREPROCESSOR_FILE
    files.remove(copy)
    with files.all_or_nothing(copy) as scratch:
        scratch.mkdir()
        for name in (weights.name, *model_folders.shards_of(weights), *described):
            if (snapshot / name).exists():
                shutil.copyfile(snapshot / name, scratch / name)
