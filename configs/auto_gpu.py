"""`auto` at a GPU's size: ViT-B in bfloat16, larger images and more steps.

    cosda adapt --config auto_gpu --workdir RUN --classes FILE --source DIR --target DIR

Unmeasured at this size. docs/auto.md describes it.
"""

from ml_collections import ConfigDict

import cosda_jax


def get_config() -> ConfigDict:
    config = cosda_jax.default_config()
    config.recipe = "auto"
    config.auto.largest_side, config.auto.pool_tokens = 1024, 2**19
    config.init = "facebook/dinov2-base"
    config.steps, config.first_stage_share = 4000, 0.6
    config.log_every = 100
    config.batch_size = 4
    config.dice_weight = 1.0
    config.augment.crop_size = (84, 84)  # 6 x 6 patches
    config.augment.color = 0.3
    config.model.backbone, config.model.head = "dinov2", "light"
    config.model.dropout = 0.2
    config.model.dtype = "bfloat16"
    config.optimizer.name = "adamw"
    config.optimizer.learning_rate, config.optimizer.head_multiplier = 3e-3, 1.0
    config.optimizer.weight_decay = 0.05
    config.optimizer.warmup_steps, config.optimizer.decay_steps = 20, 0
    config.cosine.weight, config.cosine.dict_size = 0.0, 256
    return config
