"""Trains a small network on a teacher's probabilities for the target images."""

import contextlib
import logging
import math
import os
from pathlib import Path
from typing import Any

import jax

from cosda_jax import devices, files
from cosda_jax.config import replaced
from cosda_jax.data.bad_files import BadFiles
from cosda_jax.data.checks.survey import quick_check
from cosda_jax.data.feeding.crops import View
from cosda_jax.data.pictures.pixels import scaled_size
from cosda_jax.data.prefetch import prefetched
from cosda_jax.data.sets.opening import open_dataset
from cosda_jax.encoded.cache import digest
from cosda_jax.errors import CosdaError
from cosda_jax.inference.segmenter import Segmenter, fastest_dtype, require_trained
from cosda_jax.models.spec import NetworkSpec
from cosda_jax.pace import FULL, Pace
from cosda_jax.recipes.distill.crops import LessonCrops
from cosda_jax.recipes.distill.lessons import Agreement, prepare_lessons
from cosda_jax.run import paths
from cosda_jax.run.idle_settings import Idle, not_among, of_any_recipe
from cosda_jax.run.inputs import Inputs
from cosda_jax.run.plan import DataPlan, thumbnails
from cosda_jax.run.sizes import Pixel, Shape, usual_pixel
from cosda_jax.run.trainer import open_trainer
from cosda_jax.run_folder import RunFolder
from cosda_jax.settings import Settings
from cosda_jax.step.distilling import jit_distilling_step
from cosda_jax.weights import store

AGREEMENT_FILE = "agreement.json"
_IGNORED = not_among(
    "recipe", "student_of", "steps", "seed", "batch_size", "init", "dice_weight", "log_every",
    "checkpoint_every", "keep_checkpoints", "max_bad_steps", "data.target", "data.target_scale",
    "data.rare_class_temperature", "data.skip_bad_files", "data.workers", "augment.crop_size",
    "augment.flip", "augment.color", "model", "optimizer",
)  # fmt: skip
_LARGEST_WINDOW, _SMALLEST_PART, _STRIDE = 644, 256, 16

_log = logging.getLogger(__name__)


def distill_run(settings: Settings, folder: Path, pace: Pace = FULL) -> Agreement:
    """Trains a student in `folder`, or resumes there. Returns how it agrees with its teacher."""
    settings, run = _completed(settings), RunFolder(folder)
    checkpoint = require_trained(store.read_network(Path(settings.student_of)), settings.student_of)
    weights = digest(checkpoint.network_arrays)
    if run.trained and run.record().get("teacher", weights) != weights:
        raise CosdaError(
            f"{folder} learnt from other weights than {settings.student_of} has now. Choose "
            "another --out."
        )
    inputs = _open_inputs(settings, checkpoint.spec, pace)
    with open_trainer(settings, inputs, folder, "cosda distill") as trainer:
        if devices.is_lead():
            run.add_to_record({"teacher": weights})
        own = trainer.mesh.local_devices
        dtype = fastest_dtype(checkpoint.spec)
        teacher = Segmenter(checkpoint.spec, checkpoint.network_arrays, own, dtype=dtype)
        lessons, held_out = prepare_lessons(
            settings, teacher, Segmenter(trainer.spec, {}, own), inputs.source, inputs.bad_files
        )
        _log.info("Training on %d images or parts of images.", len(lessons))
        crops = LessonCrops(settings, lessons, trainer.spec.input_size)
        size, part = settings.batch_size, slice(jax.process_index(), None, jax.process_count())
        batches = prefetched(
            lambda step: crops.batch(range(step * size, (step + 1) * size)[part]),
            range(trainer.step, settings.steps),
            settings.data.workers,
        )
        with contextlib.closing(batches):
            program = jit_distilling_step(settings, trainer.spec, trainer.mesh)
            trainer.train(program, batches, settings.steps)
        student = Segmenter(trainer.spec, jax.device_get(trainer.state.model), own)
        agreement = Agreement.measured(student, held_out)
        if devices.is_lead():
            files.write_json(folder / AGREEMENT_FILE, agreement.as_json())
    return agreement


def idle_settings(settings: Settings) -> Idle:
    """Yields the settings that have no effect in this recipe, each with the reason."""
    yield " ".join(_IGNORED), "distilling follows only the settings in docs/distilling.md"
    yield from of_any_recipe(settings)


def _completed(settings: Settings) -> Settings:
    """Fills in the target of the teacher's run, and switches off what this recipe ignores."""
    if not (settings.student_of and settings.augment.crop_size):
        missing = "augment.crop_size" if settings.student_of else "--checkpoint (student_of)"
        raise CosdaError(f"Distilling needs {missing}. Give it to `cosda distill`.")
    target = settings.data.target or _target_of(Path(settings.student_of))
    return replaced(settings, _IGNORED | {"data.target": target, "cosine.weight": 0.0})


def _target_of(teacher: Path) -> str:
    """Returns the target of the run that holds the teacher, or "" if there is none."""
    path = teacher.resolve()
    runs = map(RunFolder, (path, *path.parents[:3]))  # as far as from RUN/taught/checkpoints/N
    run = next((own for own in runs if os.path.exists(own.record_file)), None)
    return paths.stored_settings(run).get("data.target", "") if run else ""


def _open_inputs(settings: Settings, teacher: NetworkSpec, pace: Pace) -> Inputs:
    """Opens the target as the teacher reads it, so that the student reads it alike."""
    data, classes = settings.data, teacher.classes
    if not data.target:
        raise CosdaError(
            f"{settings.student_of} is not part of a run with target images. Pass --target FOLDER."
        )
    how: Any = {"contrast": teacher.contrast, "bands": teacher.bands, "pace": pace}
    target = open_dataset(data.target, classes, labels="unread", **how)
    survey = quick_check(target, bad_files := BadFiles(data.skip_bad_files))
    view = _view(teacher, survey.usual_size, usual_pixel(target), data.target_scale)
    plan = DataPlan(
        bands=teacher.bands,
        contrasts=(target.contrast, target.contrast),
        target_images=len(target),
        thumbnails_of_the_target=thumbnails(target),
    )
    return Inputs(classes, target, target, None, view, view, bad_files, None, survey.counts, plan)


def _view(teacher: NetworkSpec, shape: Shape, pixel: Pixel, given_scale: float) -> View:
    """Chooses the student's scale and window. One window holds the usual image, if it is small."""
    if not (teacher.scale or given_scale):
        return View(shape, teacher.input_size, 0)
    # A teacher enlarges small images since its patches are coarse. That would only slow a student.
    scale = given_scale or min(teacher.scale, 1.0)
    stretch = tuple(side / teacher.pixel_size for side in pixel) if teacher.pixel_size else ()
    size = scaled_size(shape, scale, stretch or (1, 1))
    if teacher.scale and math.prod(size) > _LARGEST_WINDOW**2:
        tile = scaled_size(teacher.input_size, scale / teacher.scale)
        size = tuple(map(min, size, (max(side, _SMALLEST_PART) for side in tile)))
    window = tuple(math.ceil(side / _STRIDE) * _STRIDE for side in size)
    _log.info("The student sees images scaled by %.3g, in windows of %dx%d.", scale, *window)
    return View(shape, window, scale, pixel_size=teacher.pixel_size)
