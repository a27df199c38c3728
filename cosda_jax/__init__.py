"""Domain adaptation for semantic segmentation in JAX.

The names in `__all__` are the public interface; every submodule is private.
"""

# ruff: noqa: F401
import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from cosda_jax.config import default_config, load_config
    from cosda_jax.errors import CosdaError
    from cosda_jax.inference.model import load
    from cosda_jax.interface import adapt, convert, distill, evaluate, export, train
    from cosda_jax.method.cosine import cosine_loss
    from cosda_jax.method.dictionary import FeatureDictionary
    from cosda_jax.scoring.scores import confusion_matrix, mean_iou
    from cosda_jax.weights.containers import read_torch_checkpoint

# Imported on first use, so that `cosda --help` does not wait for JAX.
_MODULES = {
    "CosdaError": "errors",
    "FeatureDictionary": "method.dictionary",
    "adapt": "interface",
    "confusion_matrix": "scoring.scores",
    "convert": "interface",
    "cosine_loss": "method.cosine",
    "default_config": "config",
    "distill": "interface",
    "evaluate": "interface",
    "export": "interface",
    "load": "inference.model",
    "load_config": "config",
    "mean_iou": "scoring.scores",
    "read_torch_checkpoint": "weights.containers",
    "train": "interface",
}
__all__ = list(_MODULES)


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
