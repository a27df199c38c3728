"""`cosda train` and `cosda adapt` as Python functions."""

import os
from pathlib import Path
from typing import Any, TypeAlias

from ml_collections import ConfigDict

from cosda_jax import devices
from cosda_jax.config import FIELDS, load_config
from cosda_jax.recipes.choice import choose_settings
from cosda_jax.recipes.table import run_recipe

Config: TypeAlias = ConfigDict | str | os.PathLike[str] | None


def train(config: Config, workdir: str | os.PathLike[str], **settings: Any) -> dict | None:
    """Trains in `workdir`, or resumes the run that is there.

    `config` is a config, or its name or file. None stands for the stored run's, or else `default`.
    `settings` change its keys. Those of `data` need no prefix, as in `source="day"` and
    `classes=["background", "crack"]`; write other groups' as `**{"cosine.weight": 0}`.

    Returns the last checkpoint's scores on `val`, as `cosda evaluate` writes them, or None without
    such a set.
    """
    return _run("train", config, Path(workdir), settings)


def adapt(config: Config, workdir: str | os.PathLike[str], **settings: Any) -> dict | None:
    """Like `train`, but a whole network gets the paper's two stages. None stands for `auto`."""
    return _run("adapt", config, Path(workdir), settings)


def _run(command: str, config: Config, folder: Path, given: dict[str, Any]) -> dict | None:
    devices.enable_compilation_cache()
    loaded = load_config(config) if isinstance(config, str | os.PathLike) else config
    overrides = {f"data.{k}" if f"data.{k}" in FIELDS else k: value for k, value in given.items()}
    result = run_recipe(choose_settings(command, folder, loaded, overrides), folder)
    return result and result.as_json()
