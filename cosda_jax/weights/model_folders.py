"""Reads a model's folder as the hub lays it out: one file or shards, beside a config.json."""

import re
from pathlib import Path

from cosda_jax.errors import CosdaError, some
from cosda_jax.files import read_json
from cosda_jax.models.backbones.base import Tensors
from cosda_jax.weights.containers import read_torch_checkpoint

_INDEX_SUFFIX = ".index.json"
WEIGHTS_FILES = tuple(
    name + suffix
    for name in ("model.safetensors", "pytorch_model.bin")
    for suffix in ("", _INDEX_SUFFIX)
)
_WEIGHTS_SUFFIXES = (".safetensors", ".bin", ".pth", ".pt", ".ckpt")
# What torch.compile, checkpointing, FSDP and DataParallel put into the names of a part they wrap.
_WRAPPER = re.compile(
    r"(?<=\.)(_orig_mod|_checkpoint_wrapped_module|_fsdp_wrapped_module|module)\."
)


def weights_file(path: Path) -> Path:
    """Return the file or shard index to read, given a folder, a file or one of several shards."""
    if not path.is_dir():
        whole = re.sub(r"-\d{5}-of-\d{5}(?=\.)", "", path.name)
        index = path.parent / (whole + _INDEX_SUFFIX)
        return index if whole != path.name and path.exists() and index.is_file() else path
    found = _usual_files(path)[:1] or _candidates(path)
    if len(found) > 1:
        names = some([file.name for file in found])
        raise CosdaError(f"{path} holds several files of weights ({names}). Name one of them.")
    if not found:
        raise CosdaError(
            f"{path} holds no {WEIGHTS_FILES[0]}, and no other weights. Give a file, or the "
            "folder of a downloaded model."
        )
    return found[0]


def holds_weights(folder: Path) -> bool:
    return bool(_usual_files(folder) or _candidates(folder))


def is_folders_model(file: Path) -> bool:
    """Return whether a config.json beside the file describes it, and not another download."""
    plain = re.sub(r"\.(fp16|bf16|fp32)(?=\.)", "", file.name)  # as in model.fp16.safetensors
    return plain in WEIGHTS_FILES or _candidates(file.parent) == [file]


def shards_of(file: Path) -> list[str]:
    """Name the shards that an index file lists. Other files have no shards."""
    if not file.name.endswith(_INDEX_SUFFIX):
        return []
    places = read_json(file).get("weight_map")
    if not (isinstance(places, dict) and places and all(map(_is_plain_name, places.values()))):
        raise CosdaError(f"{file} does not list shards that lie beside it. Download it again.")
    return sorted(set(places.values()))


def read_tensors(file: Path) -> Tensors:
    """Read all tensors of a file, or of the shards that an index file lists."""
    tensors = Tensors()
    for part in shards_of(file) or [file.name]:
        tensors |= read_torch_checkpoint(file.parent / part)
    plain = {_WRAPPER.sub("", name): tensor for name, tensor in tensors.items()}
    return plain if len(plain) == len(tensors) else tensors


def _usual_files(folder: Path) -> list[Path]:
    return [folder / name for name in WEIGHTS_FILES if (folder / name).is_file()]


def _candidates(folder: Path) -> list[Path]:
    files = (file for file in folder.glob("[!.]*") if file.suffix in _WEIGHTS_SUFFIXES)
    return sorted({weights_file(file) for file in files if file.is_file()})


def _is_plain_name(shard: object) -> bool:
    return isinstance(shard, str) and bool(re.fullmatch(r"\w[^/\\:\0]*", shard))
