"""Finds configs, overrides their keys, and checks them into typed `Settings`."""

import dataclasses
import math
import numbers
import os
import re
import runpy
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ml_collections import ConfigDict

from cosda_jax.errors import CosdaError, did_you_mean
from cosda_jax.files import read_json
from cosda_jax.migrations import runs as migrate
from cosda_jax.settings import Settings

_TRUTH = {"true": True, "1": True, "yes": True, "false": False, "0": False, "no": False}
_CLASS_KEYS = ("data.classes", "data.val_classes")
_TYPE_WORDS = {bool: "true or false", int: "a whole number", float: "a number", str: "text"}


def _fields(group: Any, prefix: str = "") -> dict[str, dataclasses.Field]:
    found: dict[str, dataclasses.Field] = {}
    for field in dataclasses.fields(group):
        if dataclasses.is_dataclass(field.type):
            found |= _fields(field.type, f"{prefix}{field.name}.")
        else:
            found[prefix + field.name] = field
    return found


FIELDS = _fields(Settings)
# The settings that may change on resuming.
FREE = frozenset(key for key, field in FIELDS.items() if field.metadata["free"])


def default_config() -> ConfigDict:
    """Return every setting at its default. A misspelt key cannot be added."""
    return as_config(Settings())


def load_config(name: str | os.PathLike[str]) -> ConfigDict:
    """Load a bundled config by name, a Python file with `get_config()`, or a run's config.json."""
    bundled = bundled_configs()
    path = bundled.get(str(name), Path(name))
    if not path.is_file():
        raise CosdaError(
            f"No config {name}.{did_you_mean(str(name), bundled)} "
            f"Give a file, or one of: {', '.join(bundled)}."
        )
    if path.suffix == ".json":
        return from_stored(migrate.config(read_json(path)))
    try:
        config = runpy.run_path(str(path))["get_config"]()
        values = flatten(config)
    except Exception as error:
        raise CosdaError(
            f"{path} must be a Python file whose get_config() returns a config, but: "
            f"{type(error).__name__}: {error}"
        ) from error
    return as_config(_assemble(values), None if str(name) in bundled else _origin(config))


def from_stored(nested: Mapping[str, Any]) -> ConfigDict:
    """Makes a config of a run's settings, nested or by dotted key."""
    return as_config(_assemble(flatten(nested)))


def configs_digest() -> int:
    """Returns a number that changes whenever a bundled config or a default does."""
    texts = [path.read_bytes() for path in bundled_configs().values()]
    return zlib.crc32(b"".join([repr(Settings()).encode(), *texts]))


def bundled_configs() -> dict[str, Path]:
    """Returns the files of the configs that come with the package, by name."""
    package = Path(__file__).parent
    in_wheel = package / "configs"
    folder = in_wheel if in_wheel.is_dir() else package.parent / "configs"
    return {path.stem: path for path in sorted(folder.glob("*.py"))}


def as_config(settings: Settings, origin: Mapping[str, Any] | None = None) -> ConfigDict:
    """Makes a locked config, which remembers the values that it began with for `changed_keys`."""
    config = ConfigDict(dataclasses.asdict(settings), type_safe=False).lock()
    vars(config)["_origin"] = origin or flatten(config)
    return config


def with_overrides(config: ConfigDict, overrides: Mapping[str, Any]) -> ConfigDict:
    """Returns a copy with dotted keys replaced. Values may be text, as typed in a shell."""
    return as_config(_assemble(flatten(config) | dict(overrides)), _origin(config))


def changed_keys(config: ConfigDict) -> set[str]:
    """Returns what the user changed since taking a bundled config, a run's, or the defaults."""
    return {key for key, value in flatten(config).items() if value != _origin(config)[key]}


def _origin(config: Any) -> Mapping[str, Any]:
    return getattr(config, "_origin", {key: field.default for key, field in FIELDS.items()})


def resolve(config: ConfigDict | Mapping[str, Any]) -> Settings:
    """Checks every value and their combination, and returns them as `Settings`."""
    settings = _assemble(flatten(config))
    _check_together(settings)
    return settings


