"""Stores the taught model in RUN/taught, with a note of what it was taught."""

import hashlib
import json
from collections.abc import Collection

from cosda_jax import files
from cosda_jax.answers.journal import Answers
from cosda_jax.answers.taught_note import NOTE_FILE, TAUGHT_FOLDER, Note, counts_of, note_in
from cosda_jax.encoded.encoder import encoding_dtype
from cosda_jax.errors import CosdaError
from cosda_jax.models.networks import backbone_part
from cosda_jax.review.models import Model
from cosda_jax.review.reviewed_run import ReviewedRun
from cosda_jax.review.teacher import Learnt
from cosda_jax.run import workdir
from cosda_jax.run_folder import RunFolder
from cosda_jax.weights import store


def inputs_digest(run: ReviewedRun, answers: Answers, named: Collection[int]) -> str:
    """Hashes all that teaching depends on. It is empty if there is too little to learn from.

    From nothing, the answers and strokes must have `named` two classes.
    """
    if not answers.masks and len(named) < (2 if run.is_from_nothing else 1):
        return ""
    masks = answers.masks and [own for own in answers.masks if own]
    models = [model.digest for model in run.models.values()]
    inputs = answers.told, masks, models, *answers.added, *(own.digest for own in answers.strokes)
    return hashlib.sha256(json.dumps(inputs).encode()).hexdigest()


def in_words(**counts: int) -> str:
    """Lists the counts that are not 0, as in "3 answers and 2 strokes"."""
    return " and ".join(f"{count} {name}" for name, count in counts.items() if count)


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


def write_taught(run: ReviewedRun, answers: Answers, inputs: str, learnt: Learnt) -> None:
    """Adds a checkpoint and then drops the one before, so that a crash leaves one of them."""
    folder = run.workdir / TAUGHT_FOLDER
    if RunFolder(folder).record_file.exists() or (folder / store.DESCRIPTION_FILE).exists():
        raise CosdaError(f"{folder} was not made by `cosda review`. Move it away.")
    step = 1 + max((int(own.name) for own in store.step_folders(folder)), default=0)
    arrays = backbone_part(run.base.arrays) | learnt.decoder
    network = store.Checkpoint.of_network(learnt.spec, arrays, trained_head=True)
    store.save(
        store.step_folder(folder, step), store.Checkpoint(network.spec, network.arrays, step)
    )
    told, masks, strokes = counts_of(answers)
    note = Note(step, learnt.start, told, masks, inputs, answers.lessons, strokes)
    files.write_json(folder / NOTE_FILE, note._asdict())
    workdir.set_aside_after(folder, step)
    workdir.prune(folder, 1, None)


def remove_taught(run: ReviewedRun) -> None:
    """Removes the taught model, once every answer that made it has been undone."""
    folder = run.workdir / TAUGHT_FOLDER
    for path in (RunFolder(folder).checkpoints, folder / NOTE_FILE):
        files.remove(path)
