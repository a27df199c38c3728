"""Writes a run's metrics.jsonl and TensorBoard events, and shows its progress."""

import json
import logging
import math
import time
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from tensorboard.compat.proto import event_pb2, summary_pb2
from tensorboard.summary.writer.record_writer import RecordWriter
from tqdm import tqdm

from cosda_jax import devices, files
from cosda_jax.run_folder import RunFolder

_log = logging.getLogger(__name__)

Row = dict[str, Any]


class RunLog:
    """Keeps one row for each logged step. Every process has the rows; only the lead writes them."""

    def __init__(self, workdir: Path, resumed_step: int) -> None:
        self._path, folder = RunFolder(workdir).metrics_file, RunFolder(workdir).tensorboard
        self._events = folder / f"events.out.tfevents.{time.time_ns()}.cosda"
        self.rows: list[Row] = []
        if devices.is_lead():
            folder.mkdir(exist_ok=True)
            for outdated in folder.glob("events.out.tfevents.*.cosda"):
                outdated.unlink()
            self._append_events([event_pb2.Event(file_version="brain.Event:2")])
        # Rows after the checkpoint are about to be computed again.
        self.extend([row for row in read_rows(self._path) if row["step"] <= resumed_step])

    def add(self, step: int, values: dict[str, float]) -> None:
        """Appends a step's values, or adds them to that step's row if it has one."""
        # JSON has no NaN.
        finite = {name: value if math.isfinite(value) else None for name, value in values.items()}
        row = {"step": step, "time": round(time.time(), 3), **finite}
        amends = bool(self.rows) and self.rows[-1]["step"] == step
        self.rows.append(self.rows.pop() | row if amends else row)
        if devices.is_lead():
            if amends:
                self._rewrite()
            else:
                with self._path.open("a", encoding="utf-8") as file:
                    file.write(json.dumps(row) + "\n")
            self._append_events([_event(row)])

    def extend(self, rows: Sequence[Row]) -> None:
        """Appends rows that were logged before, by this run or another, with their times."""
        self.rows += rows
        if devices.is_lead():
            self._rewrite()
            self._append_events(map(_event, rows))

    def best(self) -> Row:
        """Returns the row with the highest mIoU, or an empty one."""
        return max((row for row in self.rows if "miou" in row), key=lambda r: r["miou"], default={})

    def _append_events(self, events: Iterable[Any]) -> None:
        """TensorBoard's own writer has a thread, in which a full disk is no ordinary error."""
        with self._events.open("ab") as file:
            for event in events:
                RecordWriter(file).write(event.SerializeToString())

    def _rewrite(self) -> None:
        files.write_text(self._path, "".join(json.dumps(row) + "\n" for row in self.rows))


def read_rows(path: Path) -> list[Row]:
    """Reads metrics.jsonl, without a last line that a kill cut short."""
    lines = path.read_bytes().split(b"\n")[:-1] if path.exists() else []
    rows = []
    for line in lines:
        try:
            rows.append(json.loads(line))
        except ValueError:
            _log.warning("Dropping a damaged line of %s.", path)
    return rows


def _event(row: Row) -> Any:
    scalars = [
        summary_pb2.Summary.Value(tag=name, simple_value=value)
        for name, value in row.items()
        if name not in ("step", "time") and value is not None
    ]
    summary = summary_pb2.Summary(value=scalars)
    return event_pb2.Event(wall_time=row["time"], step=row["step"], summary=summary)


class Progress:
    """Shows a bar on a terminal, and plain lines elsewhere."""

    def __init__(self, start: int, steps: int, is_shown: bool = True) -> None:
        self._is_shown, hidden = is_shown, None if is_shown and devices.is_lead() else True
        self._bar = tqdm(
            initial=start, total=steps, unit="step", dynamic_ncols=True, disable=hidden
        )
        self._steps, self._last = steps, (start, time.monotonic())
        self.expect_compilation(start)

    def advance(self, step: int) -> None:
        self._bar.update()
        if step == self._compiling_step:  # its time says nothing about the others
            self._last = step, time.monotonic()

    def expect_compilation(self, after_step: int) -> None:
        """Leaves the next step out of the estimate of the time left."""
        self._compiling_step = after_step + 1

    def show(self, step: int, metrics: dict[str, float]) -> None:
        """Shows the latest losses."""
        if not self._is_shown:
            return
        text = ", ".join(
            f"{name.removesuffix('_loss')} {value:.3g}"
            for name, value in metrics.items()
            if name.endswith(("_loss", "_share", "_fill"))
        )
        self._bar.set_postfix_str(text)
        (last_step, last_time), self._last = self._last, (step, time.monotonic())
        if self._bar.disable and step == last_step:
            _log.info("Step %d/%d: %s", step, self._steps, text)
        elif self._bar.disable:
            pace = (self._last[1] - last_time) / (step - last_step)
            left = tqdm.format_interval(pace * (self._steps - step))
            _log.info("Step %d/%d, %.2f s a step, %s left: %s", step, self._steps, pace, left, text)

    def close(self) -> None:
        self._bar.close()
