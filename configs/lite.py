"""EfficientNet-Lite0 under the DeepLabV2 head, with the paper's losses, for a laptop.

    cosda train --config lite --workdir runs/lite --init efficientnet-lite0.pth \\
        --source DATA --target DATA --val DATA

docs/results.md has its scores.
"""

from ml_collections import ConfigDict

import cosda_jax


def get_config() -> ConfigDict:
    config = cosda_jax.load_config("small")
    config.expects_init = True
    config.steps = 2000
    config.eval_every = config.checkpoint_every = 1000
    config.batch_size = 2
    config.source_statistics = False
    config.data.source_size = config.data.target_size = (385,)
    config.augment.crop_size = (161, 161)
    config.augment.flip = True
    config.model.network = "lite0"
    config.model.aspp_rates = (1, 2, 4, 6)
    config.model.batch_norm_momentum = 0.02
    config.optimizer.learning_rate = 3e-4
    config.optimizer.head_multiplier = 5.0
    return config
