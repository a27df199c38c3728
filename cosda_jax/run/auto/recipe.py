"""The stages in order: looks, then rounds of pseudo-labels, each beside the control's."""

import contextlib
import dataclasses
import itertools
import logging
from pathlib import Path

from cosda_jax import devices
from cosda_jax.errors import CosdaError
from cosda_jax.evaluation.decoders import Encoder
from cosda_jax.models import networks
from cosda_jax.models.heads.light import TOKEN_STATISTICS
from cosda_jax.models.spec import NetworkSpec
from cosda_jax.run import workdir
from cosda_jax.run.auto.learner import Learner, Stage
from cosda_jax.run.auto.material import Material
from cosda_jax.run.auto.pools import token_statistics
from cosda_jax.run.auto.relabelling import pseudo_labelled
from cosda_jax.run.auto.support import check_supported
from cosda_jax.run.auto.verdict import Verdict, judge
from cosda_jax.run.inputs import Inputs, open_inputs
from cosda_jax.run.memory_advice import memory_advice
from cosda_jax.run.start import network_spec, starting_backbone
from cosda_jax.settings import Settings
from cosda_jax.weights import store

_log = logging.getLogger(__name__)


def auto_run(settings: Settings, folder: Path) -> Verdict:
    check_supported(settings)
    stages, inputs = stages_of(settings), open_inputs(settings, workdir.recorded_data(folder))
    fingerprint = inputs.fingerprint() | {"last steps of the stages": [s.end for s in stages]}
    with contextlib.ExitStack() as stack:
        stack.enter_context(devices.advice_if_out_of_memory(memory_advice(settings)))
        stack.enter_context(
            workdir.claimed(folder, "cosda adapt --config auto", workdir.AUTO_OUTPUTS)
        )
        workdir.check_resumable(folder, settings, fingerprint)
        encoder, material, control, adapted = prepare(settings, inputs, folder)
        stack.callback(control.log.close)
        stack.callback(adapted.log.close)
        if devices.is_lead():
            workdir.record(folder, settings, fingerprint)
        for stage in stages:
            if adapted.step < stage.end:
                adapt_stage(settings, material, adapted, stage)
            if control.step < stage.end:
                control_stage(material, control, stage)
        verdict = judge(settings, inputs, encoder, control, adapted, material.look)
        inputs.bad_files.summarize()
        devices.wait_for_processes()
        return verdict


def adapt_stage(settings: Settings, material: Material, learner: Learner, stage: Stage) -> None:
    labelled = material.labelled_crops(stage.round, material.look)
    if not stage.round:
        _log.info("Training on the labels.")
        learner.train(stage, labelled, labelled)
        return
    _log.info("Round %d of %d: training with pseudo-labels.", stage.round, settings.auto.rounds)
    source, target = (
        material.source.of_round(stage.round),
        material.target.of_round(stage.round - 1),
    )
    relabelled = material.crops_of(pseudo_labelled(learner.spec, learner.stages, source, target))
    learner.train(stage, labelled, relabelled.anywhere, with_cosine=settings.cosine.weight > 0)


def control_stage(material: Material, learner: Learner, stage: Stage) -> None:
    _log.info("Training the control for the same steps.")
    labelled = material.labelled_crops(stage.round)
    learner.train(stage, labelled, labelled)


def stages_of(settings: Settings) -> list[Stage]:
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
) -> tuple[Encoder, Material, Learner, Learner]:
    """The control and the adapted decoder, new or as they were left, with what they share."""
    mesh, folders = (
        devices.training_mesh(settings.batch_size),
        (folder / store.CONTROL_FOLDER, folder),
    )
    saved = {own: store.read_newest(own) for own in folders if store.step_folders(own)}
    if resumed := saved.get(folder):  # it holds the encoder, so nothing is downloaded
        _log.info("Resuming %s from step %d.", folder, resumed.step)
        spec, backbone = resumed.spec, networks.backbone_part(resumed.network_arrays)
    else:
        spec, backbone = starting_backbone(settings, _spec_of(settings, inputs), folder)
    encoder = Encoder(spec, backbone, settings.model.dtype)
    material = Material(settings, inputs, encoder)

    def new() -> store.Checkpoint:
        head = networks.initial_arrays(networks.Network(spec), settings.seed, "head.")
        statistics = token_statistics(material.source.of_round(0))
        head |= zip(TOKEN_STATISTICS, statistics, strict=True)
        return store.Checkpoint.of_network(spec, head, trained_head=False)

    # A control without its run may have had other settings, so it starts again too.
    starts = [saved[own] if resumed and own in saved else new() for own in folders]
    control, adapted = (
        Learner(settings, encoder, mesh, *pair) for pair in zip(folders, starts, strict=True)
    )
    return encoder, material, control, adapted


def _spec_of(settings: Settings, inputs: Inputs) -> NetworkSpec:
    spec = network_spec(settings, inputs.classes, inputs.target_view.size)
    scale = inputs.target_view.scale
    return dataclasses.replace(spec, contrast=inputs.contrast, bands=inputs.bands, scale=scale)
