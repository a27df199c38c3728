"""The auto recipe's stages, in order. docs/auto.md describes them for users.

1. Encode a sample of each set once, with a frozen encoder.
2. Choose a look, which restyles the source toward the target.
3. Train a decoder on the source's labels, with half of the crops in that look.
4. In each of a few rounds, pseudo-label the target and train on those labels too.
5. Beside every stage, train a control on the plain source for the same steps.
6. Compare the two, and write the report.
"""

import dataclasses
import functools
import itertools
import logging
from pathlib import Path

from cosda_jax import devices
from cosda_jax.encoded.crops import Crops
from cosda_jax.encoded.pseudo_labels import with_pseudo_labels
from cosda_jax.encoded.threads import SideWork, Work
from cosda_jax.errors import CosdaError
from cosda_jax.method.consistency import confused_classes
from cosda_jax.method.label_refinement import plausible_shares, predicted_shares
from cosda_jax.pace import FULL, Pace
from cosda_jax.recipes.auto.decoder_trainer import DecoderTrainer, Stage, quick_decoder
from cosda_jax.recipes.auto.look_choice import look_of_run
from cosda_jax.recipes.auto.outcome import compare_with_control
from cosda_jax.recipes.auto.start import Parts, earlier_network, prepare
from cosda_jax.recipes.auto.support import supported
from cosda_jax.recipes.auto.training_pools import TrainingPools
from cosda_jax.report.auto_report import AutoReport
from cosda_jax.run import workdir
from cosda_jax.run.inputs import open_inputs
from cosda_jax.run.plan import LABELLED_KEY, contents_of
from cosda_jax.run.sizes import tile_views
from cosda_jax.run_folder import RunFolder
from cosda_jax.settings import Settings

_log = logging.getLogger(__name__)


def auto_run(settings: Settings, folder: Path, pace: Pace = FULL) -> AutoReport:
    """Runs every stage in `folder`, or goes on with the one reached, and compares the results."""
    settings, run = supported(settings), RunFolder(folder)
    stages = stages_of(settings)
    inputs = open_inputs(settings, folder, tile_views, earlier_network(settings, folder), pace)
    plan = dataclasses.replace(inputs.plan, last_steps_of_the_stages=tuple(s.end for s in stages))
    outputs = run.control.path, run.stage_scores_file
    with workdir.claimed(folder, "cosda adapt --config auto", outputs):
        workdir.check_resumable(folder, settings, plan)
        encoder, _, control, adapted = parts = prepare(settings, inputs, folder)
        control.pace = adapted.pace = pace
        workdir.record(folder, settings, plan)
        if inputs.labelled_target and devices.is_lead():
            contents = contents_of(inputs.labelled_target, inputs.bad_files)
            run.add_to_record({LABELLED_KEY: run.record().get(LABELLED_KEY, {}) | contents})
        saved = adapted.state, encoder.arrays
        workdir.require_room(settings, folder, saved, control.step, 2, len(stages))
        # Several devices must get their programs in one order, and a dry run has one clock.
        with SideWork(is_parallel=adapted.mesh.size == 1 and pace is FULL) as beside:
            look = _train_both(parts, stages, beside)
        outcome = compare_with_control(inputs, parts, look)
        inputs.bad_files.summarize()
        devices.wait_for_processes()
        return outcome


