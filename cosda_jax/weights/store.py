"""Saves and reads our checkpoints: folders with a JSON description and arrays saved by Orbax."""

import contextlib
import dataclasses
import json
import logging
import os
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from cosda_jax.answers.taught_note import TAUGHT_FOLDER, refuse_stale_taught
from cosda_jax.classes import Classes
from cosda_jax.errors import CosdaError, cannot_read
from cosda_jax.files import all_or_nothing, as_tuples, read_json, write_json
from cosda_jax.migrations import checkpoints as migrate
from cosda_jax.migrations.checkpoints import FORMAT_VERSION
from cosda_jax.models import networks
from cosda_jax.models.spec import NetworkSpec
from cosda_jax.models.table import BACKBONES, HEADS
from cosda_jax.run_folder import RunFolder, step_folder, step_folders
from cosda_jax.weights import naming
from cosda_jax.weights.arrays import read_arrays, system_error, write_arrays
from cosda_jax.weights.containers import read_metadata, read_torch_checkpoint

DESCRIPTION_FILE = "checkpoint.json"
METADATA_KEY = "cosda_jax"  # under which an exported file holds its description
_ARRAYS_FOLDER = "arrays"
# These errors mean lost files. Any other, such as a denied permission, does not mean damage.
_LOST = (FileNotFoundError, NotADirectoryError, IsADirectoryError)
_TRY_AGAIN = "Run the same command again. If the disk has lost it for good, move it away."

_log = logging.getLogger(__name__)


class DamagedCheckpointError(CosdaError):
    def __init__(self, folder: Path, cause: object) -> None:
        reason = str(cause).partition("\n")[0][:160]
        super().__init__(f"The checkpoint {folder} is damaged ({reason}).")


@dataclasses.dataclass(frozen=True)
class Checkpoint:
    """A network's description and arrays, with the rest of a run's state if a run saved it."""

    spec: NetworkSpec
    arrays: Mapping[str, np.ndarray]  # named GROUP/NAME
    step: int = 0
    trained_head: bool = True

    @classmethod
    def of_network(cls, spec: NetworkSpec, arrays: Mapping, *, trained_head: bool) -> "Checkpoint":
        """Make a checkpoint that holds only a network's weights."""
        named = {f"model/{name}": array for name, array in arrays.items()}
        return cls(spec, named, trained_head=trained_head)

    @property
    def network_arrays(self) -> dict[str, np.ndarray]:
        """The weights to predict with, which are the averaged teacher's if the run had one."""
        return self.group("teacher/") or self.group("model/")

    def group(self, prefix: str) -> dict[str, np.ndarray]:
        """Return the arrays whose names start with `prefix`, without it."""
        return {n.removeprefix(prefix): a for n, a in self.arrays.items() if n.startswith(prefix)}


def describe_spec(spec: NetworkSpec) -> dict[str, Any]:
    """Return the network's description as JSON values, in the current format."""
    description = dataclasses.asdict(spec)
    classes = description["classes"]
    return (
        {"format_version": FORMAT_VERSION}
        | description
        | {"classes": classes.pop("names")}
        | classes
    )


def parse_spec(description: Mapping[str, Any], where: Path) -> NetworkSpec:
    """Read a description that `describe_spec` wrote, in this release or any earlier one."""
    if description["format_version"] > FORMAT_VERSION:
        raise CosdaError(
            f"{where} has format version {description['format_version']}, and this release reads "
            f"up to {FORMAT_VERSION}. Upgrade cosda-jax."
        )
    description = migrate.description(description)
    # No defaults: a lost field would silently describe another network.
    values = {f.name: as_tuples(description[f.name]) for f in dataclasses.fields(NetworkSpec)}
    stored = (as_tuples(description[key]) for key in ("colors", "values", "more_colors", "ranges"))
    palette = description.get("palette_version", 1)  # it changes no prediction, only its colours
    values["classes"] = dataclasses.replace(
        Classes(values["classes"], *stored), palette_version=palette
    )
    return NetworkSpec(**values)


def save(folder: Path, checkpoint: Checkpoint) -> None:
    """Write a checkpoint atomically, with a checksum of each array."""
    description = describe_spec(checkpoint.spec) | {
        "step": checkpoint.step,
        "trained_head": checkpoint.trained_head,
        "crc32": {name: _checksum(array) for name, array in checkpoint.arrays.items()},
    }
    with all_or_nothing(folder) as scratch:
        write_json(scratch / DESCRIPTION_FILE, description)
        write_arrays(scratch / _ARRAYS_FOLDER, checkpoint.arrays)


