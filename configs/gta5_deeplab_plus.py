"""`gta5_deeplab` with class mixing and stronger augmentation. Unmeasured.

    cosda train --config gta5_deeplab_plus --workdir runs/plus \\
        --source gta5:DIR --target cityscapes/train:DIR --val cityscapes/val:DIR
"""

from ml_collections import ConfigDict

import cosda_jax


def get_config() -> ConfigDict:
    config = cosda_jax.load_config("gta5_deeplab")
    config.recipe = "one_stage"
    config.batch_size = 2
    config.source_statistics = False
    config.model.fixed_weight_stages = config.model.batch_statistics_stages = 2
    config.augment.crop_size = (512, 512)
    config.augment.flip = True
    config.augment.color = 0.3
    config.augment.fourier = 0.01
    config.data.rare_class_temperature = 0.1
    config.teacher.mix_weight = 1.0
    return config
