"""Downloads a run's initial weights, records their revision, and keeps them for a second stage."""

import os
import shutil
from pathlib import Path

from cosda_jax import devices, files
from cosda_jax.run_folder import RunFolder
from cosda_jax.weights import hub, model_configs, model_folders

_KEY = "hub"


def fetch_for_run(init: str, folder: Path) -> hub.Download | None:
    """Downloads `init` for the run in `folder`. Returns None if it is no name on the hub."""
    run = RunFolder(folder)
    first = run.parent.stages[0]
    before = first.config().get("init") if run.stage_number == 2 else None
    download: hub.Download | None
    if before == init and hub.has_form_of_name(init):
        download = _as_first_stage_had(init, first)
    else:
        was_path = before == os.path.abspath(init)
        download = hub.fetch(init) if hub.is_name(init) and not was_path else None
    if devices.is_lead() and (record := run.record()):
        record.pop(_KEY, None)  # of an attempt that reached no checkpoint
        origin = {_KEY: {"name": init, "revision": download.revision}} if download else {}
        if download and run.stage_number == 1:
            _keep(download.folder, run.initial_weights)
        files.write_json(run.record_file, record | origin)
    return download


def _as_first_stage_had(init: str, first: RunFolder) -> hub.Download:
    """Uses the kept copy, since the hub's cache may be gone by now, or hold a newer revision."""
    origin = first.record().get(_KEY)
    if origin and first.initial_weights.is_dir():
        return hub.Download(first.initial_weights, origin["revision"])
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
