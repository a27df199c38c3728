"""Knows where everything lies in a run's work directory."""

import os
from pathlib import Path
from typing import Any

from cosda_jax import files
from cosda_jax.errors import CosdaError, cannot_read
from cosda_jax.migrations import runs as migrate


class RunFolder:
    """A work directory. Each stage of a two-stage run, and the control of `auto`, is one too."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.config_file = path / "config.json"
        self.record_file = path / "run.json"
        self.metrics_file = path / "metrics.jsonl"
        self.scores_file = path / "evaluation.json"
        self.stage_scores_file = path / "stages.json"
        self.report_file = path / "report.html"
        self.checkpoints = path / "checkpoints"
        self.tensorboard = path / "tensorboard"
        self.pseudo_labels = path / "pseudo_labels"
        self.initial_weights = path / "initial_weights"

    @property
    def stages(self) -> tuple["RunFolder", "RunFolder"]:
        return RunFolder(self.path / "stage1"), RunFolder(self.path / "stage2")

    @property
    def control(self) -> "RunFolder":
        return RunFolder(self.path / "control")

    @property
    def parent(self) -> "RunFolder":
        return RunFolder(self.path.resolve().parent)

    @property
    def stage_number(self) -> int:
        """1 or 2 if this is a stage of a two-stage run, and otherwise 0."""
        names = [stage.path.name for stage in self.stages]
        return names.index(name) + 1 if (name := self.path.resolve().name) in names else 0

    @property
    def trained(self) -> "RunFolder | None":
        """The folder with the run's newest checkpoint: this one or a stage, if there is any."""
        return next((own for own in (self, *self.stages[::-1]) if step_folders(own.path)), None)

    def config(self) -> dict[str, Any]:
        """Reads the nested settings of the whole run. They are empty if it has stored none."""
        if os.path.exists(self.config_file) or step_folders(self.path):
            return migrate.config(files.read_json(self.config_file))
        first, second = self.stages
        if os.path.exists(first.config_file):
            return migrate.config_of_stages(first.config(), second.config())
        return {}

    def record(self) -> dict[str, Any]:
        """Reads run.json, which says what made the run, with which versions and on which data."""
        is_there = os.path.exists(self.record_file)
        return migrate.record(files.read_json(self.record_file)) if is_there else {}

    def add_to_record(self, values: dict[str, Any]) -> None:
        files.write_json(self.record_file, self.record() | values)


def step_folder(workdir: Path, step: int) -> Path:
    """Returns the folder of a step's checkpoint."""
    return RunFolder(workdir).checkpoints / f"{step:08d}"


def step_folders(workdir: Path) -> list[Path]:
    """Lists a work directory's checkpoint folders, oldest first."""
    checkpoints = RunFolder(workdir).checkpoints
    try:
        found = [path for path in checkpoints.iterdir() if path.name.isdecimal()]
    except (FileNotFoundError, NotADirectoryError):
        return []
    except OSError as error:  # it must not pass for a run that has yet to start
        where = checkpoints if os.path.exists(checkpoints) else workdir
        raise CosdaError(cannot_read(where, error, "Check the path and its disk.")) from error
    return sorted(found, key=lambda path: int(path.name))
