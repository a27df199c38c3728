"""Spells out the commands that follow a finished run, so that they can be pasted as they are."""

import os
import shlex
from pathlib import Path

from cosda_jax.data.pictures.files import path_of
from cosda_jax.data.sets.dataset import Dataset


def next_commands(run: Path, target: Dataset | None, control: Path | None = None) -> dict[str, str]:
    """Returns each command under its purpose. Give the `control` if it is the better model."""
    run, images = run.resolve(), (target and image_folder(target)) or "IMAGES"
    model, name = (control.resolve(), "the control") if control else (run, "this model")
    predict = ["predict", "--checkpoint", model, images, "--out", f"{run}-predictions"]
    steps = {f"Segment images with {name}": predict}
    if target:
        steps["Check the models by answering questions"] = ["review", "--workdir", run]
        small = ["distill", "--checkpoint", model, "--out", f"{run}-small"]
        # A control may be another run, which knows nothing of this target.
        small += ["--target", images] if control else []
        steps[f"Make a small, fast copy of {name}"] = small
    return {why: shlex.join(["cosda", *map(str, words)]) for why, words in steps.items()}


def image_folder(dataset: Dataset) -> Path | None:
    """Returns the folder that holds every image, if they are files."""
    paths = filter(None, (path_of(sample.image) for sample in dataset.samples))
    folders = {os.path.dirname(os.path.abspath(path)) for path in paths}
    return Path(os.path.commonpath(list(folders))) if folders else None
