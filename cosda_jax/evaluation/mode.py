"""How a network is called when it only predicts."""

from cosda_jax.models.spec import Mode


def inference_mode(dtype: str = "float32") -> Mode:
    """For every pass of this package. It is called before tracing, so it may use the device."""
    return Mode(dtype=dtype)
