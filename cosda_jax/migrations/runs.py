"""Migrates the config.json and run.json of work directories."""

from typing import Any

from cosda_jax.migrations.checkpoints import FIRST_BANDS, HIGH_BYTE, TAGGED_OR_FIRST

FORMER_BACKBONE = "lite0"  # of `default`, and of no config now
_POOL_SCALES = ("pool4_scale", "pool3_scale")


def config(stored: dict[str, Any]) -> dict[str, Any]:
    """Migrates the nested settings of a config.json."""
    settings = {key: value for key, value in stored.items() if key != "expects_init"}
    if isinstance(auto := stored.get("auto"), dict) and "enabled" in auto:
        settings["auto"] = {key: value for key, value in auto.items() if key != "enabled"}
        if stored.get("recipe", "") in ("", "auto", "auto_gpu"):
            settings["recipe"] = "auto" if auto["enabled"] else "one_stage"
    model = stored.get("model", {})
    is_fcn = model.get("network") == "fcn8s" or model.get("backbone") == "vgg16"
    if "expects_init" in stored and not is_fcn:  # it has former defaults that it never read
        settings["model"] = {key: value for key, value in model.items() if key not in _POOL_SCALES}
    if stored.get("init") == "imagenet":  # the Lite0 that was once installed with the package
        settings["init"] = "timm/tf_efficientnet_lite0.in1k"
    return settings


def config_of_stages(first: dict[str, Any], second: dict[str, Any]) -> dict[str, Any]:
    """Rebuilds the settings of a two-stage run that stored only those of each stage."""
    steps = second.get("steps") or round(first["steps"] / first.get("first_stage_share", 1))
    return first | {"recipe": "two_stages", "steps": steps}


def record(stored: dict[str, Any]) -> dict[str, Any]:
    """Migrates a run.json."""
    run = dict(stored)
    if run.get("made_by") == "cosda adapt --config auto_gpu":
        run["made_by"] = "cosda adapt --config auto"
    if data := run.get("data"):
        if "order" in data and data.get("bands") == []:  # only runs of format 3 have both
            data = data | {"bands": TAGGED_OR_FIRST}
        data = {"pixel sizes": [[], []]} | data
        run["data"] = {"contrasts": [HIGH_BYTE, HIGH_BYTE], "bands": FIRST_BANDS} | data
    return run
