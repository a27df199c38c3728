"""The paper's SYNTHIA to Cityscapes with ResNet101-DeepLabV2.

    cosda adapt --config synthia_deeplab --workdir runs/synthia_deeplab \\
        --source synthia:DIR --target cityscapes/train:DIR --val cityscapes/val:DIR

The paper reports 53.2 mIoU over 13 classes; we have not measured this config to the end.
"""

from ml_collections import ConfigDict

import cosda_jax


def get_config() -> ConfigDict:
    config = cosda_jax.load_config("gta5_deeplab")
    config.data.source_size = (1280, 760)
    config.cosine.threshold = 0.4
    return config
