"""Starts or resumes the two decoders of an auto run, from new weights or from a finished run."""

import logging
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from cosda_jax import devices
from cosda_jax.encoded.cache import CACHE_FOLDER, Cache
from cosda_jax.encoded.encoder import Encoder, encoding_dtype
from cosda_jax.encoded.pools import Encoded
from cosda_jax.errors import CosdaError
from cosda_jax.method.widths import class_widths
from cosda_jax.models import networks
from cosda_jax.models.spec import NetworkSpec
from cosda_jax.recipes.auto.decoder_trainer import DecoderTrainer, new_decoder
from cosda_jax.recipes.auto.encoder_bands import with_encoder_bands
from cosda_jax.recipes.auto.support import DECODERS
from cosda_jax.recipes.auto.training_pools import TrainingPools
from cosda_jax.run.inputs import Inputs
from cosda_jax.run.start import kept_network, starting_backbone
from cosda_jax.run_folder import RunFolder
from cosda_jax.settings import Settings
from cosda_jax.weights import store

_THIN = 6.0  # the width in pixels below which the thin decoder pays

_log = logging.getLogger(__name__)


class Parts(NamedTuple):
    """What the stages of a run work on."""

    encoder: Encoder
    pools: TrainingPools
    control: DecoderTrainer
    adapted: DecoderTrainer


def earlier_network(settings: Settings, folder: Path) -> NetworkSpec | None:
    """Describes the network that a run without a source goes on from. Other runs get None."""
    if settings.data.source:
        return None
    path = folder if store.step_folders(folder) else Path(settings.init)
    earlier = store.read_network(path) if store.holds_network(path) else None
    if not (earlier and earlier.trained_head and earlier.spec.head in DECODERS):
        raise CosdaError(
            "Training needs source images. Pass --source FOLDER (data.source), or a finished auto "
            "run as --init."
        )
    return earlier.spec


def prepare(settings: Settings, inputs: Inputs, folder: Path) -> Parts:
    """Starts or resumes the control and the adapted decoder, with the pools that they share."""
    mesh = devices.training_mesh(settings.batch_size)
    folders = RunFolder(folder).control.path, folder
    saved = {own: store.read_newest(own) for own in folders if store.step_folders(own)}
    if resumed := saved.get(folder):  # it holds the encoder, so nothing is downloaded
        _log.info("Resuming %s from step %d.", folder, resumed.step)
        spec, init = resumed.spec, resumed
    else:  # A control without its run may have had other settings, so it starts again too.
        (spec, init), saved = starting_backbone(settings, inputs.new_spec(settings), folder), {}
        kept = _kept_decoder(settings, inputs, spec, init)
        if kept:
            spec = replace(spec, head=init.spec.head, encoder_bands=init.spec.encoder_bands)
        else:
            spec = with_encoder_bands(spec, inputs, settings.data.workers)
    arrays = networks.backbone_part(init.network_arrays)
    # Both decoders keep checkpoints that hold the encoder, and one more may be on its way.
    spare = (2 * settings.keep_checkpoints + 2) * sum(own.nbytes for own in arrays.values())
    encoder = Encoder(spec, arrays, encoding_dtype(settings), Cache(folder / CACHE_FOLDER, spare))
    pools = TrainingPools(settings, inputs, encoder)
    decoder = resumed.group("start/") if resumed else kept
    if not decoder and len(saved) < len(folders):  # a control starts as its run did
        assert pools.source
        tiles = pools.source.of_round(0)
        encoder.spec = spec if resumed else _suited_to_labels(spec, tiles)
        decoder = new_decoder(encoder.spec, settings.seed, tiles)
    start = store.Checkpoint.of_network(encoder.spec, decoder, trained_head=False)
    control, adapted = (
        DecoderTrainer(settings, encoder, mesh, own, saved.get(own, start)) for own in folders
    )
    control.initial_weights = adapted.initial_weights = decoder
    return Parts(encoder, pools, control, adapted)


def _kept_decoder(
    settings: Settings, inputs: Inputs, spec: NetworkSpec, init: store.Checkpoint
) -> networks.Arrays:
    """Returns the decoder of `init` if its classes and bands match, and otherwise nothing."""
    is_other = init.spec.classes.likeness(spec.classes) in ("renamed", "unlike")
    if is_other and not inputs.has_source:
        raise CosdaError(
            f"{settings.init} has other classes than {settings.data.classes}. Leave out --classes, "
            "or pass --source to learn them."
        )
    if arrays := kept_network(settings, init, spec, DECODERS):
        _log.info("Going on from the decoder of %s.", settings.init)
        return networks.head_part(arrays)
    if not inputs.has_source:
        raise CosdaError("A new head needs source images. Pass --source, or unset model.new_head.")
    return {}


def _suited_to_labels(spec: NetworkSpec, tiles: list[Encoded]) -> NetworkSpec:
    """Takes the thin decoder if the source's structures are thin."""
    widths = class_widths((tile.label for tile in tiles), len(spec.classes))
    foreground = [w for c, w in enumerate(widths) if c != spec.classes.background and w > 0]
    if foreground and (width := np.median(foreground)) < _THIN:
        _log.info("The labelled structures are %.1f pixels wide: taking the thin decoder.", width)
        return replace(spec, head="thin")
    return spec
