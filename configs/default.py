"""The recipe for a laptop: an ImageNet ResNet-18 under the fine decoder, with class mixing.

    cosda train --workdir RUN --classes FILE --source DIR --target DIR

docs/results.md has its scores.
"""

from ml_collections import ConfigDict

import cosda_jax


def get_config() -> ConfigDict:
    config = cosda_jax.default_config()
    config.init = "timm/resnet18.a1_in1k"
    config.steps = 1500
    config.eval_every, config.checkpoint_every = 500, 250
    config.batch_size = 2
    config.source_statistics = False
    config.dice_weight = 2.0
    config.data.auto_scale = True
    config.data.rare_class_temperature = 0.1
    config.augment.crop_size = (193, 193)
    config.augment.flip = True
    config.augment.scale = 0.2
    config.augment.color = 0.3
    config.augment.fourier = 0.0  # on small crops it paints one class in another's colours
    config.model.backbone, config.model.head = "resnet18", "fine"
    config.model.aspp_rates = (1, 2, 4, 6)
    config.model.batch_norm, config.model.batch_norm_momentum = "trainable", 0.02
    # Early layers take on each domain's look; two crops would give deep ones noisy statistics.
    config.model.fixed_weight_stages = config.model.batch_statistics_stages = 2
    config.optimizer.name = "adamw"
    config.optimizer.learning_rate = 2e-4
    config.optimizer.head_multiplier = 15.0
    config.optimizer.weight_decay = 0.01
    config.optimizer.warmup_steps, config.optimizer.decay_steps = 20, 0
    config.cosine.weight = 0.0
    config.teacher.mix_weight = 1.0
    config.teacher.confidence = 0.9
    config.teacher.wait_share = 0.5
    return config
