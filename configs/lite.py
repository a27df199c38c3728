"""EfficientNet-Lite0 under the DeepLabV2 head, with the paper's losses, for a laptop.

    cosda train --config lite --workdir runs/lite --init imagenet \\
        --source DATA --target DATA --val DATA

docs/results.md has its scores.
"""

from ml_collections import ConfigDict

import cosda_jax


def get_config() -> ConfigDict:
    config = cosda_jax.load_config("small")
    config.expects_init = True
    config.steps = 2000
    config.eval_every, config.checkpoint_every = 1000, 250
    config.batch_size = 2
    config.source_statistics = False
    config.data.source_size = (513,)
    config.data.target_size = (417,)
    config.augment.crop_size = (193, 193)
    config.augment.flip = True
    config.model.network = "lite0"
    config.model.aspp_rates = (1, 2, 4, 6)
    config.model.batch_norm_momentum = 0.02
    # Early layers take on each domain's look; two crops would give deep ones noisy statistics.
    config.model.fixed_weight_stages = config.model.batch_statistics_stages = 2
    config.optimizer.learning_rate = 1.5e-4
    config.optimizer.head_multiplier = 20.0
    config.cosine.weight = 1.0
    config.cosine.threshold = 0.3
    return config
