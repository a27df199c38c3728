"""The settings of `cosda distill`: `default`'s network as the student of a larger model.

    cosda distill --checkpoint RUN --out SMALL

docs/distilling.md describes it, and has its scores.
"""

from ml_collections import ConfigDict

import cosda_jax


def get_config() -> ConfigDict:
    config = cosda_jax.default_config()
    config.recipe = "distill"
    config.init = "timm/resnet18.a1_in1k"
    config.steps, config.checkpoint_every = 400, 200
    config.batch_size = 8
    config.dice_weight = 1.0
    config.data.rare_class_temperature = 1.0
    config.augment.crop_size = (128, 128)
    config.augment.flip = True
    config.augment.color = 0.2
    config.model.backbone, config.model.head = "resnet18", "slim"
    config.model.batch_norm, config.model.batch_norm_momentum = "trainable", 0.05
    config.model.fixed_weight_stages = 1
    config.optimizer.name = "adamw"
    config.optimizer.learning_rate, config.optimizer.head_multiplier = 2e-3, 2.0
    config.optimizer.weight_decay = 0.01
    config.optimizer.warmup_steps, config.optimizer.decay_steps = 20, 0
    config.cosine.weight = 0.0
    return config
