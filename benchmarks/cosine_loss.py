"""The cosine loss and its gradient at the paper's sizes, beside a PyTorch loop over classes."""

import sys
from pathlib import Path
from typing import Any

import jax
import numpy as np
import torch

sys.path.insert(0, str(Path(__file__).parents[1]))

from benchmarks import harness
from benchmarks.reference import trainer
from cosda_jax import FeatureDictionary, cosine_loss
from cosda_jax.method.cosine_tiles import tiling

CLASSES, DICT_SIZE, FEATURES, ROWS, THRESHOLD = 19, 2500, 2048, 65 * 129, 0.6
# Rows of each feature map at 1024x512.
MAPS = {"deeplabv2": ROWS, "fc7": 17 * 33, "pool4": 45 * 77, "pool3": 89 * 153}


def as_in_the_paper(rows: Any, classes: Any, queues: Any) -> Any:
    """The equations as printed: both norms are taken at every step, and pairs are picked out."""
    total = 0
    for label, queue in enumerate(queues):
        target = rows[classes == label]
        cosines = target @ queue.T / (target.norm(dim=1)[:, None] * queue.norm(dim=1))
        selected = cosines[cosines > THRESHOLD]
        total += (selected - 1).abs().sum() / max(len(selected), 1)
    return total / len(queues)


def tuned(rows: Any, classes: Any, queues: Any) -> Any:
    """As in the step's benchmark: entries are stored as unit vectors, and pairs are masked."""
    return trainer.cosine_loss(rows, classes, list(queues), THRESHOLD)


def main() -> None:
    args = harness.argument_parser(__doc__, repeats=5).parse_args()
    rng = np.random.default_rng(0)
    # Squared uniform values have cosines near 0.56, so some pairs are selected and some not.
    features = rng.random((ROWS, FEATURES), np.float32) ** 2
    entries = rng.random((CLASSES, DICT_SIZE, FEATURES), np.float32) ** 1.72
    entries /= np.linalg.norm(entries, axis=-1, keepdims=True)
    odds = 1 / np.arange(1, CLASSES + 1) ** 1.5  # a few classes fill most of a street scene
    labels = rng.choice(CLASSES, ROWS, p=odds / odds.sum())

    dictionary = FeatureDictionary.create(CLASSES, DICT_SIZE, FEATURES)
    dictionary = dictionary.enqueue(entries, np.indices(entries.shape[:2])[0])
    arguments = jax.device_put((features, labels, dictionary, THRESHOLD))
    compiled: Any = jax.jit(jax.value_and_grad(cosine_loss)).lower(*arguments).compile()
    rows, classes, queues = (
        torch.tensor(array, device=harness.TORCH_DEVICE) for array in (features, labels, entries)
    )

    def with_gradient(loop: Any) -> Any:
        loss = loop(rows.requires_grad_(), classes, queues)
        return loss.item(), torch.autograd.grad(loss, rows)[0]

    contenders = {
        "jax": lambda: compiled(*arguments),
        "torch_paper": lambda: with_gradient(as_in_the_paper),
        "torch_tuned": lambda: with_gradient(tuned),
    }
    ours, *others = (function()[0] for function in contenders.values())
    np.testing.assert_allclose(others, ours, rtol=1e-3)
    times = harness.interleaved(contenders, args.repeats)
    figures = {
        "temporary_bytes": compiled.memory_analysis().temp_size_in_bytes,
        "arithmetic_over_minimum": {
            name: float(np.prod(tiling(count, CLASSES)) / count) for name, count in MAPS.items()
        },
    }
    harness.report(times | figures, args.json)


if __name__ == "__main__":
    main()
