"""The auto recipe at a GPU's size: ViT-B, larger images, and a last stage that trains the encoder.

    cosda adapt --config auto_gpu --workdir RUN --classes FILE --source DIR --target DIR

Unmeasured at this size. docs/auto.md describes it.
"""

from ml_collections import ConfigDict

import cosda_jax


def get_config() -> ConfigDict:
    config = cosda_jax.load_config("auto")
    config.init = "facebook/dinov2-base"
    config.steps, config.auto.encoder_share = 4000, 0.5
    config.batch_size = 4
    config.auto.largest_side, config.auto.pool_tokens = 1024, 2**19
    config.model.dtype = "bfloat16"
    config.optimizer.backbone_multiplier = 0.01
    return config
