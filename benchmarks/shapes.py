"""A config's step without data: its settings, its network, and the shapes of its arguments."""

import argparse
import dataclasses
import logging
from typing import Any

import jax
import numpy as np

from cosda_jax.classes import CITYSCAPES
from cosda_jax.config import load_config, resolve, with_overrides
from cosda_jax.data.feeding.batches import Batch
from cosda_jax.models import networks
from cosda_jax.models.spec import NetworkSpec
from cosda_jax.run.sizes import choose_views, tile_views
from cosda_jax.run.start import network_spec
from cosda_jax.settings import Settings
from cosda_jax.step.algorithm import uses_target

_GTA5, _CITYSCAPES = (1914, 1052), (2048, 1024)


def add_config_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--config", default="gta5_deeplab", metavar="NAME")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")


def settings_of(config: str, overrides: list[str]) -> Settings:
    values = dict(override.partition("=")[::2] for override in overrides)
    return resolve(with_overrides(load_config(config), values))


def spec_and_batch(settings: Settings) -> tuple[NetworkSpec, Batch]:
    """For GTA5 to Cityscapes. The batch holds shapes alone."""
    logger = logging.getLogger("cosda_jax.run.sizes")
    logger.disabled = True  # its remarks are about real data
    views = (tile_views if settings.recipe == "auto" else choose_views)(
        settings, _GTA5, _CITYSCAPES
    )
    logger.disabled = False
    source, target = (
        (settings.batch_size, *(settings.augment.crop_size or view.size)[::-1]) for view in views
    )
    batch = Batch(
        pixels(*source, 3),
        pixels(*source),
        pixels(*target, 3) if uses_target(settings) else None,
        pixels(*target) if settings.data.pseudo_labels else None,
        pixels(*target, dtype=bool) if settings.teacher.enabled else None,
    )
    spec = network_spec(settings, CITYSCAPES, views[1].size)
    return dataclasses.replace(spec, scale=views[1].scale), batch


def auto_crops(settings: Settings, spec: NetworkSpec) -> tuple[jax.ShapeDtypeStruct, ...]:
    """Returns the shapes of a batch of `Crop`s."""
    batch, patch = (settings.batch_size, 2), networks.Network(spec).backbone.patch
    width, height = settings.augment.crop_size
    return (
        pixels(*batch, height // patch, width // patch, 2 * spec.width, dtype=np.float16),
        pixels(*batch, height, width, 3, dtype=np.float32),
        pixels(*batch, height, width),
        pixels(*batch, height // patch, width // patch, dtype=bool),
    )


def pixels(*shape: int, dtype: Any = np.uint8) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(shape, dtype)


def peak_bytes(compiled: Any) -> int:
    memory = compiled.memory_analysis()
    held = memory.argument_size_in_bytes + memory.output_size_in_bytes + memory.temp_size_in_bytes
    return held - memory.alias_size_in_bytes