def read(folder: Path, groups: tuple[str, ...] = ("",)) -> Checkpoint:
    """Read and verify the arrays whose names start with one of `groups`."""
    try:
        description = json.loads((folder / DESCRIPTION_FILE).read_bytes())
        spec = parse_spec(description, folder)
        checksums = {n: crc for n, crc in description["crc32"].items() if n.startswith(groups)}
        arrays = read_arrays(folder / _ARRAYS_FOLDER, list(checksums))
        for name, checksum in checksums.items():
            if _checksum(arrays[name]) != checksum:
                raise ValueError(f"{name} fails its checksum")
        return Checkpoint(spec, arrays, description["step"], description["trained_head"])
    except (CosdaError, MemoryError):
        raise
    except Exception as error:  # Orbax and TensorStore raise many types for a damaged file
        for refusal in (_refusal_in(folder), system_error(error)):
            if refusal and not isinstance(refusal, _LOST):
                where = refusal.filename or folder
                raise CosdaError(cannot_read(where, refusal, _TRY_AGAIN)) from error
        raise DamagedCheckpointError(folder, error) from error


def read_newest(workdir: Path, groups: tuple[str, ...] = ("",)) -> Checkpoint:
    """Read a work directory's newest checkpoint that is not damaged."""
    for folder in reversed(step_folders(workdir)):
        try:
            return read(folder, groups)
        except DamagedCheckpointError as error:
            _log.warning("%s Falling back to the one before.", error)
    raise CosdaError(
        f"Every checkpoint in {RunFolder(workdir).checkpoints} is damaged. Restore one from a "
        "backup, or start again in another work directory."
    )


def holds_network(path: Path) -> bool:
    """Return whether the folder is a checkpoint, or a work directory that has one."""
    return os.path.exists(path / DESCRIPTION_FILE) or bool(RunFolder(path).trained)


def read_network(path: Path) -> Checkpoint:
    """Read the network of a checkpoint, a converted folder, a work directory or an export."""
    checkpoint = _read_exported(path) if os.path.isfile(path) else _read_folder(path)
    refuse_stale_taught(path, checkpoint.spec.classes.names)
    return checkpoint


def _read_folder(path: Path) -> Checkpoint:
    groups = ("model/", "teacher/")
    if os.path.exists(path / DESCRIPTION_FILE):
        return read(path, groups)
    if not (run := RunFolder(path).trained):
        hint = f" Did you mean {taught}?" if (taught := path / TAUGHT_FOLDER).is_dir() else ""
        raise CosdaError(
            f"{path} holds no checkpoint. Give a work directory, a converted folder, or a "
            f"safetensors file that `cosda export` wrote.{hint}"
        )
    if run.path == RunFolder(path).stages[0].path:
        raise CosdaError(
            f"{path} has not reached its second stage. Finish it with `cosda adapt --workdir "
            f"{path}`, or give {run.path} for the first stage's network."
        )
    checkpoint = read_newest(run.path, groups)
    _log.info("Using %s", step_folder(run.path, checkpoint.step))
    return checkpoint


def read_export_description(path: Path) -> tuple[NetworkSpec, bool] | None:
    """Return the network that `cosda export` described in a file, and whether its head is trained.

    The result is None for any other file.
    """
    try:
        if not (text := read_metadata(path).get(METADATA_KEY)):
            return None
        description = json.loads(text)
        return parse_spec(description, path), description.get("trained_head", True)
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise CosdaError(f"The description inside {path} is damaged. Export it again.") from error


def _read_exported(path: Path) -> Checkpoint:
    if not (description := read_export_description(path)):
        raise CosdaError(
            f"{path} is a file, but not a safetensors file that `cosda export` wrote. If it holds "
            "torch weights, run `cosda convert` on it, and give the folder it makes."
        )
    (spec, trained_head), tensors, arrays = description, read_torch_checkpoint(path), {}
    if spec.backbone not in BACKBONES or spec.head not in HEADS:
        raise CosdaError(f"{path} holds a network that this release has not. Upgrade cosda-jax.")
    for name, declared in networks.arrays_of(networks.Network(spec)).items():
        stored_name = HEADS[spec.head].file_prefix + naming.reference_name(spec, name)
        array = naming.from_torch_axes(tensors.get(stored_name, np.empty(0)))
        arrays[name] = np.ascontiguousarray(array, np.float32)
        if array.shape != declared.shape or not np.isfinite(arrays[name]).all():
            raise CosdaError(
                f"{path} is damaged: {stored_name} is missing, misshapen or not finite. Export it "
                "again."
            )
    return Checkpoint.of_network(spec, arrays, trained_head=trained_head)


def trained_bands(path: Path) -> tuple[int | str, ...]:
    """Return the image bands that the network at `path` was trained on, if it is trained.

    An unreadable checkpoint gives none here; `read_network` reports it.
    """
    run = RunFolder(path).trained
    for folder in (path, *(step_folders(run.path)[::-1] if run else ())):
        with contextlib.suppress(CosdaError, KeyError, TypeError):
            description = read_json(folder / DESCRIPTION_FILE)
            return parse_spec(description, folder).bands if description["trained_head"] else ()
    return ()


def _refusal_in(path: Path) -> OSError | None:
    """Try to open each file, since Orbax reports one that it may not open as missing."""
    try:
        if path.is_dir():
            return next(filter(None, map(_refusal_in, path.iterdir())), None)
        path.open("rb").close()
    except OSError as error:
        return None if isinstance(error, _LOST) else error
    return None


def _checksum(array: np.ndarray) -> int:
    return zlib.crc32(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)
