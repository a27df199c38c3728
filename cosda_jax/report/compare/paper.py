"""Finds the paper's figure for a run of one of its configs. Every figure here is quoted."""

import functools
from typing import Any, NamedTuple

from cosda_jax.config import bundled_configs, flatten, load_config
from cosda_jax.models.spec import STANDARD_RATES
from cosda_jax.report.compare.scored_run import ScoredRun

# The paper's mean for each of its configs, in the order of the figures below.
_CONFIGS = {
    "gta5_deeplab": "mIoU",
    "synthia_deeplab": "mIoU13",
    "gta5_fcn": "mIoU",
    "synthia_fcn": "mIoU16",
}
_NO_COSINE, _ADVERSARIAL = {"cosine.weight": 0}, {"adversarial.weight": 0.001}
_SHORT, _WEAKER = {"steps": 80_000}, {"adversarial.weight": 0.0001}
# The table, whether the row has pseudo-labels, its changes to the config, and its figures.
_ROWS: list[tuple[str, bool, dict[str, Any], tuple[float | None, ...]]] = [
    ("1", False, _SHORT, (46.6, 48.6, 41.8, 36.5)),
    ("1", False, _SHORT | _NO_COSINE | _ADVERSARIAL, (45.1, 48.5)),
    ("1", False, _SHORT | _NO_COSINE | _WEAKER, (None, None, 40.7, 36.2)),
    ("2", True, {}, (49.7, None, 44.3)),
    ("3", True, {}, (None, 53.2, None, 41.2)),
    ("4", True, {"cosine.use_dictionary": False}, (49.33, 52.64)),
    ("4", True, {"cosine.split_classes": False}, (48.93, 52.67)),
    ("4", True, _ADVERSARIAL, (48.71, 52.75)),
    ("4", True, _NO_COSINE, (48.65, 52.48, 43.52, 40.81)),
    ("4", True, _NO_COSINE | _ADVERSARIAL, (48.41, 52.56)),
    ("6", True, {"cosine.threshold": 0.5}, (48.92,)),
    ("6", True, {"cosine.threshold": 0.55}, (49.15,)),
    ("6", True, {"cosine.threshold": 0.65}, (49.06,)),
    ("6", True, {"cosine.threshold": 0.7}, (49.47,)),
    ("6", True, {"cosine.dict_size": 1000}, (49.07,)),
    ("6", True, {"cosine.dict_size": 1500}, (49.51,)),
    ("6", True, {"cosine.dict_size": 2000}, (49.26,)),
    ("6", True, {"cosine.dict_size": 3000}, (49.13,)),
]
# A row is a run's only if the same of these are switched on.
_SWITCHES = (
    "cosine.weight", "cosine.use_dictionary", "cosine.split_classes", "adversarial.weight",
    "teacher.mix_weight", "teacher.mask_weight",
)  # fmt: skip
_VALIDATION_IMAGES = 500
_PATHS = ("init", "data.source", "data.source_images", "data.target", "data.pseudo_labels")


class Quote(NamedTuple):
    """A figure of the paper, and how the run beside it departs from that experiment."""

    figure: float
    score: str  # which mean it is
    table: str
    config: str
    departures: list[str]  # keys of settings


def quote_for(result: ScoredRun) -> Quote | None:
    """Returns the figure of the row nearest to the run, if its nearest config is the paper's.

    A run does not record its config's name, so the settings have to tell.
    """
    own, configs = result.method, _bundled()
    if own["model.aspp_rates"] == STANDARD_RATES:  # which the configs leave unsaid
        own["model.aspp_rates"] = ()
    source = own["data.source"].partition(":")[0]
    name = min(configs, key=lambda n: (len(_departures(own, configs[n])), n not in _CONFIGS))
    if name not in _CONFIGS or not result.classes.is_cityscapes:
        return None
    # The kind of source counts for more than the few settings in which two configs differ.
    if (for_source := f"{source}_{name.partition('_')[2]}") in _CONFIGS:
        name = for_source
    others = [] if name.startswith(f"{source}_") else ["data.source"]
    others += [] if own["data.source_images"] else ["data.source_images"]
    others += [] if result.scores["images"] == _VALIDATION_IMAGES else ["data.val"]
    quotes = []
    for table, has_labels, changes, figures in _ROWS:
        row, figure = configs[name] | changes, dict(zip(_CONFIGS, figures, strict=False)).get(name)
        is_alike = all(bool(row[key]) == bool(own[key]) for key in _SWITCHES)
        if figure and is_alike and has_labels == bool(own["data.pseudo_labels"]):
            quotes.append(
                Quote(figure, _CONFIGS[name], table, name, _departures(own, row) + others)
            )
    return min(quotes, key=lambda quote: len(quote.departures), default=None)


def _departures(own: dict[str, Any], config: dict[str, Any]) -> list[str]:
    return [
        key for key, value in own.items() if config.get(key, value) != value and key not in _PATHS
    ]


@functools.cache
def _bundled() -> dict[str, dict[str, Any]]:
    return {name: flatten(load_config(name)) for name in bundled_configs()}
