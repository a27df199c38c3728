"""A small decoder on a frozen DINOv2, with self-training and its own control.

    cosda adapt --config auto --workdir RUN --classes FILE --source DIR --target DIR

docs/auto.md describes it, and docs/results.md has its scores.
"""

from ml_collections import ConfigDict

import cosda_jax


def get_config() -> ConfigDict:
    config = cosda_jax.default_config()
    config.recipe, config.auto.cpu_bfloat16 = "auto", True
    config.init = "facebook/dinov2-small"
    config.steps, config.first_stage_share = 800, 0.55
    config.log_every = 100
    config.batch_size = 2
    config.dice_weight = 1.0
    config.augment.crop_size = (84, 84)  # 6 x 6 patches
    config.augment.color = 0.3
    config.model.backbone, config.model.head = "dinov2", "light"
    config.model.dropout = 0.2
    config.optimizer.name = "muon"
    config.optimizer.learning_rate, config.optimizer.head_multiplier = 7e-3, 1.0
    config.optimizer.weight_decay = 0.02
    config.optimizer.warmup_steps, config.optimizer.decay_steps = 20, 0
    config.cosine.weight, config.cosine.dict_size = 0.0, 256
    return config
