"""Lets a stored auto run resume by its command, although the recipe's configs have improved."""

import logging
from collections.abc import Collection
from pathlib import Path

from ml_collections import ConfigDict

from cosda_jax.config import flatten, load_config, with_overrides
from cosda_jax.run.workdir import CONFIG_FILE
from cosda_jax.weights import store

# The value that a release had, and today's.
_CHANGES = {"steps": (1000, 1500), "first_stage_share": (0.4, 0.6), "dice_weight": (2.0, 1.0)}

_log = logging.getLogger(__name__)


def with_former_values(config: ConfigDict, folder: Path, given: Collection[str]) -> ConfigDict:
    """Puts back the released values that a run in `folder` began with, except for `given` keys."""
    now, stored = flatten(config), folder / CONFIG_FILE
    if not (now.get("auto.enabled") and store.step_folders(folder) and stored.exists()):
        return config
    before = flatten(load_config(stored))
    kept = {
        key: before[key]
        for key, change in _CHANGES.items()
        if key not in given and (before[key], now.get(key)) == change
    }
    if kept:
        _log.warning(
            "The run keeps the values that it began with: %s. For today's, choose another "
            "--workdir.",
            ", ".join(f"{key}={value}" for key, value in kept.items()),
        )
    return with_overrides(config, kept)
