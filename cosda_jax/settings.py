"""Every setting, with its default, its meaning and its range. Sizes are width, height."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

BACKBONE_STAGES = 5
MAX_BANDS = 32


class Rule(NamedTuple):
    """The values that a setting may take, in words and as a test."""

    wording: str
    holds: Callable[[Any], bool]


def _between(low: float, high: float) -> Rule:
    return Rule(f"from {low} to {high}", lambda value: low <= value <= high)


def _at_least(low: int) -> Rule:
    return Rule(f"at least {low}", lambda value: value >= low)


def _one_of(*choices: object) -> Rule:
    return Rule("one of " + ", ".join(map(str, choices)), lambda value: value in choices)


def _is_side(length: int) -> bool:
    return 16 <= length <= 8192


_ANY = Rule("", lambda _: True)
_POSITIVE = Rule("above 0", lambda value: value > 0)
_SHARE = _between(0, 1)
_SIZE = Rule(
    "width,height or a width alone, each from 16 to 8192",
    lambda size: len(size) in (1, 2) and all(map(_is_side, size)),
)
_CROP = Rule(
    "empty, or width,height from 16 to 8192",
    lambda size: len(size) in (0, 2) and all(map(_is_side, size)),
)
_SCALE = Rule("0, or from 0.01 to 8", lambda scale: scale == 0 or 0.01 <= scale <= 8)
_DTYPE = _one_of("float32", "bfloat16")


def _setting(default: Any, meaning: str, rule: Rule = _ANY, *, free: bool = False) -> Any:
    """Declares a setting. `free` marks one that may differ when a run is resumed."""
    return dataclasses.field(
        default=default, metadata={"meaning": meaning, "rule": rule, "free": free}
    )


@dataclass(frozen=True)
class DataSettings:
    source: str = _setting("", "[Labelled images](data.md) (`--source`).")
    source_images: str = _setting(
        "", "Translated images that stand in for the source's own (`--source-images`)."
    )
    target: str = _setting("", "Unlabelled images (`--target`).")
    labelled_target: str = _setting(
        "", "auto: a few labelled target images that join training (`--labelled-target`)."
    )
    val: str = _setting("", "Labelled target images, used only for scores (`--val`).")
    pseudo_labels: str = _setting("", "Folder of target pseudo-labels (`--pseudo-labels`).")
    classes: str | tuple[str, ...] = _setting(
        "", "Classes file, or in Python a list; empty for Cityscapes (`--classes`).", free=True
    )
    val_classes: str | tuple[str, ...] = _setting(
        "", "The same for target labels that are stored differently (`--val-classes`).", free=True
    )
    ignore_labels: tuple[int, ...] = _setting(
        (),
        "Stored label values that mean void (`--ignore-label`).",
        Rule("values from 0 to 65535", lambda values: all(0 <= v <= 65535 for v in values)),
    )
    bands: tuple[int | str, ...] = _setting(
        (),
        "Bands of the images to read; empty follows `init`, or takes them all (`--bands`).",
        Rule(
            f"up to {MAX_BANDS} names, or numbers from 1",
            lambda bands: (
                len(bands) <= MAX_BANDS and all(isinstance(b, str) or b >= 1 for b in bands)
            ),
        ),
    )
    source_size: tuple[int, ...] = _setting(
        (1280, 720), "Source images are resized to this; a width alone keeps their shape.", _SIZE
    )
    target_size: tuple[int, ...] = _setting(
        (1024, 512), "The same for target images; also the input size for evaluation.", _SIZE
    )
    source_scale: float = _setting(
        0.0, "[Scale](training.md#sizes) and crop source images; 0 resizes them instead.", _SCALE
    )
    target_scale: float = _setting(0.0, "The same for target images.", _SCALE)
    auto_scale: bool = _setting(
        False, "Choose each scale that is 0 [from the images](training.md#sizes)."
    )
    rare_class_temperature: float = _setting(
        0.0, "Rare-class sampling: lower favours rare classes more; 0 is off.", _at_least(0)
    )
    rare_class_min_classes: int = _setting(
        0, "With fewer classes than this, rare-class sampling is off.", _at_least(0)
    )
    skip_bad_files: bool = _setting(
        False, "Go on after a bad file (`--skip-bad-files`).", free=True
    )
    workers: int = _setting(
        0, "Threads that decode images; 0 follows the cores.", _between(0, 256), free=True
    )


@dataclass(frozen=True)
class AugmentSettings:
    crop_size: tuple[int, ...] = _setting((), "Train on random crops of this size.", _CROP)
    flip: bool = _setting(False, "Mirror half of the images.")
    scale: float = _setting(
        0.0, "Crops come from images up to this share larger or smaller.", _between(0, 0.9)
    )
    blur: float = _setting(0.0, "Share of mixed and masked images that are blurred.", _SHARE)
    color: float = _setting(0.0, "Strength of colour jitter on labelled and mixed images.", _SHARE)
    fourier: float = _setting(
        0.0, "FDA's beta: the share of frequencies the source takes from the target.",
        _between(0, 0.25),
    )  # fmt: skip


@dataclass(frozen=True)
class ModelSettings:
    network: str = _setting(
        "deeplabv2", "A backbone and head in one word.", _one_of("deeplabv2", "fcn8s", "lite0")
    )
    backbone: str = _setting(
        "auto", "A [backbone](networks.md); auto follows `init`, or `network`."
    )
    head: str = _setting("auto", "A [head](networks.md); auto is the backbone's usual one.")
    new_head: bool = _setting(False, "Start a new head, even if `init` has a trained one.")
    style: str = _setting("auto", "[Weight style](weights.md#styles); auto follows `init`.")
    blocks: tuple[int, ...] = _setting(
        (3, 4, 23, 3),
        "resnet: bottlenecks per stage.",
        Rule("four numbers above 0", lambda blocks: len(blocks) == 4 and min(blocks) > 0),
    )
    width: int = _setting(64, "ResNets, vgg16: channels of the first layer.", _between(1, 512))
    size: str = _setting(
        "auto",
        "dinov2: auto follows `init`, or is small.",
        _one_of("auto", "small", "base", "large"),
    )
    aspp_rates: tuple[int, ...] = _setting(
        (),
        "Dilations of the DeepLabV2 head; empty follows `init`, or is 6,12,18,24.",
        Rule("numbers from 1 to 256", lambda rates: all(1 <= rate <= 256 for rate in rates)),
    )
    batch_norm: str = _setting(
        "paper",
        "paper: batch statistics, fixed scale and shift. trainable: these train too. "
        "frozen: nothing moves.",
        _one_of("paper", "frozen", "trainable"),
    )
    batch_statistics_stages: int = _setting(
        BACKBONE_STAGES,
        "How many of the first stages use batch statistics.",
        _between(1, BACKBONE_STAGES),
    )
    fixed_weight_stages: int = _setting(
        0, "How many of the first stages keep their weights.", _between(0, BACKBONE_STAGES - 1)
    )
    batch_norm_momentum: float = _setting(0.1, "Weight of a batch in running statistics.", _SHARE)
    dropout: float = _setting(
        0.5, "fcn8s, light, thin: share of channels dropped.", _between(0, 0.99)
    )
    pool4_scale: float = _setting(0.0, "fcn8s: factor on pool4; 0 follows `init`.", _at_least(0))
    pool3_scale: float = _setting(0.0, "fcn8s: factor on pool3; 0 follows `init`.", _at_least(0))
    dtype: str = _setting(
        "float32", "Type of activations. Weights, statistics and losses stay float32.", _DTYPE
    )
    remat: bool = _setting(False, "Recompute activations to save memory.", free=True)


@dataclass(frozen=True)
class OptimizerSettings:
    name: str = _setting(
        "sgd",
        "The optimizer. Adam's second beta is 0.99, and AdamW's is 0.999. muon is AdamW, with Muon "
        "for kernels wider than 1x1.",
        _one_of("sgd", "adam", "adamw", "muon"),
    )
    learning_rate: float = _setting(2.5e-4, "Base rate at the first step.", _POSITIVE)
    momentum: float = _setting(0.9, "SGD's momentum, or Adam's first beta.", _between(0, 0.999))
    weight_decay: float = _setting(
        5e-4, "Added to the gradient, or to the update of adamw and muon.", _at_least(0)
    )
    schedule: str = _setting("poly", "How the rate falls.", _one_of("poly", "step"))
    decay_steps: int = _setting(
        250_000, "poly: where the rate reaches 0. step: the period. 0 means `steps`.", _at_least(0)
    )
    warmup_steps: int = _setting(0, "The rate first rises in a line for so long.", _at_least(0))
    poly_power: float = _setting(0.9, "poly: the exponent.", _POSITIVE)
    step_factor: float = _setting(0.1, "step: the factor per period.", _between(0.0001, 1))
    backbone_multiplier: float = _setting(1.0, "Factor on the backbone's rate.", _at_least(0))
    head_multiplier: float = _setting(10.0, "Factor on the head's rate.", _at_least(0))
    bias_multiplier: float = _setting(1.0, "Further factor on the rate of biases.", _at_least(0))


@dataclass(frozen=True)
class CosineSettings:
    weight: float = _setting(0.01, "The paper's lambda.", _at_least(0))
    threshold: float = _setting(0.6, "Pairs strictly above this are selected.", _between(-1, 1))
    wait_share: float = _setting(
        0.0, "This first share of `steps` only fills the dictionary.", _between(0, 0.9)
    )
    threshold_step: float = _setting(0.1, "fcn8s: added for pool4, and again for pool3.", _SHARE)
    dict_size: int = _setting(2500, "Source features kept per class.", _at_least(1))
    dict_dtype: str = _setting("float32", "Type of the dictionary's entries.", _DTYPE)
    reduction: str = _setting("mean", "Over each class's selected pairs.", _one_of("mean", "sum"))
    use_dictionary: bool = _setting(True, "False compares with this step's source features only.")
    split_classes: bool = _setting(True, "False compares all of this step's features with all.")
    crop_features: bool = _setting(False, "fcn8s: leave out pool cells that lie in the padding.")

    @property
    def keeps_dictionary(self) -> bool:
        return self.weight > 0 and self.use_dictionary and self.split_classes

    def threshold_at(self, depth: int) -> float:
        """Returns the threshold of the feature map `depth` places before the deepest."""
        return self.threshold + depth * self.threshold_step


@dataclass(frozen=True)
class AdversarialSettings:
    weight: float = _setting(0.0, "Weight of the adversarial loss.", _at_least(0))
    learning_rate: float = _setting(1e-4, "The discriminator's base rate.", _POSITIVE)
    width: int = _setting(64, "Channels of the discriminator's first layer.", _between(1, 512))


@dataclass(frozen=True)
class TeacherSettings:
    mix_weight: float = _setting(0.0, "Weight of class mixing (DACS).", _at_least(0))
    mask_weight: float = _setting(0.0, "dinov2: weight of token masking.", _at_least(0))
    mask_share: float = _setting(0.7, "Share of the tokens that are masked.", _SHARE)
    mirror: bool = _setting(False, "The teacher averages over each crop and its mirror.")
    margins: tuple[int, ...] = _setting(
        (),
        "Percent of the target's frame where the teacher's labels do not count.",
        Rule(
            "empty, or top,bottom,left,right from 0 to 49",
            lambda margins: len(margins) in (0, 4) and all(0 <= m < 50 for m in margins),
        ),
    )
    wait_share: float = _setting(
        0.0, "This first share of `steps` does without the teacher's labels.", _between(0, 0.9)
    )
    decay: float = _setting(0.99, "Share of the teacher's weights kept at each step.", _SHARE)
    confidence: float = _setting(
        0.968, "An image's teacher labels are weighted by its share of pixels above this.", _SHARE
    )

    @property
    def enabled(self) -> bool:
        return self.mix_weight > 0 or self.mask_weight > 0


@dataclass(frozen=True)
class AutoSettings:
    look: str = _setting(
        "nearest", "A [look](auto.md#looks) by name, or none; nearest lets the run choose."
    )
    cpu_bfloat16: bool = _setting(
        False, "Encode the pools in bfloat16 on a CPU that has such units.", free=True
    )
    rounds: int = _setting(3, "Rounds of pseudo-labels.", _between(0, 20))
    pool_tokens: int = _setting(
        2**16, "Tokens kept of each set; one of DINOv2 small takes 2.3 kB.", _at_least(1)
    )
    largest_side: int = _setting(
        576, "Scenes are shrunk until the root of their area is this.", _between(16, 8192)
    )


@dataclass(frozen=True)
class Settings:
    """Every setting of a run, typed and checked."""

    recipe: str = _setting("one_stage", "The [recipe](training.md#what-runs).", free=True)
    steps: int = _setting(120_000, "Updates to make.", _between(1, 2**31 - 1), free=True)
    seed: int = _setting(0, "Decides new weights, batches and dropout.", _between(0, 2**31 - 1))
    batch_size: int = _setting(1, "Images of each domain per step, over all devices.", _at_least(1))
    init: str = _setting("", "[Weights](weights.md) to start from (`--init`); empty is random.")
    student_of: str = _setting("", "`cosda distill`: the model to learn from (`--checkpoint`).")
    baseline: str = _setting(
        "", "Another run, for the report to compare with (`--baseline`).", free=True
    )
    target_statistics: bool = _setting(
        False, "Let target images update batch-norm statistics even if no loss reads them."
    )
    source_statistics: bool = _setting(
        True, "False leaves the running statistics to the target images, if the network sees any."
    )
    balanced_weight: float = _setting(
        0.0, "Weight of a source cross-entropy in which all classes count alike.", _at_least(0)
    )
    dice_weight: float = _setting(0.0, "Weight of the Dice loss on the source.", _at_least(0))
    first_stage_share: float = _setting(
        1.0, "`cosda adapt`: the first stage takes this share of `steps`.", _between(0.01, 1),
        free=True,
    )  # fmt: skip
    log_every: int = _setting(50, "Steps between log lines.", _at_least(1), free=True)
    eval_every: int = _setting(2000, "Steps between validations.", _at_least(1), free=True)
    checkpoint_every: int = _setting(2000, "Steps between checkpoints.", _at_least(1), free=True)
    keep_checkpoints: int = _setting(
        2, "Newest checkpoints kept, beside the best.", _at_least(2), free=True
    )
    max_bad_steps: int = _setting(
        10, "Stop after this many non-finite steps in a row.", _at_least(1), free=True
    )
    data: DataSettings = dataclasses.field(default_factory=DataSettings)
    augment: AugmentSettings = dataclasses.field(default_factory=AugmentSettings)
    model: ModelSettings = dataclasses.field(default_factory=ModelSettings)
    optimizer: OptimizerSettings = dataclasses.field(default_factory=OptimizerSettings)
    cosine: CosineSettings = dataclasses.field(default_factory=CosineSettings)
    adversarial: AdversarialSettings = dataclasses.field(default_factory=AdversarialSettings)
    teacher: TeacherSettings = dataclasses.field(default_factory=TeacherSettings)
    auto: AutoSettings = dataclasses.field(default_factory=AutoSettings)
