"""The paper's GTA5 to Cityscapes with VGG16-FCN8s.

    cosda adapt --config gta5_fcn --workdir runs/gta5_fcn \\
        --source gta5:DIR --target cityscapes/train:DIR --val cityscapes/val:DIR

The paper reports 44.3 mIoU; we have not measured this config to the end.
"""

from ml_collections import ConfigDict

import cosda_jax


def get_config() -> ConfigDict:
    config = cosda_jax.default_config()
    config.recipe, config.init = "two_stages", "timm/vgg16.tv_in1k"
    config.first_stage_share = 2 / 3  # BDL stops at 80,000 steps without pseudo-labels
    config.model.network = "fcn8s"
    config.optimizer.name = "adam"
    config.optimizer.learning_rate = 1e-5
    config.optimizer.weight_decay = 0.0
    config.optimizer.head_multiplier = 1.0
    config.optimizer.bias_multiplier = 2.0
    config.optimizer.schedule = "step"
    config.optimizer.decay_steps = 50_000
    config.cosine.weight = 0.001
    config.cosine.threshold = 0.4
    config.cosine.dict_size = 2000
    config.adversarial.learning_rate = 1e-6
    return config