def _train_both(parts: Parts, stages: list[Stage], beside: SideWork) -> str:
    """Chooses the look, which it returns, and trains the adapted decoder `beside` its control."""
    encoder, pools, control, adapted = parts
    control.stop, control.shows_progress = beside.stop, not beside.is_parallel
    starts_on_source = pools.source is not None and adapted.step == 0
    if pools.source and starts_on_source and beside.is_parallel:
        tiles = pools.source.of_round(0)[:1]  # one step on which compiles it, while looks encode
        beside.start(lambda: quick_decoder(adapted.settings, adapted.spec, adapted.mesh, tiles, 1))
    look = look_of_run(encoder, pools, adapted)
    if look == "none" and starts_on_source:  # the two first stages are the same, step for step
        train = first_stage(pools, adapted, stages[0], look)
        if beside.is_parallel:
            beside.start(functools.partial(pools.target.encode_ahead, beside.stop))
        train()
        beside.start(functools.partial(control.catch_up_with, adapted))
        stages = stages[1:]
    for stage in stages:
        plan = next_round if stage.round else first_stage
        due = [plan(pools, adapted, stage, look)] if adapted.step < stage.end else []
        beside.wait()
        if control.step < stage.end:
            beside.start(control_stage(pools, control, stage))
        for train in due:
            train()
    return look


def first_stage(pools: TrainingPools, trainer: DecoderTrainer, stage: Stage, look: str) -> Work:
    """Returns the training on labelled images, with half of the source's crops in the look."""
    if not (labelled := pools.labelled_crops(stage.round, look)):
        return functools.partial(trainer.skip_stage, stage)
    _log.info("Training on the labels.")
    return functools.partial(trainer.train_stage, stage, labelled, labelled)


def next_round(pools: TrainingPools, trainer: DecoderTrainer, stage: Stage, look: str) -> Work:
    """Pseudo-labels the target, and returns the training on labelled and pseudo-labelled crops.

    Every round's labels have the class shares of the first stage. Left free, a share would drift
    the same way in each round.
    """
    settings, labelled = trainer.settings, pools.labelled_crops(stage.round, look)
    _log.info("Round %d of %d: training with pseudo-labels.", stage.round, settings.auto.rounds)
    spec, first = trainer.spec, trainer.stages[0]
    stability = pools.target_sample.stability_of(spec, first)
    confused = confused_classes(stability.counts.sum(0), spec.classes.background)
    if confused and not labelled:  # it would train on the background alone
        return functools.partial(trainer.skip_stage, stage)
    sample = pools.target_pixels(stage.round - 1)
    shares = predicted = predicted_shares(sample.logits(first)[sample.inside])
    if (source := pools.source_shares(stage.round)) is not None:
        shares = plausible_shares(predicted, source, stability.agreement, spec.classes.background)
    tiles = with_pseudo_labels(trainer.stages[-1], shares, sample, confused)
    crops = Crops(tiles, settings.augment.crop_size, is_pseudo=True)
    # Training alone does not hold a share down, keep up a class that has no pseudo-labels, or keep
    # a thin line from thickening.
    needs_bias = (shares < predicted).any() or confused or spec.head == "thin"
    return functools.partial(
        trainer.train_stage,
        stage,
        labelled or crops.anywhere,
        crops.anywhere,
        with_cosine=settings.cosine.weight > 0,
        final_bias=functools.partial(sample.bias_for, shares=shares) if needs_bias else None,
    )


def control_stage(pools: TrainingPools, trainer: DecoderTrainer, stage: Stage) -> Work:
    """Returns the control's training, with no look or pseudo-labels, and none without a source."""
    if not (pools.source and (labelled := pools.labelled_crops(stage.round))):
        return functools.partial(trainer.skip_stage, stage)
    _log.info("Training the control for the same steps.")
    return functools.partial(trainer.train_stage, stage, labelled, labelled)


def stages_of(settings: Settings) -> list[Stage]:
    """Divides the steps among the first stage and the rounds."""
    steps, rounds = settings.steps, settings.auto.rounds
    first = (
        max(min(round(steps * settings.first_stage_share), steps - rounds), 1) if rounds else steps
    )
    if steps - first < rounds:
        raise CosdaError(
            f"steps={steps} leaves {steps - first} for {rounds} rounds. Raise steps, or lower "
            "auto.rounds."
        )
    ends = [first + (steps - first) * done // max(rounds, 1) for done in range(rounds + 1)]
    return [Stage(index, *span) for index, span in enumerate(itertools.pairwise([0, *ends]))]
