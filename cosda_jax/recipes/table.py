"""The table of recipes, by the names that configs give them."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from cosda_jax import devices
from cosda_jax.pace import FULL, Pace
from cosda_jax.recipes.auto import recipe as auto
from cosda_jax.recipes.auto import support
from cosda_jax.recipes.distill import recipe as distill
from cosda_jax.recipes.one_stage import memory_advice, train_run
from cosda_jax.recipes.two_stages import adapt_run
from cosda_jax.run.idle_settings import Idle, of_one_stage, of_whole_network
from cosda_jax.settings import Settings


class Recipe(NamedTuple):
    """A way to train. `run` returns None, or a result that has `as_json` and can be printed."""

    run: Callable[[Settings, Path, Pace], Any]
    idle_settings: Callable[[Settings], Idle] = of_whole_network
    memory_advice: Callable[[Settings], str] = memory_advice
    takes_labelled_target: bool = False
    takes_any_backbone: bool = True


RECIPES = {
    "one_stage": Recipe(train_run, of_one_stage),
    "two_stages": Recipe(adapt_run),
    "auto": Recipe(
        auto.auto_run,
        support.idle_settings,
        support.memory_advice,
        takes_labelled_target=True,
        takes_any_backbone=False,
    ),
    "distill": Recipe(distill.distill_run, distill.idle_settings),
}


def run_recipe(settings: Settings, folder: Path, pace: Pace = FULL) -> Any:
    """Runs the recipe that the settings name in `folder`, or resumes it there."""
    recipe = RECIPES[settings.recipe]
    with devices.advice_if_out_of_memory(recipe.memory_advice(settings)):
        return recipe.run(settings, folder, pace)