def flatten(nested: Any, prefix: str = "") -> dict[str, Any]:
    """Turns nested groups into one dictionary with dotted keys."""
    flat: dict[str, Any] = {}
    for key, value in nested.items():
        if isinstance(value, Mapping | ConfigDict):
            flat |= flatten(value, f"{prefix}{key}.")
        else:
            flat[prefix + key] = value
    return flat


def checked(key: str, value: Any) -> Any:
    """Return `value` in the type of the setting `key`, if it is in range."""
    if key not in FIELDS:
        same_ending = [known for known in FIELDS if known.endswith(f".{key}")]
        hint = f" Did you mean {' or '.join(same_ending)}?" if same_ending else ""
        raise CosdaError(
            f"There is no setting {key}.{hint or did_you_mean(key, FIELDS)} "
            "docs/settings.md lists them all."
        )
    kind, rule = type(FIELDS[key].default), FIELDS[key].metadata["rule"]
    if key in _CLASS_KEYS and isinstance(value, list | tuple):
        if not all(isinstance(name, str) for name in value):
            raise CosdaError(f"Setting {key} must be a file or a list of names, not {value!r}.")
        return tuple(value)
    try:
        typed = _as_bands(value) if key == "data.bands" else _convert(value, kind)
    except (ValueError, TypeError, KeyError, OverflowError):
        wanted = _TYPE_WORDS.get(kind, "whole numbers separated by commas")
        raise CosdaError(f"Setting {key} must be {wanted}, not {value!r}.") from None
    if not rule.holds(typed):
        raise CosdaError(f"Setting {key} must be {rule.wording}, not {value!r}.")
    return typed


def _as_bands(value: Any) -> tuple[int | str, ...]:
    parts = value.strip("()[] ").split(",") if isinstance(value, str) else value
    texts = [str(part).strip() for part in (parts if isinstance(parts, list | tuple) else [parts])]
    return tuple(int(text) if re.fullmatch(r"-?\d+", text) else text for text in texts if text)


def _convert(value: Any, kind: type) -> Any:
    if kind is str:
        return "" if value is None else os.fspath(value)
    if kind is bool:
        return _TRUTH[str(value).lower()]
    if kind is tuple:
        if isinstance(value, str):
            value = [part for part in re.split(r"[,x]", value.strip("()[] ")) if part.strip()]
        items = [value] if isinstance(value, numbers.Number) else value
        return tuple(_convert(item, int) for item in items)
    number = float(value)
    if isinstance(value, bool) or not math.isfinite(number) or kind(number) != number:
        raise ValueError(value)
    return kind(number)


def replaced(settings: Settings, values: Mapping[str, Any]) -> Settings:
    """Returns the settings with other values for some dotted keys. It does not check them."""
    for key, value in values.items():
        group, _, name = key.rpartition(".")
        if group:
            name, value = group, dataclasses.replace(getattr(settings, group), **{name: value})
        settings = dataclasses.replace(settings, **{name: value})
    return settings


def _assemble(flat: Mapping[str, Any]) -> Settings:
    return replaced(Settings(), {key: checked(key, value) for key, value in flat.items()})


def _check_together(settings: Settings) -> None:
    optimizer = settings.optimizer
    if optimizer.schedule == "poly" and 0 < optimizer.decay_steps < settings.steps:
        raise CosdaError(
            f"The rate reaches 0 at optimizer.decay_steps={optimizer.decay_steps}, before "
            f"steps={settings.steps}. Raise optimizer.decay_steps, or set it to 0 to follow steps. "
            "A run under way keeps its schedule: give it as --init to a new one."
        )
    scales = settings.data.source_scale, settings.data.target_scale, settings.augment.scale
    if (any(scales) or settings.data.auto_scale) and not settings.augment.crop_size:
        raise CosdaError(
            "The scales in data and augment need crops. Set "
            "augment.crop_size, as in --config.augment.crop_size=256,256."
        )
