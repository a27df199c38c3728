"""The paper's SYNTHIA to Cityscapes with VGG16-FCN8s.

    cosda adapt --config synthia_fcn --workdir runs/synthia_fcn \\
        --source synthia:DIR --target cityscapes/train:DIR --val cityscapes/val:DIR

The paper reports 41.2 mIoU over 16 classes; we have not measured this config to the end.
"""

from ml_collections import ConfigDict

import cosda_jax


def get_config() -> ConfigDict:
    config = cosda_jax.load_config("gta5_fcn")
    config.data.source_size = (1280, 760)
    config.cosine.threshold = 0.2
    return config
