"""A narrow DeepLabV2 trained from scratch, in minutes on a CPU.

    cosda train --config small --workdir runs/small --source DATA --target DATA --val DATA

docs/results.md has its scores.
"""

from ml_collections import ConfigDict

import cosda_jax


def get_config() -> ConfigDict:
    config = cosda_jax.default_config()
    config.recipe = "one_stage"
    config.steps = 800
    config.eval_every = config.checkpoint_every = 400
    config.data.source_size = (320, 180)
    config.data.target_size = (256, 128)
    config.model.width = 16
    config.model.blocks = (1, 1, 2, 1)
    config.model.aspp_rates = (2, 4, 6, 8)
    config.model.batch_norm = "trainable"
    config.optimizer.name = "adam"
    config.optimizer.learning_rate = 2e-3
    config.optimizer.weight_decay = 0.0
    config.optimizer.head_multiplier = 1.0
    config.optimizer.decay_steps = 0
    config.cosine.dict_size = 256
    return config
