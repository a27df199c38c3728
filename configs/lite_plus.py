"""`lite` with an averaged teacher and stronger augmentation.

    cosda train --config lite_plus --workdir runs/plus --init imagenet \\
        --source DATA --target DATA --val DATA

docs/results.md has its scores.
"""

from ml_collections import ConfigDict

import cosda_jax


def get_config() -> ConfigDict:
    config = cosda_jax.load_config("lite")
    config.data.rare_class_temperature = 0.1
    config.augment.color = 0.3
    config.augment.fourier = 0.01
    config.teacher.mix_weight = 1.0
    config.teacher.confidence = 0.9
    return config
