"""Spells out the commands that follow a finished run, so that they can be pasted as they are."""

import os
import shlex
from pathlib import Path
from typing import NamedTuple

from cosda_jax.data.pictures.files import path_of
from cosda_jax.data.sets.dataset import Dataset


class NextSteps(NamedTuple):
    """The paths that the next commands need."""

    run: Path
    images: Path | None  # the target's folder, if it has one
    has_target: bool

    @classmethod
    def of(cls, run: Path, target: Dataset | None) -> "NextSteps":
        return cls(run.resolve(), image_folder(target) if target else None, bool(target))

    def commands(self, control: Path | None = None) -> dict[str, str]:
        """Returns each command under its purpose. Give the `control` if it is the better model."""
        model, name = (control.resolve(), "the control") if control else (self.run, "this model")
        images = self.images or "IMAGES"
        predict = ["predict", "--checkpoint", model, images, "--out", f"{self.run}-predictions"]
        steps = {f"Segment images with {name}": predict}
        if self.has_target:
            steps["Check the models by answering questions"] = ["review", "--workdir", self.run]
            small = ["distill", "--checkpoint", model, "--out", f"{self.run}-small"]
            # A control may be another run, which knows nothing of this target.
            small += ["--target", images] if control else []
            steps[f"Make a small, fast copy of {name}"] = small
        return {why: shlex.join(["cosda", *map(str, words)]) for why, words in steps.items()}


def image_folder(dataset: Dataset) -> Path | None:
    """Returns the folder that holds every image, if they are files."""
    paths = filter(None, (path_of(sample.image) for sample in dataset.samples))
    folders = {os.path.dirname(os.path.abspath(path)) for path in paths}
    return Path(os.path.commonpath(list(folders))) if folders else None
