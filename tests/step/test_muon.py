"""The muon optimizer, against PyTorch's Muon and AdamW."""

import numpy as np
import torch

from cosda_jax.settings import OptimizerSettings
from cosda_jax.step import optimizers

RATE, DECAY = 0.01, 0.1
SHAPES = {"wide": (3, 3, 4, 8), "pointwise": (1, 1, 8, 8), "bias": (8,)}


def test_wide_kernels_follow_muon_and_other_weights_adamw():
    rng = np.random.default_rng(0)

    def drawn():
        return {name: rng.standard_normal(shape, np.float32) for name, shape in SHAPES.items()}

    def as_matrix(x):
        return torch.tensor(x.reshape(-1, 8))

    ours = start = drawn()
    theirs = {name: as_matrix(x).requires_grad_() for name, x in start.items()}
    # PyTorch's updates have a size of 0.2, and ours of 0.3.
    muon = torch.optim.Muon(
        [theirs["wide"]], 1.5 * RATE, DECAY / 1.5, 0.9, adjust_lr_fn="match_rms_adamw"
    )
    adamw = torch.optim.AdamW([theirs["pointwise"], theirs["bias"]], RATE, weight_decay=DECAY)
    optimizer = optimizers.network_optimizer(OptimizerSettings("muon", RATE, weight_decay=DECAY))
    state = optimizer.init(ours)
    for _ in range(4):
        gradients = drawn()
        ours, state = optimizers.update(optimizer, state, ours, gradients, 1.0)
        for name, gradient in gradients.items():
            theirs[name].grad = as_matrix(gradient)
        muon.step()
        adamw.step()

    for name, first in start.items():
        moved, expected = ours[name] - first, theirs[name].detach().reshape(first.shape).numpy()
        error = np.linalg.norm(moved - (expected - first)) / np.linalg.norm(moved)
        assert error < (0.05 if name == "wide" else 1e-4)  # PyTorch orthogonalises in bfloat16
