"""A DINOv2 trained with class mixing, at a laptop's size.

    cosda train --config vit --workdir RUN --classes FILE --source DIR --target DIR

docs/results.md has its scores. On a GPU, use auto_gpu.
"""

from ml_collections import ConfigDict

import cosda_jax


def get_config() -> ConfigDict:
    config = cosda_jax.default_config()
    config.recipe, config.init = "one_stage", "facebook/dinov2-small"
    config.steps = 400
    config.eval_every, config.checkpoint_every = 200, 250
    config.source_statistics = False
    config.dice_weight = 2.0
    config.balanced_weight = 1.0  # without it, some seeds never learn whole classes
    config.data.auto_scale = True
    config.data.rare_class_temperature = 0.1
    config.augment.crop_size = (256, 256)  # which the head enlarges to 20 x 20 patches
    config.augment.flip = True
    config.augment.scale = 0.2
    config.augment.color = 0.3
    config.model.backbone, config.model.head = "dinov2", "vfm"
    config.model.fixed_weight_stages = 3
    config.optimizer.name = "adamw"
    config.optimizer.learning_rate = 6e-5
    config.optimizer.head_multiplier = 15.0
    config.optimizer.weight_decay = 0.01
    config.optimizer.warmup_steps, config.optimizer.decay_steps = 20, 0
    config.cosine.weight = 0.0
    config.teacher.mix_weight = 1.0
    config.teacher.confidence = 0.9
    config.teacher.wait_share, config.teacher.decay = 0.6, 0.98
    return config
