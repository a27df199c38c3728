"""GTA5 to Cityscapes with DINOv2 ViT-B, by VFM-UDA's recipe. Unmeasured.

    cosda train --config gta5_vit --workdir runs/gta5_vit \\
        --source gta5:DIR --target cityscapes/train:DIR --val cityscapes/val:DIR

VFM-UDA reports 77.1 mIoU; we have not trained this config. Its batch suits four GPUs of 24 GB.
"""

from ml_collections import ConfigDict

import cosda_jax


def get_config() -> ConfigDict:
    config = cosda_jax.default_config()
    config.recipe, config.init = "one_stage", "facebook/dinov2-base"
    config.steps = 40_000
    config.batch_size = 8
    config.data.source_scale = 1440 / 1052
    config.data.target_scale = 1.0
    config.data.rare_class_temperature = 0.05
    config.augment.crop_size = (1024, 1024)
    config.augment.flip = True
    config.augment.scale = 0.1
    config.augment.color = 0.25
    config.augment.blur = 0.5
    config.model.backbone = "dinov2"
    config.model.size = "base"
    config.optimizer.name = "adamw"
    config.optimizer.learning_rate = 1.41e-5
    config.optimizer.head_multiplier = 10.0
    config.optimizer.weight_decay = 0.01
    config.optimizer.warmup_steps = 1500
    config.optimizer.decay_steps = 0
    config.optimizer.poly_power = 1.0
    config.cosine.weight = 0.0
    config.teacher.mix_weight = config.teacher.mask_weight = 1.0
    config.teacher.decay = 0.999
    config.teacher.mirror = True
    config.teacher.margins = (3, 25, 3, 3)
    return config
