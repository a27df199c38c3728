"""Reads the config.json of timm or transformers, and decides the style of a file of weights."""

import logging
import re
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cosda_jax.errors import CosdaError, some
from cosda_jax.files import read_json
from cosda_jax.models.backbones.base import Style
from cosda_jax.models.spec import NetworkSpec
from cosda_jax.models.table import BACKBONES
from cosda_jax.texts import glance
from cosda_jax.weights.recognize import Part, another_architecture

CONFIG_FILE, PREPROCESSOR_FILE = "config.json", "preprocessor_config.json"
# These change training or the classifier, or show in the tensors' shapes. Any other may change
# the arithmetic unseen.
_HARMLESS_TIMM_ARGUMENTS = re.compile(
    r"num_classes|global_pool|(\w+_)?drop_(\w+_)?rate|zero_init_last|weight_init|init_values"
    r"|in_chans|(dynamic_)?img_size|dynamic_img_pad|output_stride|features_only|out_indices"
    r"|pretrained\w*|scriptable|exportable|layers|depth|embed_dim|num_heads"
)

_log = logging.getLogger(__name__)


class ModelConfig(NamedTuple):
    library: str
    architecture: str
    options: dict[str, Any]
    normalization: tuple[Any, Any]  # the mean and the deviation, where it gives them

    def styles(self) -> dict[str, str]:
        """Map each backbone that this config may describe to the style of its weights."""
        return {
            key: style
            for key, backbone in BACKBONES.items()
            for pattern, style in backbone.architectures.items()
            if re.fullmatch(pattern, f"{self.library}/{self.architecture}")
        }

    def applied(self, spec: NetworkSpec, where: object) -> NetworkSpec:
        """Return `spec`, as measured from the tensors, with this config's sizes and input."""
        backbone = BACKBONES[spec.backbone]
        try:
            spec = backbone.configured(spec, self.architecture, self.options)
            usual = backbone.published_normalization
            theirs = tuple(map(_per_channel, self.normalization, usual))
            if min(theirs[1]) <= 0:
                raise ValueError(f"gives the input a deviation of {theirs[1]}")
        except (TypeError, ValueError) as error:
            raise another_architecture(where, f"its {CONFIG_FILE} {error}") from None
        return spec if np.allclose(theirs, usual) else replace(spec, normalization=theirs)


def read_model_config(
    folder: Path, where: object, prefixes: Iterable[str] = ()
) -> ModelConfig | None:
    """Read a folder's config.json, and refuse an architecture that we do not implement.

    The result is None if no config.json describes a backbone. `prefixes` are the name prefixes
    under which the weights seem to hold a backbone.
    """
    file = folder / CONFIG_FILE
    is_theirs = re.search(r'"(architectures?|model_type)"|\A\Z', glance(file))
    config = _parsed(read_json(file), folder) if file.is_file() and is_theirs else None
    if config is None:
        return None
    if not (styles := config.styles()):
        if config.library == "transformers" and set(prefixes) - {"", f"{config.architecture}."}:
            _log.warning(
                "The %s of %s says %s, and not what that is built on. Only its tensors tell.",
                *(CONFIG_FILE, where, config.architecture),
            )
            return None
        what = f"its {CONFIG_FILE} says {config.architecture}, of {config.library}"
        raise another_architecture(where, what)
    if not isinstance(config.options, dict):
        raise CosdaError(f"The model_args in {file} are damaged. Download it again.")
    fixed = BACKBONES[next(iter(styles))].fixed_options
    for key, value in config.options.items():
        if config.library == "timm" and not _HARMLESS_TIMM_ARGUMENTS.fullmatch(key):
            raise another_architecture(where, f"its {CONFIG_FILE} sets {key}={value}")
        if key in fixed and value != fixed[key]:
            what = f"its {CONFIG_FILE} sets {key}={value}, not {fixed[key]}"
            raise another_architecture(where, what)
    return config


def choose_style(
    asked: str | None, backbone: Part, config: ModelConfig | None, file: Path, where: str
) -> Style:
    """Returns the style that was asked for, or else the one on which all the file's signs agree."""
    family = BACKBONES[backbone.name]
    usual, *others = family.styles
    declared = _declared(backbone, config, file, where)
    if asked and others:
        if asked not in family.styles:
            raise CosdaError(f"The styles of {where} are {some(family.styles)}. Name one of them.")
        return Style(asked, "it was asked for")
    signs = [sign for sign in (declared, family.style_by_values(backbone.tensors)) if sign]
    if not signs:
        # Anyone can name a file, so its name never decides. It only raises a doubt.
        signs = [Style(usual, "its tensors show no other")]
        signs += [
            Style(own, "its file's name says so") for own in others if own in file.name.lower()
        ]
    if len({sign.name for sign in signs}) > 1:
        readings = ", or ".join(f"--style {name}, because {reason}" for name, reason in signs)
        raise CosdaError(
            f"The style of {where} is in doubt. Pass {readings}. When training, the flag is "
            "--config.model.style."
        )
    return signs[0]


def _declared(backbone: Part, config: ModelConfig | None, file: Path, where: str) -> Style | None:
    if config:
        reason = f"its {CONFIG_FILE} says {config.architecture}, of {config.library}"
        return Style(config.styles()[backbone.name], reason)
    names = [n.removeprefix(backbone.prefix) for own in backbone.origins.values() for n in own]
    try:
        return BACKBONES[backbone.name].style_by_names(file, backbone.prefix, names)
    except ValueError as error:
        raise another_architecture(where, error) from None


def _parsed(stored: dict[str, Any], folder: Path) -> ModelConfig | None:
    if "architecture" in stored and stored.keys() & {"pretrained_cfg", "num_features"}:
        inputs = stored.get("pretrained_cfg")
        inputs = inputs if isinstance(inputs, dict) else stored  # older ones are flat
        normalization = inputs.get("mean"), inputs.get("std")
        options = stored.get("model_args") or {}
        return ModelConfig("timm", str(stored["architecture"]), options, normalization)
    if not ("model_type" in stored and stored.keys() & {"architectures", "transformers_version"}):
        return None
    inputs = read_json(file) if (file := folder / PREPROCESSOR_FILE).is_file() else {}
    normalization = inputs.get("image_mean"), inputs.get("image_std")
    normalization = normalization if inputs.get("do_normalize", True) else (0, 1)
    # A detector or a depth network names the backbone that it is built on.
    if isinstance(inner := stored.get("backbone_config"), dict):
        stored = inner
    if isinstance(name := stored.get("backbone"), str) and stored.get("use_timm_backbone", True):
        options = stored.get("backbone_kwargs") or {}
        return ModelConfig("timm", name.removeprefix("timm/").split(".")[0], options, normalization)
    return ModelConfig("transformers", str(stored.get("model_type")), stored, normalization)


def _per_channel(given: Any, usual: tuple[float, ...]) -> tuple[float, ...]:
    """Reads a mean or a deviation, which may be one number for all three channels."""
    values = [given] if isinstance(given, int | float) else given or usual
    if len(values) not in (1, 3) or not all(
        type(x) in (int, float) and -1 <= x <= 1 for x in values
    ):
        raise ValueError(f"normalises the input by {given}, which are not shares of 255")
    return tuple(map(float, np.broadcast_to(values, 3)))
