"""Estimates a run's time, memory and disk by rehearsing its recipe in a scratch folder."""

import contextlib
import dataclasses
import logging
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax

from cosda_jax import devices
from cosda_jax.encoded import cache
from cosda_jax.errors import CosdaError
from cosda_jax.pace import Pace
from cosda_jax.run import disk
from cosda_jax.run.rehearsal import Rehearsal
from cosda_jax.weights import store

_COMPILATION = "/jax/core/compile/backend_compile_duration"

_log = logging.getLogger(__name__)


@dataclasses.dataclass(frozen=True)
class Estimate:
    """What a run is expected to take, in seconds and bytes."""

    seconds: float
    compile_seconds: float  # which the real run is spared
    steps: int  # of all stages
    step_seconds: float
    planned_memory: int  # of the largest compiled program, on each device
    peak_memory: int  # of this process, or 0 if the system does not tell
    checkpoint: float
    disk: float  # at the end
    peak_disk: float
    free_disk: int
    cache: float  # the part of both that holds tokens, and shrinks to fit the disk

    def __str__(self) -> str:
        size, minutes = disk.in_words, round(self.seconds / 60)
        duration = f"{minutes // 60} h {minutes % 60} min" if minutes >= 60 else f"{minutes} min"
        peak = f"; this process took up to {size(self.peak_memory)}" if self.peak_memory else ""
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
    path = Path(scratch.name)
    rehearsal, free = Rehearsal(path), shutil.disk_usage(place).free
    with (
        scratch,
        _without_cached_compilations(rehearsal) as compilations,
        _quiet_once_training(rehearsal),
    ):
        start = rehearsal.now()
        run(path, rehearsal)
        seconds = rehearsal.now() - start
        watched, sampled = rehearsal.trainers.values(), disk.size_of(rehearsal.cache_folder)
        cached = min(sampled + rehearsal.skipped_cache_bytes, cache.MOST_BYTES)
        at_end = disk.size_of(path) - sampled + cached + sum(own.skipped_bytes() for own in watched)
        checkpoint = max(own.checkpoint_bytes() for own in watched)
    # A run that prunes also holds the checkpoint that it is writing, and each stage's best.
    pruning = [own.trainer for own in watched if own.prunes()]
    spare = bool(pruning) + sum(bool(trainer.log.best()) for trainer in pruning)
    steps = sum(own.trainer.step for own in watched)
    return Estimate(
        seconds=seconds,
        compile_seconds=sum(compilations),
        steps=steps,
        step_seconds=rehearsal.step_seconds / steps,
        planned_memory=rehearsal.planned_memory,
        peak_memory=_peak_memory(),
        checkpoint=checkpoint,
        disk=at_end,
        peak_disk=at_end + spare * checkpoint,
        free_disk=free,
        cache=cached,
    )


@contextlib.contextmanager
def _quiet_once_training(rehearsal: Rehearsal) -> Iterator[None]:
    """Shows the checks' messages, but no losses or scores, which mean nothing here."""

    def is_before_training(_: logging.LogRecord) -> bool:
        return not rehearsal.trainers

    handlers = logging.getLogger("cosda_jax").handlers
    for handler in handlers:
        handler.addFilter(is_before_training)
    try:
        yield
    finally:
        for handler in handlers:
            handler.removeFilter(is_before_training)


@contextlib.contextmanager
def _without_cached_compilations(clock: Rehearsal) -> Iterator[list[float]]:
    """Takes compilations that the cache keeps off the clock, and lists their seconds."""
    config: Any = jax.config
    durations: list[float] = []
    is_cached = config.jax_enable_compilation_cache and config.jax_compilation_cache_dir

    def note(event: str, duration_secs: float, **_: Any) -> None:
        is_long = duration_secs >= max(config.jax_persistent_cache_min_compile_time_secs, 1)
        if event == _COMPILATION and is_cached and is_long:
            clock.skipped_seconds -= duration_secs
            durations.append(duration_secs)

    jax.monitoring.register_event_duration_secs_listener(note)
    try:
        yield durations
    finally:
        jax.monitoring.unregister_event_duration_listener(note)


def _peak_memory() -> int:
    if sys.platform == "win32":
        return 0
    import resource  # which Windows lacks

    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
