"""Says which settings the auto recipe follows, ignores or refuses."""

from cosda_jax.config import replaced
from cosda_jax.errors import CosdaError, one_of
from cosda_jax.method.looks import LOOKS
from cosda_jax.run.idle_settings import Idle, not_among, of_any_recipe, others_of
from cosda_jax.run.sizes import patch_size
from cosda_jax.settings import Settings

DECODERS = ("light", "thin")  # the heads that it can train
CHOSEN_BY_RUN = "nearest"  # the value of auto.look that leaves the choice to the run
_IGNORED = not_among(
    "steps", "seed", "batch_size", "init", "balanced_weight", "dice_weight", "first_stage_share",
    "log_every", "checkpoint_every", "keep_checkpoints", "auto", "augment.crop_size",
    "augment.color", "data.source", "data.source_images", "data.target", "data.labelled_target",
    "data.val", "data.classes", "data.val_classes", "data.ignore_labels", "data.source_scale",
    "data.target_scale", "data.bands", "data.skip_bad_files", "data.workers", "model.backbone",
    "model.head", "model.style", "model.size", "model.dropout", "model.dtype", "optimizer",
    "cosine", "max_bad_steps", "recipe",
)  # fmt: skip


def idle_settings(settings: Settings) -> Idle:
    """Yields the settings that have no effect in this recipe, each with the reason."""
    yield " ".join(_IGNORED), "the auto recipe follows only the settings in docs/auto.md"
    yield from of_any_recipe(settings)
    yield "optimizer.backbone_multiplier", "the auto recipe's encoder is frozen"
    yield "cosine.wait_share", "the auto recipe's cosine loss starts with its rounds"
    if not settings.auto.rounds:
        yield f"first_stage_share {others_of('cosine')}", "auto.rounds is 0"


def memory_advice(settings: Settings) -> str:
    """Says what to change when this recipe runs out of memory."""
    return (
        "In a new run, use a smaller DINOv2 as --init, a lower batch_size or, for the host's "
        "memory, fewer auto.pool_tokens."
    )


def supported(settings: Settings) -> Settings:
    """Refuses what the recipe cannot run with, and resets the settings that it ignores."""
    if settings.model.head not in DECODERS:
        raise CosdaError(
            f"The auto recipe cannot train model.head={settings.model.head}. Leave it as "
            "--config auto has it, or choose another --config."
        )
    if not (settings.init and settings.augment.crop_size and settings.data.target):
        needs = {"--init": settings.init, "--target": settings.data.target}
        missing = next((flag for flag, given in needs.items() if not given), "augment.crop_size")
        raise CosdaError(f"The auto recipe needs {missing}. Give it.")
    if any(length % patch_size(settings) for length in settings.augment.crop_size):
        raise CosdaError(
            "The auto recipe crops whole patches. Give augment.crop_size in multiples of "
            f"{patch_size(settings)}."
        )
    one_of("auto.look", settings.auto.look, (CHOSEN_BY_RUN, "none", *LOOKS))
    return replaced(settings, _IGNORED)
