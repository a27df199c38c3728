"""Decides the style of a file of weights from what it declares and holds, or asks for it."""

from pathlib import Path

from cosda_jax.errors import CosdaError, some
from cosda_jax.models.backbones.base import Style
from cosda_jax.models.table import BACKBONES
from cosda_jax.weights.model_configs import CONFIG_FILE, ModelConfig
from cosda_jax.weights.recognize import Part, another_architecture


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
