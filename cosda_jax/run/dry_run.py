"""Estimates a run's time, memory and disk by rehearsing its recipe in a scratch folder."""

import contextlib
import dataclasses
import logging
import shutil
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import jax

from cosda_jax import devices
from cosda_jax.encoded import cache
from cosda_jax.errors import CosdaError
from cosda_jax.pace import Pace
from cosda_jax.run import disk
from cosda_jax.run.rehearsal import Rehearsal
from cosda_jax.run_folder import RunFolder, step_folders
from cosda_jax.weights import store

_log = logging.getLogger(__name__)


@dataclasses.dataclass(frozen=True)
class Estimate:
    """What a run is expected to take, in seconds and bytes."""

    seconds: float
    compile_seconds: float  # which the real run is spared
    steps: int  # of all stages
    step_seconds: float
    planned_memory: int  # of the largest compiled program, on each device
    checkpoint: float
    disk: float  # at the end
    peak_disk: float
    free_disk: int
    cache: float  # the part of both that holds tokens, and shrinks to fit the disk

    def __str__(self) -> str:
        size, minutes, most = disk.in_words, round(self.seconds / 60), _peak_memory()
        duration = f"{minutes // 60} h {minutes % 60} min" if minutes >= 60 else f"{minutes} min"
        peak = f"; this process took up to {size(most)}" if most else ""
        compiled = f". Compiling took {self.compile_seconds:.0f} s more, and is now cached."
        compiled *= self.compile_seconds > 0
        short = " That is too little." if self.peak_disk - self.cache > self.free_disk else ""
        tokens = f" and a cache of {size(self.cache)}" if self.cache else ""
        return (
            f"Dry run on {jax.device_count()} x {jax.devices()[0].device_kind}. The data and the "
            "weights passed their checks, and nothing was kept.\n"
            f"Time:   about {duration if minutes >= 10 else f'{self.seconds:.0f} s'} for all "
            f"stages, with {self.steps:,} steps at {self.step_seconds:.3g} s each{compiled}\n"
            f"Memory: {size(self.planned_memory)} planned on each device{peak}\n"
            f"Disk:   {size(self.disk)} at the end, and up to {size(self.peak_disk)} on the way, "
            f"with checkpoints of {size(self.checkpoint)}{tokens}. {size(self.free_disk)} is free."
            f"{short}"
        )


def dry_run(run: Callable[[Path, Pace], object], folder: Path) -> Estimate:
    """Rehearses `run`, which trains in a given folder and at a given pace, in place of `folder`."""
    if not devices.is_alone():
        raise CosdaError("--dry-run times one host. Leave out --coordinator, and run it on one.")
    place = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if store.holds_network(folder):
        _log.warning("%s holds a run. The estimate is for a whole run, from its start.", folder)
    try:  # on the run's own disk, so that saving takes as long as it will
        scratch = tempfile.TemporaryDirectory(prefix=".cosda-dry-run-", dir=place)
    except OSError as error:
        raise CosdaError(
            f"Cannot use {folder}: {error.strerror}. Choose another --workdir."
        ) from error
    rehearsal, free = Rehearsal(Path(scratch.name)), shutil.disk_usage(place).free
    with scratch, contextlib.ExitStack() as stack:
        jax.monitoring.register_event_duration_secs_listener(listener := rehearsal.note_duration)
        stack.callback(jax.monitoring.unregister_event_duration_listener, listener)
        stack.callback(logging.disable, logging.NOTSET)  # which the first step sets
        start = rehearsal.now()
        run(Path(scratch.name), rehearsal)
        return _estimate(rehearsal, rehearsal.now() - start, Path(scratch.name), free)


def _estimate(rehearsal: Rehearsal, seconds: float, folder: Path, free: int) -> Estimate:
    """Adds the tokens, checkpoints and logs that the rehearsal skipped to those in `folder`."""
    sampled = disk.size_of(rehearsal.cache_folder)
    cached = min(sampled + rehearsal.skipped_cache_bytes, cache.MOST_BYTES)
    at_end, checkpoint, pruning = disk.size_of(folder) - sampled + cached, 0, []
    for trainer, saves in rehearsal.saves.items():
        run, settings = RunFolder(trainer.folder), trainer.settings
        each = max(map(disk.size_of, step_folders(run.path)), default=0)
        at_end += min(len(saves), settings.keep_checkpoints) * each - disk.size_of(run.checkpoints)
        more_rows = max(trainer.step / settings.log_every / len(trainer.log.rows) - 1, 0)
        at_end += more_rows * (disk.size_of(run.metrics_file) + disk.size_of(run.tensorboard))
        checkpoint = max(checkpoint, each)
        pruning += [trainer] * (len(saves) > settings.keep_checkpoints)
    # A run that prunes also holds the checkpoint that it is writing, and each stage's best.
    spare = bool(pruning) + sum(bool(trainer.log.best()) for trainer in pruning)
    steps = sum(trainer.step for trainer in rehearsal.saves)
    return Estimate(
        seconds=seconds,
        compile_seconds=rehearsal.compile_seconds,
        steps=steps,
        step_seconds=rehearsal.step_seconds / steps,
        planned_memory=rehearsal.planned_memory,
        checkpoint=checkpoint,
        disk=at_end,
        peak_disk=at_end + spare * checkpoint,
        free_disk=free,
        cache=cached,
    )


def _peak_memory() -> int:
    """Returns the most bytes that this process has held, or 0 if the system does not tell."""
    if sys.platform == "win32":
        return 0
    import resource  # which Windows lacks

    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
