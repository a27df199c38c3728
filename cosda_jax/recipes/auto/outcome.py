"""Ends a run by comparing the adapted decoder with its control.

This is the only place where the auto recipe reads validation labels.
"""

from collections.abc import Sequence

import numpy as np

from cosda_jax import devices, files
from cosda_jax.data.bad_files import BadFiles
from cosda_jax.data.pictures.pixels import count_values, for_people, image_of
from cosda_jax.data.sets.dataset import Dataset
from cosda_jax.encoded.encoder import DecodersSegmenter
from cosda_jax.method.consistency import confused_classes
from cosda_jax.models.networks import Arrays
from cosda_jax.models.spec import NetworkSpec
from cosda_jax.recipes.auto.start import Parts
from cosda_jax.recipes.auto.training_pools import TrainingPools
from cosda_jax.report.auto_report import AutoReport
from cosda_jax.report.examples import SHOWN, spread_examples
from cosda_jax.report.label_free import LabelFreeCheck, Sample
from cosda_jax.run.inputs import Inputs
from cosda_jax.run.paths import with_absolute_paths
from cosda_jax.run_folder import RunFolder
from cosda_jax.scoring.evaluate import evaluate_heads


def compare_with_control(inputs: Inputs, parts: Parts, look: str) -> AutoReport:
    """Scores the control and each stage if there is a validation set, and writes the report."""
    encoder, pools, control, adapted = parts
    names = ["control", "looks" if look != "none" else "labels" if inputs.has_source else "start"]
    names += [f"round {index}" for index in range(1, len(adapted.stages))]
    settings, decoders = adapted.settings, [control.stages[-1], *adapted.stages]
    scores, samples = {}, []
    if inputs.val:
        reading = BadFiles(settings.data.skip_bad_files), settings.data.workers
        each = evaluate_heads(DecodersSegmenter(encoder, decoders), inputs.val, *reading)
        scores = dict(zip(names, each, strict=True))
        samples = _scored_samples(
            DecodersSegmenter(encoder, [decoders[0], decoders[-1]]), inputs.val
        )
    check = _label_free_check(encoder.spec, pools, decoders[0], adapted.stages)
    labelled = len(inputs.labelled_target or ())
    run = RunFolder(adapted.folder)
    comparison = AutoReport(look, labelled, scores, samples, check, run, inputs.target)
    if devices.is_lead():
        for trainer, name in ((control, names[0]), (adapted, names[-1])) if scores else ():
            files.write_json(RunFolder(trainer.folder).scores_file, scores[name].as_json())
        if scores:
            stages = {name: own.as_json() for name, own in scores.items()}
            files.write_json(run.stage_scores_file, stages)
        page = comparison.page(adapted.log.rows, with_absolute_paths(settings))
        files.write_text(run.report_file, page)
    return comparison


def _scored_samples(segmenter: DecodersSegmenter, val: Dataset) -> list[Sample]:
    """Predicts a few evenly spaced validation images with the control and the result."""
    samples = []
    for name, image, truth, *_ in spread_examples(val, SHOWN, segmenter.spec.scale):
        assert truth is not None
        both = segmenter.predict_all([(None, segmenter.request(image, truth.shape))])
        control, result = (own.classes for _, own in both)
        samples.append(Sample(name, for_people(image), control, result, truth))
    return samples


def _label_free_check(
    spec: NetworkSpec, pools: TrainingPools, control: Arrays, stages: Sequence[Arrays]
) -> LabelFreeCheck:
    sample, classes = pools.target_sample, len(spec.classes)
    decoders = control, stages[0], stages[-1]
    before, first, after = (sample.stability_of(spec, decoder) for decoder in decoders)
    counts = [
        np.sum(list(map(count_values, own.predictions)), 0)[:classes] for own in (before, after)
    ]
    unstable = [1 - own.trace() / own.sum() if own.any() else 0 for own in after.counts]
    images = (for_people(image_of(tile.pixels), spec.encoder_bands) for tile in sample.tiles)
    rows = zip(sample.names, images, before.predictions, after.predictions, unstable, strict=True)
    return LabelFreeCheck(
        spec.classes,
        pools.source_shares(len(stages) - 1),
        counts[0] / counts[0].sum(),
        counts[1] / counts[1].sum(),
        before.agreement,
        after.agreement,
        [Sample(name, image, old, new, None, share) for name, image, old, new, share in rows],
        confused_classes(first.counts.sum(0), spec.classes.background),
    )
