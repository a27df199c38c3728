"""What to change when a step does not fit into memory."""

import jax

from cosda_jax.settings import Settings
from cosda_jax.step.algorithm import uses_target


def memory_advice(settings: Settings) -> str:
    """Names only what would make this run's step smaller."""
    model, cosine = settings.model, settings.cosine
    if settings.auto.enabled:
        return _for_auto(settings)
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


def _for_auto(settings: Settings) -> str:
    anew = "a lower batch_size, a smaller DINOv2 as --init or, for the host, fewer auto.pool_tokens"
    if settings.auto.encoder_share and not settings.model.remat:
        return f"Add --config.model.remat=true, and the run resumes. In a new run, use {anew}."
    return f"In a new run, use {anew}."
