"""The recipe for a laptop: EfficientNet-Lite0 under the fine decoder, with class mixing.

    cosda train --workdir RUN --classes FILE --source DIR --target DIR

docs/results.md has its scores.
"""

from ml_collections import ConfigDict

import cosda_jax


def get_config() -> ConfigDict:
    config = cosda_jax.load_config("lite_plus")
    config.init = "imagenet"
    config.steps, config.eval_every = 1500, 500
    config.dice_weight = 2.0
    config.data.auto_scale = True
    config.augment.scale = 0.2
    config.augment.fourier = 0.0  # on small crops it paints one class in another's colours
    config.model.head = "fine"
    config.optimizer.name = "adamw"
    config.optimizer.learning_rate = 2e-4
    config.optimizer.head_multiplier = 15.0
    config.optimizer.weight_decay = 0.01
    config.optimizer.warmup_steps = 20
    config.teacher.wait_share = 0.5
    config.cosine.weight = 0.0
    return config
