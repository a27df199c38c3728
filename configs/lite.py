"""EfficientNet-Lite0 under the DeepLabV2 head, with the paper's losses, for a laptop.

    cosda train --config lite --workdir runs/lite --init imagenet \\
        --source DATA --target DATA --val DATA

docs/results.md has its scores.
"""

from ml_collections import ConfigDict

import cosda_jax


def get_config() -> ConfigDict:
    config = cosda_jax.default_config()
    config.steps = 2000
    config.eval_every, config.checkpoint_every = 1000, 250
    config.batch_size = 2
    config.source_statistics = False
    config.data.source_size, config.data.target_size = (513,), (417,)
    config.augment.crop_size = (193, 193)
    config.augment.flip = True
    config.model.network = "lite0"
    config.model.aspp_rates = (1, 2, 4, 6)
    config.model.batch_norm, config.model.batch_norm_momentum = "trainable", 0.02
    # Early layers take on each domain's look; two crops would give deep ones noisy statistics.
    config.model.fixed_weight_stages = config.model.batch_statistics_stages = 2
    config.optimizer.name = "adam"
    config.optimizer.learning_rate = 1.5e-4
    config.optimizer.head_multiplier = 20.0
    config.optimizer.weight_decay = 0.0
    config.optimizer.decay_steps = 0
    config.cosine.weight = 1.0
    config.cosine.threshold, config.cosine.dict_size = 0.3, 256

    # Unused unless an override calls for them. A resumed run is held to them all the same.
    config.model.width, config.model.blocks = 16, (1, 1, 2, 1)
    return config
