"""The paper's GTA5 to Cityscapes with ResNet101-DeepLabV2.

    cosda adapt --config gta5_deeplab --workdir runs/gta5_deeplab \\
        --source gta5:DIR --target cityscapes/train:DIR --val cityscapes/val:DIR

Nearly every setting's default is this experiment's.
The paper reports 49.7 mIoU; we have not measured this config to the end.
"""

from ml_collections import ConfigDict

import cosda_jax


def get_config() -> ConfigDict:
    config = cosda_jax.default_config()
    config.recipe, config.init = "two_stages", "timm/resnet101.tv_in1k"
    config.first_stage_share = 2 / 3  # BDL stops at 80,000 steps without pseudo-labels
    return config
