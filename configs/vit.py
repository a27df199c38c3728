"""The recipe for a DINOv2 file, sized for a laptop.

    cosda train --config vit --init dinov2-small/model.safetensors --workdir RUN \\
        --classes FILE --source DIR --target DIR

docs/results.md has its scores, and docs/networks.md says how to scale it up for a GPU.
"""

from ml_collections import ConfigDict

import cosda_jax


def get_config() -> ConfigDict:
    config = cosda_jax.load_config("default")
    config.init = ""
    config.steps, config.eval_every = 400, 200
    config.batch_size = 1
    config.balanced_weight = 1.0  # without it, some seeds never learn whole classes
    config.augment.crop_size = (256, 256)  # which the head enlarges to 20 x 20 patches
    config.model.backbone, config.model.head = "dinov2", "vfm"
    config.model.aspp_rates = ()
    config.model.fixed_weight_stages, config.model.batch_statistics_stages = 3, 5
    config.optimizer.learning_rate = 6e-5
    config.teacher.wait_share, config.teacher.decay = 0.6, 0.98
    return config
