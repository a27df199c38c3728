"""Says what to change when a whole network's step does not fit into memory."""

import jax

from cosda_jax.settings import Settings
from cosda_jax.step.algorithm import uses_target


def memory_advice(settings: Settings) -> str:
    """Names only the settings that would make this run's step smaller."""
    model, cosine = settings.model, settings.cosine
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
