"""Downloads weights from the Hugging Face hub, and tells a model's name there from a path."""

import contextlib
import logging
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from cosda_jax.errors import CosdaError
from cosda_jax.weights.model_configs import CONFIG_FILE, PREPROCESSOR_FILE, read_model_config
from cosda_jax.weights.model_folders import WEIGHTS_FILES, shards_of

_NAME = re.compile(r"(\w[\w-]*)/\w[\w.-]*", re.ASCII)
# Such as .pth, .safetensors or .h5, and unlike timm's tags, such as .a1_in1k or .lvd142m.
_FILE_SUFFIX = re.compile(r"\.([a-z]+|[a-z][a-z\d]{1,2}|7z)([.-]|$)|\.(pth?|ckpt)_", re.IGNORECASE)
_USUAL_FOLDERS = re.compile(
    r"(run|weight|checkpoint|ckpt|model|out|output|result|log|download|snapshot|experiment)s?"
    r"|data|pretrained|converted|tmp|work_?dirs?",
    re.IGNORECASE,
)
_ELSEWHERE = "or download the model elsewhere, and give its folder in place of the name"

_log = logging.getLogger(__name__)


class Download(NamedTuple):
    folder: Path
    revision: str


def has_form_of_name(text: str) -> bool:
    """Return whether the text looks like OWNER/MODEL, and not like a usual folder or file."""
    match = _NAME.fullmatch(text)
    return bool(match and not _USUAL_FOLDERS.fullmatch(match[1]) and not _FILE_SUFFIX.search(text))


def is_name(text: str) -> bool:
    """Return whether the text names a model on the hub.

    Text that may be a path, even a mistyped one, does not, so it never causes a download.
    """
    return has_form_of_name(text) and not os.path.exists(os.path.dirname(text))


def local_path(text: str) -> Path:
    """Return the text as a path. If it is missing and looks like a hub name, explain that."""
    if has_form_of_name(text) and not os.path.exists(text):
        raise CosdaError(
            f"There is no {text}. It was read as a path, since {os.path.dirname(text)} is or was "
            "here. Mend it or, for the hub's model of that name, work in another folder."
        )
    return Path(text)


def fetch(name: str) -> Download:
    """Return the model's folder in the hub's cache, downloading it only if it is not there."""
    from huggingface_hub import errors  # slow to import, and seldom needed

    try:
        with _quiet_library():
            folder = _cached(name) or _download(name)
    except errors.HFValidationError as error:
        raise _unknown(name) from error
    return Download(folder, revision=folder.name)


def _cached(name: str) -> Path | None:
    from huggingface_hub import try_to_load_from_cache

    found = (try_to_load_from_cache(name, file) for file in WEIGHTS_FILES)
    weights = next((Path(path) for path in found if isinstance(path, str)), None)
    if not weights or not all((weights.parent / shard).exists() for shard in shards_of(weights)):
        return None
    if try_to_load_from_cache(name, CONFIG_FILE) is None:  # timm caches the weights alone
        try:
            _download_file(name, CONFIG_FILE, weights.parent)
        except CosdaError:
            _log.warning(
                "The hub's cache has the weights of %s, but its %s could not be fetched. Only "
                "its tensors tell what it is.",
                *(name, CONFIG_FILE),
            )
    return weights.parent


def _download(name: str) -> Path:
    _log.info("Asking the Hugging Face hub for %s. A download is kept for later runs.", name)
    folder = _download_file(name, CONFIG_FILE, None)
    # This refuses another architecture before its weights are downloaded.
    if folder and (config := read_model_config(folder, name)) and config.normalization[0] is None:
        _download_file(name, PREPROCESSOR_FILE, folder)
    for file in WEIGHTS_FILES:
        if found := _download_file(name, file, folder):
            for shard in shards_of(found / file):
                _download_file(name, shard, found)
            return found
    if folder:
        raise CosdaError(
            f"{name} on the Hugging Face hub has none of {', '.join(WEIGHTS_FILES)}. Download "
            "its file of weights, and give that in place of the name."
        )
    raise _unknown(name)


def _download_file(name: str, file: str, snapshot: Path | None) -> Path | None:
    """Download one file at the revision of `snapshot`, and return the folder that holds it.

    The result is None if the model has no such file.
    """
    from huggingface_hub import errors, hf_hub_download

    revision = snapshot.name if snapshot else None
    try:
        return Path(hf_hub_download(name, file, revision=revision)).parent
    except Exception as error:  # its own types, and those of its HTTP and storage clients
        is_wrapped = isinstance(error, errors.LocalEntryNotFoundError)
        cause = error.__cause__ if is_wrapped and error.__cause__ else error
        status = cause.response.status_code if isinstance(cause, errors.HfHubHTTPError) else None
        if status == 404 and not isinstance(cause, errors.RepositoryNotFoundError):
            return None
        raise _explained(name, cause, status) from error


def _explained(name: str, cause: BaseException, status: int | None) -> CosdaError:
    from huggingface_hub import constants, errors

    if isinstance(cause, errors.GatedRepoError):
        return CosdaError(
            f"{name} is a gated model. Accept its terms at https://huggingface.co/{name}, then "
            "log in with `hf auth login`, or set HF_TOKEN."
        )
    if isinstance(cause, errors.RepositoryNotFoundError):
        return _unknown(name)
    if status in (401, 403):
        return CosdaError(
            f"The hub, or a proxy before it, refuses access to {name} (HTTP {status}). Check the "
            f"name and your token (`hf auth whoami`), {_ELSEWHERE}."
        )
    if status:
        return CosdaError(
            f"The hub could not serve {name} (HTTP {status}). Try again later, {_ELSEWHERE}."
        )
    if isinstance(cause, errors.OfflineModeIsEnabled):
        return CosdaError(
            f"{name} is not in the hub's cache, and HF_HUB_OFFLINE forbids a download. Unset it, "
            f"{_ELSEWHERE}."
        )
    if isinstance(cause, OSError) and cause.errno and not isinstance(cause, ConnectionError):
        return CosdaError(
            f"Cannot keep {name} in {constants.HF_HUB_CACHE}: {cause.strerror}. Check the free "
            "space and permissions there, or set HF_HUB_CACHE to another folder."
        )
    return CosdaError(
        f"{name} is not on this machine, and the connection to the Hugging Face hub failed "
        f"({type(cause).__name__}). Check the network, {_ELSEWHERE}."
    )


def _unknown(name: str) -> CosdaError:
    return CosdaError(
        f"{name} is neither a path here nor a model on the Hugging Face hub. Check its spelling "
        "or, if it is private, log in with `hf auth login`."
    )


@contextlib.contextmanager
def _quiet_library() -> Iterator[None]:
    """Silence huggingface_hub, which would log every retry."""
    from huggingface_hub import logging as library

    level = library.get_verbosity()
    library.set_verbosity_error()
    try:
        yield
    finally:
        library.set_verbosity(level)
