"""Stores the taught model in RUN/taught, with a note of what it was taught."""

import hashlib
import json

from cosda_jax import files
from cosda_jax.answers.journal import Answers
from cosda_jax.answers.taught_note import NOTE_FILE, TAUGHT_FOLDER, Note, note_in
from cosda_jax.encoded.encoder import encoding_dtype
from cosda_jax.errors import CosdaError
from cosda_jax.models.networks import Arrays, backbone_part
from cosda_jax.review.models import Model
from cosda_jax.review.reviewed_run import ReviewedRun
from cosda_jax.run import workdir
from cosda_jax.run_folder import RunFolder
from cosda_jax.weights import store


def inputs_digest(run: ReviewedRun, answers: Answers) -> str:
    """Hashes all that teaching depends on. It is empty if there is nothing to learn from."""
    told, masks = answers.told, answers.masks and [own for own in answers.masks if own]
    inputs = told, masks, [model.digest for model in run.models.values()]
    return hashlib.sha256(json.dumps(inputs).encode()).hexdigest() if told or masks else ""


def read_note(run: ReviewedRun) -> Note | None:
    """Returns the note on the newest taught checkpoint, if both are there."""
    note = note_in(folder := run.workdir / TAUGHT_FOLDER)
    return (
        note
        if note and store.step_folders(folder)[-1:] == [store.step_folder(folder, note.step)]
        else None
    )


def read_taught(run: ReviewedRun) -> Model:
    folder = run.workdir / TAUGHT_FOLDER
    return Model(folder, store.read_newest(folder), encoding_dtype(run.settings), run.cache)


def write_taught(run: ReviewedRun, answers: Answers, start: str, decoder: Arrays) -> None:
    """Adds a checkpoint and then drops the one before, so that a crash leaves one of them."""
    folder = run.workdir / TAUGHT_FOLDER
    if RunFolder(folder).record_file.exists() or (folder / store.DESCRIPTION_FILE).exists():
        raise CosdaError(f"{folder} was not made by `cosda review`. Move it away.")
    step = 1 + max((int(own.name) for own in store.step_folders(folder)), default=0)
    arrays = backbone_part(run.adapted.arrays) | decoder
    network = store.Checkpoint.of_network(run.adapted.spec, arrays, trained_head=True)
    store.save(
        store.step_folder(folder, step), store.Checkpoint(network.spec, network.arrays, step)
    )
    counts = len(answers.told), answers.mask_count
    note = Note(step, start, *counts, inputs_digest(run, answers), answers.lessons)
    files.write_json(folder / NOTE_FILE, note._asdict())
    workdir.set_aside_after(folder, step)
    workdir.prune(folder, 1, None)


def remove_taught(run: ReviewedRun) -> None:
    """Removes the taught model, once every answer that made it has been undone."""
    folder = run.workdir / TAUGHT_FOLDER
    for path in (RunFolder(folder).checkpoints, folder / NOTE_FILE):
        files.remove(path)
