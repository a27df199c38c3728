"""Decides a run's settings from the command, the config, the keys given and a stored run."""

import logging
import os
from collections.abc import Collection, Mapping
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
from cosda_jax.errors import CosdaError, did_you_mean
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
    asked = with_overrides(config or load_config(_USUAL_CONFIGS[command]), overrides)
    given = {*overrides, *changed_keys(asked)}
    asked.recipe = _recipe_name(command, asked.recipe, "recipe" in given)
    has_data = bool(asked.data.source or asked.data.target)
    # Before its first checkpoint a run may start afresh, as after a setting that did not work.
    resumes = (run.trained or not (config or has_data)) and os.path.exists(run.record_file)
    stored = paths.stored_settings(run) if resumes else {}

    if stored and not config:
        if given - FREE and (stored["recipe"] == "one_stage") != (command == "train"):
            raise CosdaError(belongs_to(run, run.record().get("made_by", "")))
        asked = _with_stored(asked, stored, given)
    elif stored and _is_config_of(run, stored, asked, given):
        began = flatten(_with_stored(asked, stored, given))
        _name_kept_values({k: v for k, v in began.items() if v != flatten(asked)[k]})
        asked = with_overrides(asked, began)
    elif stored:
        asked = _with_stored(asked, {key: stored[key] for key in start.FOLLOW_INIT}, given)

    settings = resolve(asked)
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
    if name not in RECIPES:
        raise CosdaError(
            f"Setting recipe must be one of {', '.join(RECIPES)}, not {name!r}."
            f"{did_you_mean(name, RECIPES)}"
        )
    if is_given and (command, name) == ("train", "two_stages"):
        raise CosdaError("`cosda train` runs one stage. For two_stages, run `cosda adapt`.")
    return usual if name in _USUAL_RECIPES.values() and not is_given else name


def _with_stored(asked: ConfigDict, stored: dict[str, Any], given: Collection[str]) -> ConfigDict:
    return with_overrides(asked, {key: value for key, value in stored.items() if key not in given})


def _is_config_of(
    run: RunFolder, stored: dict[str, Any], asked: ConfigDict, given: set[str]
) -> bool:
    """Tells whether a named config stands for the stored settings, although it may differ.

    It does if it comes without data, or if the bundled configs have changed since the run began.
    Otherwise, or if it is a config.json with its own data, a difference is the user's.
    """
    is_exact = run.record().get("configs") == configs_digest() or given.isdisjoint(paths.SETS)
    if asked.recipe != stored["recipe"] or (is_exact and (asked.data.source or asked.data.target)):
        return False
    now, before = (
        network_spec(resolve(own).model, CITYSCAPES, ()).backbone
        for own in (asked, with_overrides(asked, stored))
    )
    return before in (now, FORMER_BACKBONE)


def _name_kept_values(kept: dict[str, Any]) -> None:
    if named := [f"{key}={value}" for key, value in kept.items() if key not in paths.KEYS]:
        _log.info("The run keeps the values that it began with: %s.", ", ".join(named))
