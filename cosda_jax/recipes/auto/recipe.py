"""The auto recipe's stages, in order. docs/auto.md describes them for users.

1. Encode a sample of each set once, with a frozen encoder.
2. Choose a look, which restyles the source toward the target.
3. Train a decoder on the source's labels, with half of the crops in that look.
4. In each of a few rounds, pseudo-label the target and train on those labels too.
5. Beside every stage, train a control on the plain source for the same steps.
6. Compare the two, and write the report.
"""

import contextlib
import itertools
import logging
from pathlib import Path

from cosda_jax import devices
from cosda_jax.encoded.encoder import Encoder
from cosda_jax.encoded.pools import token_statistics
from cosda_jax.encoded.pseudo_labels import with_pseudo_labels
from cosda_jax.errors import CosdaError
from cosda_jax.models import networks
from cosda_jax.models.heads.light import TOKEN_STATISTICS
from cosda_jax.recipes.auto.decoder_trainer import DecoderTrainer, Stage
from cosda_jax.recipes.auto.outcome import Outcome, compare_with_control
from cosda_jax.recipes.auto.support import supported
from cosda_jax.recipes.auto.training_pools import TrainingPools
from cosda_jax.run import disk, workdir
from cosda_jax.run.inputs import Inputs, open_inputs
from cosda_jax.run.sizes import tile_views
from cosda_jax.run.start import starting_backbone
from cosda_jax.settings import Settings
from cosda_jax.weights import store

_log = logging.getLogger(__name__)


def auto_run(settings: Settings, folder: Path) -> Outcome:
    """Runs every stage in `folder`, or goes on with the one reached, and compares the results."""
    settings = supported(settings)
    stages, inputs = stages_of(settings), open_inputs(settings, folder, tile_views)
    fingerprint = inputs.fingerprint() | {"last steps of the stages": [s.end for s in stages]}
    with workdir.claimed(folder, "cosda adapt --config auto", workdir.AUTO_OUTPUTS):
        workdir.check_resumable(folder, settings, fingerprint)
        encoder, pools, control, adapted = prepare(settings, inputs, folder)
        with contextlib.closing(control.log), contextlib.closing(adapted.log):
            workdir.record(folder, settings, fingerprint)
            disk.warn_if_short(settings, folder, (adapted.state, encoder.arrays), 2, len(stages))
            for stage in stages:
                if adapted.step < stage.end:
                    (train_round if stage.round else train_on_labels)(pools, adapted, stage)
                if control.step < stage.end:
                    train_control(pools, control, stage)
            outcome = compare_with_control(inputs, encoder, control, adapted, pools.look)
        inputs.bad_files.summarize()
        devices.wait_for_processes()
        return outcome


def train_on_labels(pools: TrainingPools, trainer: DecoderTrainer, stage: Stage) -> None:
    """Trains on the source, with half of its crops in the chosen look."""
    labelled = pools.labelled_crops(stage.round, pools.look)
    _log.info("Training on the labels.")
    trainer.train_stage(stage, labelled, labelled)


def train_round(pools: TrainingPools, trainer: DecoderTrainer, stage: Stage) -> None:
    """Pseudo-labels the target, and trains on labelled and pseudo-labelled crops alike."""
    settings, labelled = trainer.settings, pools.labelled_crops(stage.round, pools.look)
    _log.info("Round %d of %d: training with pseudo-labels.", stage.round, settings.auto.rounds)
    source, target = pools.source.of_round(stage.round), pools.target.of_round(stage.round - 1)
    crops = pools.crops_of(with_pseudo_labels(trainer.spec, trainer.stages, source, target))
    trainer.train_stage(stage, labelled, crops.anywhere, with_cosine=settings.cosine.weight > 0)


def train_control(pools: TrainingPools, trainer: DecoderTrainer, stage: Stage) -> None:
    """Trains the control for the stage's steps, with no look and no pseudo-labels."""
    _log.info("Training the control for the same steps.")
    labelled = pools.labelled_crops(stage.round)
    trainer.train_stage(stage, labelled, labelled)


def stages_of(settings: Settings) -> list[Stage]:
    """Divides the steps among the first stage and the rounds."""
    steps, rounds = settings.steps, settings.auto.rounds
    first = max(round(steps * settings.first_stage_share), 1) if rounds else steps
    if steps - first < rounds:
        raise CosdaError(
            f"steps={steps} leaves {steps - first} for {rounds} rounds. Raise steps, or lower "
            "first_stage_share or auto.rounds."
        )
    ends = [first + (steps - first) * done // max(rounds, 1) for done in range(rounds + 1)]
    return [Stage(index, *span) for index, span in enumerate(itertools.pairwise([0, *ends]))]


def prepare(
    settings: Settings, inputs: Inputs, folder: Path
) -> tuple[Encoder, TrainingPools, DecoderTrainer, DecoderTrainer]:
    """Starts or resumes the control and the adapted decoder, with the pools that they share."""
    mesh, folders = (
        devices.training_mesh(settings.batch_size),
        (folder / store.CONTROL_FOLDER, folder),
    )
    saved = {own: store.read_newest(own) for own in folders if store.step_folders(own)}
    if resumed := saved.get(folder):  # it holds the encoder, so nothing is downloaded
        _log.info("Resuming %s from step %d.", folder, resumed.step)
        spec, backbone = resumed.spec, networks.backbone_part(resumed.network_arrays)
    else:
        spec, backbone = starting_backbone(settings, inputs.new_spec(settings), folder)
    encoder = Encoder(spec, backbone, settings.model.dtype)
    pools = TrainingPools(settings, inputs, encoder)

    def trainer(own: Path) -> DecoderTrainer:
        # A control without its run may have had other settings, so it starts again too.
        if resumed and own in saved:
            return DecoderTrainer(settings, encoder, mesh, own, saved[own])
        head = networks.initial_arrays(networks.Network(spec), settings.seed, "head.")
        head |= zip(TOKEN_STATISTICS, token_statistics(pools.source.of_round(0)), strict=True)
        start = store.Checkpoint.of_network(spec, head, trained_head=False)
        return DecoderTrainer(settings, encoder, mesh, own, start)

    return encoder, pools, trainer(folders[0]), trainer(folder)
