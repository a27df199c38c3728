"""Estimates a run's time, memory and disk by rehearsing its recipe in a scratch folder."""

import contextlib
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


class Estimate:
    """What a run is expected to take, in seconds and bytes, given its rehearsal in `folder`."""

    def __init__(self, rehearsal: Rehearsal, seconds: float, folder: Path, free_disk: int) -> None:
        self._rehearsal, self.seconds, self.free_disk = rehearsal, seconds, free_disk
        self.steps = sum(trainer.step for trainer in rehearsal.saves)  # of all stages
        sampled = disk.size_of(rehearsal.cache_folder)
        # The part of the disk that holds tokens, and shrinks to fit.
        self.cache = min(sampled + rehearsal.skipped_cache_bytes, cache.MOST_BYTES)
        self.disk = disk.size_of(folder) - sampled + self.cache  # at the end
        self.checkpoint, pruning = 0, []
        for trainer, saves in rehearsal.saves.items():
            run, keep = RunFolder(trainer.folder), trainer.settings.keep_checkpoints
            each = max(map(disk.size_of, step_folders(run.path)), default=0)
            self.disk += min(len(saves), keep) * each - disk.size_of(run.checkpoints)
            logs = disk.size_of(run.metrics_file) + disk.size_of(run.tensorboard)
            rows = trainer.step / trainer.settings.log_every
            self.disk += logs * max(rows / len(trainer.log.rows) - 1, 0)
            self.checkpoint = max(self.checkpoint, each)
            pruning += [trainer] * (len(saves) > keep)
        # A run that prunes also holds the checkpoint that it is writing, and each stage's best.
        spare = bool(pruning) + sum(bool(trainer.log.best()) for trainer in pruning)
        self.peak_disk = self.disk + spare * self.checkpoint

    def __str__(self) -> str:
        size, minutes, timed = disk.in_words, round(self.seconds / 60), self._rehearsal
        duration = f"{minutes // 60} h {minutes % 60} min" if minutes >= 60 else f"{minutes} min"
        peak = f"; this process took up to {size(most)}" if (most := _peak_memory()) else ""
        compiled = f". Compiling took {timed.compile_seconds:.0f} s more, and is now cached."
        compiled *= timed.compile_seconds > 0
        short = " That is too little." if self.peak_disk - self.cache > self.free_disk else ""
        tokens = f" and a cache of {size(self.cache)}" if self.cache else ""
        return (
            f"Dry run on {jax.device_count()} x {jax.devices()[0].device_kind}. The data and the "
            "weights passed their checks, and nothing was kept.\n"
            f"Time:   about {duration if minutes >= 10 else f'{self.seconds:.0f} s'} for all "
            f"stages, with {self.steps:,} steps at {timed.step_seconds / self.steps:.3g} s each"
            f"{compiled}\nMemory: {size(timed.planned_memory)} planned on each device{peak}\n"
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
        return Estimate(rehearsal, rehearsal.now() - start, Path(scratch.name), free)


def _peak_memory() -> int:
    """Returns the most bytes that this process has held, or 0 if the system does not tell."""
    if sys.platform == "win32":
        return 0
    import resource  # which Windows lacks

    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
