"""What to change when a step does not fit into memory."""

import jax

from cosda_jax.settings import Settings
from cosda_jax.step.algorithm import uses_target

_FOR_AUTO = (
    "In a new run, use a smaller DINOv2 as --init, a lower batch_size or, for the host's memory, "
    "fewer auto.pool_tokens."
)


def memory_advice(settings: Settings) -> str:
    """Names only what would make this run's step smaller."""
    model, cosine = settings.model, settings.cosine
    if settings.auto.enabled:
        return _FOR_AUTO
    flags, lower = [], []
    if not model.remat:
        flags.append("--config.model.remat=true")
    if model.dtype == "float32" and jax.default_backend() != "cpu":  # a CPU widens it again
        flags.append("--config.model.dtype=bfloat16")
    if cosine.keeps_dictionary:
        lower.append("cosine.dict_size")
        flags += ["--config.cosine.dict_dtype=bfloat16"] * (cosine.dict_dtype == "float32")
    if settings.batch_size > jax.device_count():
        lower.append("batch_size")
    if settings.augment.crop_size:
        lower.append("augment.crop_size")
    else:
        lower += ["data.source_size", "data.target_size"][: 1 + uses_target(settings)]
    changes = ", ".join([*flags, f"a lower {' or '.join(lower)}"])
    return f"These settings help: {changes}."
