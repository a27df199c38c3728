"""Runs jobs in processes of their own, which compile side by side and are timed one at a time.

A process asks for its turn when it is warm. All others are then suspended until it has answered,
so it has the card and the cores to itself.
"""

import contextlib
import multiprocessing
import os
import re
import signal
import subprocess
import time
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from benchmarks.gpu_check.rows import Job

ROOT = Path(__file__).parents[2]
READY = "ready"
Result = dict[str, Any]

_KEPT_CHARACTERS = 3000  # of a process's output, in its result
_OUT_OF_MEMORY = re.compile("out of memory|resource_exhausted|alloc_failed", re.IGNORECASE)


class Process:
    """A job's process and its children. Its command is given a socket as its last argument."""

    def __init__(self, job: Job, command: Sequence[str], log: Path, limit: float) -> None:
        self.job, self.log, self.limit, self.started = job, log, limit, time.monotonic()
        self.connection, theirs = multiprocessing.Pipe()
        with theirs, log.open("w") as output:
            self._popen = subprocess.Popen(
                [*command, str(theirs.fileno())],
                cwd=ROOT,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                pass_fds=[theirs.fileno()],
                process_group=0,
            )

    def message(self) -> Any:
        """Returns READY, the job's result, or None while it is at work."""
        has_ended = self._popen.poll() is not None
        try:
            if self.connection.poll(0.02):
                return self.connection.recv()
        except (EOFError, ConnectionError):
            time.sleep(0.02)  # it is about to end
        if has_ended:
            last_words = self.output().strip().rpartition("\n")[2][:300]
            return {"error": f"exit status {self._popen.returncode}: {last_words}"}
        if self.seconds() > self.limit:
            return {"error": f"stopped at the time limit of {self.limit:g} s"}
        return None

    def seconds(self) -> float:
        """Returns how long it has run, without the time for which it was suspended."""
        return time.monotonic() - self.started

    def output(self) -> str:
        return self.log.read_text(errors="replace")[-_KEPT_CHARACTERS:]

    def signal(self, number: int) -> None:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(self._popen.pid, number)

    def end(self) -> None:
        self.signal(signal.SIGKILL)
        self._popen.wait()
        self.connection.close()


def run_jobs(
    jobs: Iterable[Job], start: Callable[[Job], Process], most: int, gibibytes: float
) -> Generator[tuple[Job, Result], None, None]:
    """Yields each job's result as it comes. At `most` run at once, within the card's `gibibytes`.

    A job that runs out of memory beside others is tried again at the end, alone.
    """
    crowded_out = []
    for job, result in _side_by_side(list(jobs), start, most, gibibytes):
        if most > 1 and "error" in result and _OUT_OF_MEMORY.search(str(result)):
            crowded_out.append(job)
        yield job, result
    yield from _side_by_side(crowded_out, start, 1, gibibytes)


def _side_by_side(
    waiting: list[Job], start: Callable[[Job], Process], most: int, gibibytes: float
) -> Iterator[tuple[Job, Result]]:
    running: list[Process] = []

    def has_room_for(job: Job) -> bool:
        held = sum(process.job.gibibytes for process in running)
        return not running or (len(running) < most and held + job.gibibytes <= gibibytes)

    try:
        while waiting or running:
            while waiting and has_room_for(waiting[0]):
                running.append(start(waiting.pop(0)))
            for process in list(running):
                if (result := process.message()) is None:
                    continue
                if result == READY:
                    result = _give_turn(process, [own for own in running if own is not process])
                process.end()
                running.remove(process)
                whole = {"process_seconds": round(process.seconds(), 1), "output": process.output()}
                yield process.job, result | whole
    finally:
        for process in running:
            process.end()


def _give_turn(process: Process, others: Sequence[Process]) -> Result:
    began = time.monotonic()
    for other in others:
        other.signal(signal.SIGSTOP)
    time.sleep(0.2)  # for the card to finish what they had queued
    with contextlib.suppress(ConnectionError):
        process.connection.send(READY)
    while (result := process.message()) is None:
        pass
    for other in others:
        other.started += time.monotonic() - began
        other.signal(signal.SIGCONT)
    return result | {"turn_seconds": round(time.monotonic() - began, 1)}
