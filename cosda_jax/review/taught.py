"""Stores the taught model in RUN/taught, with a note of what it was taught."""

import dataclasses
import functools

import filelock

from cosda_jax import files
from cosda_jax.answers.journal import Answers
from cosda_jax.answers.taught_note import NOTE_FILE, TAUGHT_FOLDER, Note, counts_of, note_in
from cosda_jax.encoded.encoder import encoding_dtype
from cosda_jax.errors import CosdaError
from cosda_jax.models.networks import backbone_part
from cosda_jax.review.reviewed_run import Model, ReviewedRun
from cosda_jax.review.teacher import Learnt
from cosda_jax.run import workdir
from cosda_jax.run_folder import RunFolder
from cosda_jax.weights import store


def in_words(**counts: int) -> str:
    """Lists the counts that are not 0, as in "3 answers and 2 strokes"."""
    return " and ".join(f"{count} {name}" for name, count in counts.items() if count)


class Taught:
    """The folder of a run's taught model, which several processes may share."""

    def __init__(self, run: ReviewedRun) -> None:
        self._run, self.folder = run, run.workdir / TAUGHT_FOLDER
        self._lock = filelock.FileLock(run.folder / "taught.lock")
        self._model_of = functools.lru_cache(1)(self._read)

    @property
    def note(self) -> Note | None:
        """The note on the newest checkpoint, if both are there."""
        note = note_in(self.folder)
        return note if note and note.step == self._newest_step() else None

    def model(self) -> Model | None:
        with self._lock:
            return self._model_of(note) if (note := self.note) else None

    def write(self, answers: Answers, inputs: str, learnt: Learnt) -> None:
        """Adds a checkpoint and then drops the one before, so that a crash leaves one of them."""
        folder, arrays = self.folder, backbone_part(self._run.base.arrays) | learnt.decoder
        if RunFolder(folder).record_file.exists() or (folder / store.DESCRIPTION_FILE).exists():
            raise CosdaError(f"{folder} was not made by `cosda review`. Move it away.")
        network = store.Checkpoint.of_network(learnt.spec, arrays, trained_head=True)
        with self._lock:
            step, (told, masks, strokes) = self._newest_step() + 1, counts_of(answers)
            store.save(store.step_folder(folder, step), dataclasses.replace(network, step=step))
            note = Note(step, learnt.start, told, masks, inputs, answers.lessons, strokes)
            files.write_json(folder / NOTE_FILE, note._asdict())
            workdir.set_aside_after(folder, step)
            workdir.prune(folder, 1, None)

    def remove(self) -> None:
        """Removes the model, once every answer that made it has been undone."""
        with self._lock:
            files.remove(RunFolder(self.folder).checkpoints)
            files.remove(self.folder / NOTE_FILE)

    def _newest_step(self) -> int:
        return max((int(own.name) for own in store.step_folders(self.folder)), default=0)

    def _read(self, _: Note) -> Model:
        dtype = encoding_dtype(self._run.settings)
        return Model(self.folder, store.read_newest(self.folder), dtype, self._run.cache)
