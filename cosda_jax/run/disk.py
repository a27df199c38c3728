"""Works out the disk space that a run's checkpoints take, and warns if it is not there."""

import logging
import shutil
from pathlib import Path
from typing import Any

import jax

from cosda_jax import devices
from cosda_jax.settings import Settings
from cosda_jax.weights import store

STORED_SHARE = 0.93  # of their size in memory, that trained weights keep when compressed

_log = logging.getLogger(__name__)


def warn_if_short(
    settings: Settings, folder: Path, arrays: Any, trainers: int = 1, stages: int = 1
) -> None:
    """Warns if the checkpoints that a run keeps, and one more being written, cannot fit.

    `arrays` is a tree of what one checkpoint holds. Each of `trainers` keeps checkpoints of its
    own, and saves at the end of each of its `stages`.
    """
    each = STORED_SHARE * sum(leaf.nbytes for leaf in jax.tree.leaves(arrays))
    every = min(settings.checkpoint_every, settings.eval_every)
    saves = -(-settings.steps // every) + stages - 1
    kept = min(saves, settings.keep_checkpoints + bool(settings.data.val))  # with the best
    needed = each * (trainers * kept + (saves > kept))
    room = shutil.disk_usage(folder).free + sum(map(size_of, folder.rglob(store.STEPS_FOLDER)))
    if needed > room and devices.is_lead():
        _log.warning(
            "This run's checkpoints need up to %s, at %s each, but its disk has room for %s. Free "
            "some space, or choose another --workdir.",
            *map(in_words, (needed, each, room)),
        )


def size_of(path: Path) -> int:
    """Returns the bytes in a file or a folder, or 0 if there is none."""
    return sum(file.stat().st_size for file in (path, *path.rglob("*")) if file.is_file())


def in_words(size: float) -> str:
    """Words a number of bytes, such as "707 MB"."""
    for unit in ("kB", "MB", "GB", "TB"):
        size /= 1000
        if size < 999.5 or unit == "TB":
            break
    return f"{size:.3g} {unit}"
