"""Decides a run's settings from the command, the config, the keys given and a stored run."""

import logging
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ml_collections import ConfigDict

from cosda_jax.classes import CITYSCAPES
from cosda_jax.config import (
    FREE,
    changed_keys,
    configs_digest,
    flatten,
    load_config,
    resolve,
    with_overrides,
)
from cosda_jax.errors import CosdaError, one_of
from cosda_jax.migrations.runs import FORMER_BACKBONE
from cosda_jax.models.table import network_spec
from cosda_jax.recipes.table import RECIPES
from cosda_jax.run import idle_settings, paths, start
from cosda_jax.run.workdir import belongs_to
from cosda_jax.run_folder import RunFolder
from cosda_jax.settings import Settings

_USUAL_CONFIGS = {"train": "default", "adapt": "auto"}
_USUAL_RECIPES = {"train": "one_stage", "adapt": "two_stages"}

_log = logging.getLogger(__name__)


def choose_settings(
    command: str, folder: Path, config: ConfigDict | None, overrides: Mapping[str, Any]
) -> Settings:
    """Returns the settings that `train` or `adapt` runs with, and warns of idle ones."""
    run = RunFolder(folder)
    named = with_overrides(config or load_config(_USUAL_CONFIGS[command]), overrides)
    asked, given = flatten(named), {*overrides, *changed_keys(named)}
    asked["recipe"] = _recipe_name(command, asked["recipe"], "recipe" in given)
    has_data = bool(asked["data.source"] or asked["data.target"])
    # Before its first checkpoint a run may start afresh, as after a setting that did not work.
    resumes = (run.trained or not (config or has_data)) and os.path.exists(run.record_file)
    stored = paths.stored_settings(run) if resumes else {}
    kept = {key: value for key, value in stored.items() if key not in given}

    if stored and not config:
        if given - FREE and (stored["recipe"] == "one_stage") != (command == "train"):
            raise CosdaError(belongs_to(run, run.record().get("made_by", "")))
    elif stored:
        # A named config stands for the stored settings if no data comes with it, or if the bundled
        # configs have changed since the run began. Otherwise a difference is the user's.
        is_exact = run.record().get("configs") == configs_digest() or given.isdisjoint(paths.SETS)
        if (is_exact and has_data) or not _are_of_one_kind(stored, asked):
            kept = {key: kept[key] for key in start.FOLLOW_INIT if key in kept}
        elif old := [f"{k}={v}" for k, v in kept.items() if v != asked[k] and k not in paths.KEYS]:
            _log.info("The run keeps the values that it began with: %s.", ", ".join(old))

    settings = resolve(asked | kept)
    recipe = RECIPES[settings.recipe]
    if settings.data.labelled_target and not recipe.takes_labelled_target:
        raise CosdaError(
            "This config cannot use --labelled-target (data.labelled_target). Run "
            "`cosda adapt --config auto`, or leave it out."
        )
    if recipe.takes_any_backbone and not run.trained:
        settings = start.following_init(settings, given)
    idle_settings.warn(recipe.idle_settings(settings), given)
    return settings


def _recipe_name(command: str, name: str, is_given: bool) -> str:
    """A whole network is trained in one stage by `train`, and in two by `adapt`."""
    usual = _USUAL_RECIPES[command]
    one_of("recipe", name, RECIPES)
    if is_given and (command, name) == ("train", "two_stages"):
        raise CosdaError("`cosda train` runs one stage. For two_stages, run `cosda adapt`.")
    return usual if name in _USUAL_RECIPES.values() and not is_given else name


def _are_of_one_kind(stored: dict[str, Any], asked: dict[str, Any]) -> bool:
    """Tells whether two sets of settings have the same recipe and backbone."""
    before, now = (network_spec(resolve(x).model, CITYSCAPES, ()).backbone for x in (stored, asked))
    return stored["recipe"] == asked["recipe"] and before in (now, FORMER_BACKBONE)
