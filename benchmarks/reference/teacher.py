"""The averaged teacher in PyTorch: class mixing and masked tokens, with the draws given."""

import copy
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn


class Draws(NamedTuple):
    class_order: Any  # [N, C]; the present classes with the lowest are pasted
    masked_tokens: Any = None  # [N, rows, columns]


class Teacher:
    def __init__(self, options: Any, student: nn.Module) -> None:
        self.options, self.student, self.steps = options, student, 0
        self.network = copy.deepcopy(student).requires_grad_(False)

    def losses(
        self, source: Tensor, labels: Tensor, target: Tensor, inside: Any, draws: Draws
    ) -> dict[str, Tensor]:
        """Each loss's gradient is added to the student's."""
        options, losses = self.options, {}
        probabilities = self.network(target)[0].float().softmax(1)
        if options.mirror:
            probabilities = (probabilities + self.network(target.flip(3))[0].softmax(1).flip(3)) / 2
        confidence, taught = probabilities.max(1)
        weights = (confidence > options.confidence).float().mean((1, 2), keepdim=True)
        if inside is not None:
            weights = weights * torch.tensor(inside, device=weights.device)

        def learn(
            name: str, weight: float, logits: Tensor, labels: Tensor, weights: Tensor
        ) -> None:
            losses[name] = (weights * F.cross_entropy(logits, labels, reduction="none")).mean()
            (weight * losses[name]).backward()

        if options.mix_weight:
            pasted = torch.stack(list(map(_half_of, labels, draws.class_order)))
            logits = self.student(torch.where(pasted[:, None], source, target))[0]
            mixed = torch.where(pasted, labels, taught), torch.where(pasted, 1, weights)
            learn("mix_loss", options.mix_weight, logits, *mixed)
        if options.mask_weight:
            masked = torch.tensor(draws.masked_tokens, device=target.device)
            logits = self.student(target, masked)[0]
            learn("mask_loss", options.mask_weight, logits, taught, weights)
        return losses

    @torch.no_grad()
    def follow(self) -> None:
        self.steps += 1
        kept = min(1 - 1 / self.steps, self.options.decay)
        own, students = (list(network.parameters()) for network in (self.network, self.student))
        torch._foreach_lerp_(own, students, 1 - kept)  # type: ignore[arg-type]


def _half_of(label: Tensor, order: Any) -> Tensor:
    present = [c for c in torch.bincount(label.flatten()).nonzero()[:, 0].tolist() if c != 255]
    chosen = torch.zeros(256, dtype=torch.bool, device=label.device)
    chosen[sorted(present, key=lambda c: order[c])[: (len(present) + 1) // 2]] = True
    return chosen[label]
