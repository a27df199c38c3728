"""Downloads a run's initial weights, records their revision, and keeps them for a second stage."""

import os
import shutil
from pathlib import Path

from cosda_jax import devices, files
from cosda_jax.run_folder import RunFolder
from cosda_jax.weights import hub, model_configs, model_folders

_KEY = "hub"


def locate_for_run(init: str, folder: Path) -> hub.Located:
    """Finds or downloads `init` for the run in `folder`.

    A second stage takes the first's copy, since the hub's cache may be gone by now, or hold a newer
    revision.
    """
    run = RunFolder(folder)
    first = run.parent.stages[0]
    before = first.config().get("init") if run.stage_number == 2 else None
    if before == init and (origin := first.record().get(_KEY)) and first.initial_weights.is_dir():
        found = hub.Located(first.initial_weights, origin["revision"])
    else:  # what was a path in the first stage must not turn into a name
        found = hub.locate(os.path.abspath(init) if before == os.path.abspath(init) else init)
    if devices.is_lead() and run.record():
        if found.revision and run.stage_number == 1:
            _keep(found.path, run.initial_weights)
        origin = {"name": init, "revision": found.revision} if found.revision else None
        run.add_to_record({_KEY: origin})
    return found


def _keep(snapshot: Path, copy: Path) -> None:
    weights = model_folders.weights_file(snapshot)
    described = model_configs.CONFIG_FILE, model_configs.PREPROCESSOR_FILE
    files.remove(copy)
    with files.all_or_nothing(copy) as scratch:
        scratch.mkdir()
        for name in (weights.name, *model_folders.shards_of(weights), *described):
            if (snapshot / name).exists():
                shutil.copyfile(snapshot / name, scratch / name)
