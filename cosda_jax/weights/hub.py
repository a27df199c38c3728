"""Weights that the Hugging Face hub holds, by their name there."""

import contextlib
import logging
from pathlib import Path

from cosda_jax.errors import CosdaError

WEIGHTS_FILE = "model.safetensors"

_log = logging.getLogger(__name__)


def fetch(name: str) -> Path:
    """From the hub's cache if it is there, so that only the first use needs a network."""
    import huggingface_hub  # slow to import, and few commands need it

    with contextlib.suppress(OSError, ValueError):
        return Path(huggingface_hub.hf_hub_download(name, WEIGHTS_FILE, local_files_only=True))
    _log.info("Downloading %s from the Hugging Face hub. It is kept for later runs.", name)
    library = logging.getLogger("huggingface_hub")
    level = library.level
    library.setLevel(logging.ERROR)  # it would narrate every retry
    try:
        return Path(huggingface_hub.hf_hub_download(name, WEIGHTS_FILE))
    except Exception as error:  # its own types, and those of its HTTP and storage clients
        raise CosdaError(
            f"{name} is not on this machine, and could not be downloaded "
            f"({type(error).__name__}). Get https://huggingface.co/{name}/resolve/main/"
            f"{WEIGHTS_FILE} elsewhere, and pass that file as --init."
        ) from error
    finally:
        library.setLevel(level)
