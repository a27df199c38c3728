"""Works out the disk space that a run's checkpoints take, and checks that it is there."""

import shutil
from pathlib import Path
from typing import Any

import humanize
import jax

from cosda_jax import devices
from cosda_jax.errors import CosdaError
from cosda_jax.run_folder import RunFolder
from cosda_jax.settings import Settings


def require_room(
    settings: Settings, folder: Path, arrays: Any, step: int, trainers: int = 1, stages: int = 1
) -> None:
    """Refuses a run at `step` if the checkpoints that it keeps, and one being written, cannot fit.

    `arrays` is a tree of what one checkpoint holds. Each of `trainers` keeps checkpoints of its
    own, and saves at the end of each of its `stages`.
    """
    if step >= settings.steps or not devices.is_lead():
        return
    each = sum(leaf.nbytes for leaf in jax.tree.leaves(arrays))
    every = min(settings.checkpoint_every, settings.eval_every)
    saves = -(-settings.steps // every) + stages - 1
    kept = min(saves, settings.keep_checkpoints + bool(settings.data.val))  # with the best
    needed, run = each * (trainers * kept + (saves > kept)), RunFolder(folder)
    present = size_of(run.checkpoints) + size_of(run.control.checkpoints)
    room = shutil.disk_usage(folder).free + present
    if needed > room:
        raise CosdaError(
            f"This run's checkpoints need up to {in_words(needed)}, at {in_words(each)} each, but "
            f"its disk has room for {in_words(room)}. Free some space, or choose another --workdir."
        )


def size_of(path: Path) -> int:
    """Returns the bytes in a file or a folder, or 0 if there is none."""
    return sum(file.stat().st_size for file in (path, *path.rglob("*")) if file.is_file())


def in_words(size: float) -> str:
    """Words a number of bytes, such as "707 MB"."""
    return humanize.metric(size, "B")
