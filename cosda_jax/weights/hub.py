"""Downloads weights from the Hugging Face hub, and tells a model's name there from a path."""

import logging
import os
import re
import textwrap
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
_UNKNOWN = (
    "{} is neither a path here nor a model on the Hugging Face hub. Check its spelling or, if it "
    "is private, log in with `hf auth login`."
)

_log = logging.getLogger(__name__)


class Located(NamedTuple):
    """Where some weights lie on this machine."""

    path: Path
    revision: str = ""  # if they come from the hub


def has_form_of_name(text: str) -> bool:
    """Return whether the text looks like OWNER/MODEL, and not like a usual folder or file."""
    match = _NAME.fullmatch(text)
    return bool(match and not _USUAL_FOLDERS.fullmatch(match[1]) and not _FILE_SUFFIX.search(text))


def is_name(text: str) -> bool:
    """Return whether the text names a model on the hub.

    Text that may be a path, even a mistyped one, does not, so it never causes a download.
    """
    return has_form_of_name(text) and not os.path.exists(os.path.dirname(text))


def locate(text: str) -> Located:
    """Find the weights of a path or a name. A model that the hub's cache lacks is downloaded."""
    if is_name(text):
        return _fetch(text)
    if has_form_of_name(text) and not os.path.exists(text):
        raise CosdaError(
            f"There is no {text}. It was read as a path, since {os.path.dirname(text)} is here. "
            "Fix it or, for the hub's model of that name, work in another folder."
        )
    return Located(Path(text))


def _fetch(name: str) -> Located:
    from huggingface_hub import errors, utils  # slow to import, and seldom needed

    level = utils.logging.get_verbosity()
    utils.logging.set_verbosity_error()  # it would log every retry
    try:
        folder = _cached(name) or _download(name)
    except CosdaError:
        raise
    except Exception as error:  # its own types, and those of its HTTP and storage clients
        is_wrapped = isinstance(error, errors.LocalEntryNotFoundError)
        raise CosdaError(_advice(name, (is_wrapped and error.__cause__) or error)) from error
    finally:
        utils.logging.set_verbosity(level)
    return Located(folder, revision=folder.name)


def _advice(name: str, cause: BaseException) -> str:
    from huggingface_hub import errors

    if isinstance(cause, errors.GatedRepoError):
        advice = f"It is a gated model. Accept its terms at https://huggingface.co/{name}"
    elif isinstance(cause, errors.RepositoryNotFoundError | errors.HFValidationError):
        return _UNKNOWN.format(name)
    else:
        said = textwrap.shorten(str(cause) or type(cause).__name__, 300)
        advice = f"{said.rstrip('.')}. Check the network and HF_HUB_CACHE"
    return (
        f"Cannot download {name} from the Hugging Face hub. {advice}, and log in with `hf auth "
        "login` if need be. Or download the model elsewhere, and give its folder for the name."
    )


def _cached(name: str) -> Path | None:
    from huggingface_hub import try_to_load_from_cache

    found = (try_to_load_from_cache(name, file) for file in WEIGHTS_FILES)
    weights = next((Path(path) for path in found if isinstance(path, str)), None)
    if not weights or not all((weights.parent / shard).exists() for shard in shards_of(weights)):
        return None
    # timm caches the weights alone, and another architecture may have the same tensors.
    if try_to_load_from_cache(name, CONFIG_FILE) is None:
        _download_file(name, CONFIG_FILE, weights.parent)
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
    raise CosdaError(_UNKNOWN.format(name))


def _download_file(name: str, file: str, snapshot: Path | None) -> Path | None:
    """Download one file at the revision of `snapshot`, and return the folder that holds it.

    The result is None if the model has no such file.
    """
    from huggingface_hub import errors, hf_hub_download

    try:
        return Path(
            hf_hub_download(name, file, revision=snapshot.name if snapshot else None)
        ).parent
    except (errors.HfHubHTTPError, errors.LocalEntryNotFoundError) as error:
        responses = (getattr(own, "response", None) for own in (error, error.__cause__))
        if any(response is not None and response.status_code == 404 for response in responses):
            return None
        raise
