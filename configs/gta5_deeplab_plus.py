"""`gta5_deeplab` with the ideas of `lite_plus`. Unmeasured at full size.

    cosda train --config gta5_deeplab_plus --workdir runs/plus --init resnet101.pth \\
        --source gta5:DIR --target cityscapes/train:DIR --val cityscapes/val:DIR
"""

from ml_collections import ConfigDict

import cosda_jax


def get_config() -> ConfigDict:
    config = cosda_jax.load_config("gta5_deeplab")
    lite_plus = cosda_jax.load_config("lite_plus")
    config.batch_size = 2
    config.source_statistics = False
    config.model.fixed_weight_stages = lite_plus.model.fixed_weight_stages
    config.model.batch_statistics_stages = lite_plus.model.batch_statistics_stages
    config.augment = lite_plus.augment
    config.augment.crop_size = (512, 512)
    config.data.rare_class_temperature = lite_plus.data.rare_class_temperature
    config.teacher.mix_weight = lite_plus.teacher.mix_weight
    return config
