"""The table of recipes, and the one function that chooses and runs one."""

import os
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any, NamedTuple

from ml_collections import ConfigDict

from cosda_jax import devices
from cosda_jax.config import changed_keys, flatten, load_config, resolve, with_overrides
from cosda_jax.errors import CosdaError
from cosda_jax.recipes.auto import recipe as auto
from cosda_jax.recipes.auto import support
from cosda_jax.recipes.auto.former_values import with_former_values
from cosda_jax.recipes.one_stage import train_run
from cosda_jax.recipes.two_stages import adapt_run
from cosda_jax.run.idle_settings import Idle, of_one_stage, of_whole_network, warn
from cosda_jax.run.memory_advice import memory_advice
from cosda_jax.run.workdir import CONFIG_FILE
from cosda_jax.settings import Settings
from cosda_jax.weights import store


class Recipe(NamedTuple):
    """A way to train. `run` returns None, or a result that has `as_json` and can be printed."""

    run: Callable[[Settings, Path], Any]
    idle_settings: Callable[[Settings], Idle] = of_whole_network
    memory_advice: Callable[[Settings], str] = memory_advice
    takes_labelled_target: bool = False


_AUTO = Recipe(auto.auto_run, support.idle_settings, support.memory_advice, True)
RECIPES = {
    "one_stage": Recipe(train_run, of_one_stage),
    "two_stages": Recipe(adapt_run),
    "auto": _AUTO,
    "auto_gpu": _AUTO,  # so that its runs and errors name the config to resume with
}


def train(config: ConfigDict, workdir: str | os.PathLike[str]) -> dict | None:
    """Trains in `workdir`, or resumes the run that is there.

    Returns the last checkpoint's scores on `config.data.val`, as `cosda evaluate` writes them,
    or None without such a set.
    """
    result = run_recipe(config, Path(workdir), "train")
    return result and result.as_json()


def adapt(config: ConfigDict, workdir: str | os.PathLike[str]) -> dict | None:
    """Runs every stage in `workdir`, or goes on with the one reached. Returns what `train` does."""
    result = run_recipe(config, Path(workdir), "adapt")
    return result and result.as_json()


def run_recipe(config: ConfigDict, folder: Path, command: str, given: Collection[str] = ()) -> Any:
    """Runs the config's recipe. `given` are keys that the user set, even to their old values."""
    settings = resolve(_with_stored_factors(with_former_values(config, folder, given), folder))
    recipe = recipe_of(settings, command)
    warn(recipe.idle_settings(settings), {*given, *changed_keys(config)})
    with devices.advice_if_out_of_memory(recipe.memory_advice(settings)):
        return recipe.run(settings, folder)


def _with_stored_factors(config: ConfigDict, folder: Path) -> ConfigDict:
    """Gives a run under way the pool factors that it began with, unless others are set."""
    for begun in filter(store.step_folders, (folder, folder / store.STAGE_FOLDERS[0])):
        before, now = flatten(load_config(begun / CONFIG_FILE)), flatten(config)
        keys = "model.pool4_scale", "model.pool3_scale"
        config = with_overrides(config, {key: now.get(key) or before[key] for key in keys})
    return config


def recipe_of(settings: Settings, command: str) -> Recipe:
    """Looks up the recipe that the settings name, or else the usual one of `train` or `adapt`."""
    usual = "one_stage" if command == "train" else "two_stages"
    name = settings.recipe or "auto"
    if name.startswith("auto") and not settings.auto.enabled:
        name = usual
    if name not in RECIPES:
        raise CosdaError(f"Setting recipe must be one of {', '.join(RECIPES)}, not {name!r}.")
    if command == "train" and name != usual:
        raise CosdaError(
            f"The {name} recipe has several stages. Run `cosda adapt --config {name}`."
        )
    if settings.data.labelled_target and not RECIPES[name].takes_labelled_target:
        raise CosdaError(
            "This config cannot use --labelled-target (data.labelled_target). Run "
            "`cosda adapt --config auto`, or leave it out."
        )
    return RECIPES[name]
