"""The paper's method for a laptop: a small ResNet with the cosine loss.

    python train.py --workdir RUN --classes FILE --source DIR --target DIR

docs/results.md has its scores, and the reasons for these values.
"""

from ml_collections import ConfigDict

import cosda_jax


def get_config() -> ConfigDict:
    config = cosda_jax.default_config()
    config.recipe = "one_stage"
    config.init = "timm/resnet18.a1_in1k"
    config.steps = 400
    config.eval_every, config.checkpoint_every = 400, 200
    config.batch_size = 4
    config.source_statistics = False
    config.dice_weight = 1.0
    config.data.auto_scale = True
    # With few classes, rare-class sampling would make the source's batches, and so their
    # batch-norm statistics, unlike the target's.
    config.data.rare_class_temperature, config.data.rare_class_min_classes = 0.1, 5
    config.augment.crop_size = (128, 128)
    config.augment.flip = True
    config.augment.color = 0.3
    config.model.backbone, config.model.head = "resnet18", "slim"
    config.model.batch_norm, config.model.batch_norm_momentum = "trainable", 0.05
    config.optimizer.name = "adamw"
    config.optimizer.learning_rate, config.optimizer.head_multiplier = 1e-3, 3.0
    config.optimizer.weight_decay = 0.01
    config.optimizer.warmup_steps, config.optimizer.decay_steps = 20, 0
    config.cosine.weight, config.cosine.wait_share = 1.0, 0.1
    config.cosine.threshold, config.cosine.dict_size = 0.3, 1000
    return config
