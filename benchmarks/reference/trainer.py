"""The training step in PyTorch: plain queues, a loop over classes, and torch's optimizers."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from benchmarks.reference.networks import discriminator
from benchmarks.reference.teacher import Teacher


def cosine_loss(
    features: Tensor,
    labels: Tensor,
    queues: list[Tensor],
    threshold: float,
    reduction: str = "mean",
) -> Tensor:
    """Features are [N, k], and the queues hold unit vectors."""
    total = features.new_zeros((), dtype=torch.float32)
    for rows, queue in zip(by_class(features, labels, len(queues)), queues, strict=True):
        if len(rows) and len(queue):
            cosines = F.normalize(rows, dim=1) @ queue.T
            selected = cosines > threshold
            distance = ((1 - cosines) * selected).sum()
            total = total + distance / (selected.sum().clamp(min=1) if reduction == "mean" else 1)
    return total / len(queues)


def by_class(rows: Tensor, labels: Tensor, classes: int) -> list[Tensor]:
    """Splits rows by label, and waits for the device once, not once for each class."""
    counts = (labels[:, None] == torch.arange(classes, device=labels.device)).sum(0).tolist()
    return list(rows.index_select(0, labels.argsort(stable=True)[: sum(counts)]).split(counts))


def rows_of(features: Tensor) -> Tensor:
    return features.permute(0, 2, 3, 1).flatten(0, 2)


def shrink(labels: Tensor, like: Tensor) -> Tensor:
    return F.interpolate(labels[:, None].float(), like.shape[2:], mode="nearest").long().flatten()


class Trainer:
    def __init__(
        self,
        settings: Any,
        network: nn.Module,
        classes: int,
        device: str = "cpu",
        layout: Any = None,
    ) -> None:
        self.settings, self.classes, self.device, self.steps = settings, classes, device, 0
        self.layout = layout or torch.contiguous_format
        self.network = network.to(device, memory_format=self.layout).train()
        self.queues: dict[str, list[Tensor]] = {}
        self.norms = [module for module in network.modules() if isinstance(module, nn.BatchNorm2d)]
        for norm in self.norms:
            norm.requires_grad_(settings.model.batch_norm == "trainable")
            norm.train(settings.model.batch_norm != "frozen")
        stages: list[nn.Module] = getattr(network, "stages", list)()
        if stages:
            nn.Sequential(*stages[: settings.model.fixed_weight_stages]).requires_grad_(False)
            nn.Sequential(*stages[settings.model.batch_statistics_stages :]).eval()
        options = settings.optimizer
        groups: dict[float, list[Tensor]] = {}
        for name, parameter in network.named_parameters():
            in_head = name.startswith(("layer5", "score", "upscale", "out.", "decoder", "slim"))
            factor = options.head_multiplier if in_head else options.backbone_multiplier
            factor *= options.bias_multiplier if name.endswith("bias") else 1
            if parameter.requires_grad:
                groups.setdefault(options.learning_rate * factor, []).append(parameter)
        grouped = [{"params": members, "lr": rate} for rate, members in groups.items()]
        common = {"weight_decay": options.weight_decay, "fused": True}
        kinds = {
            "sgd": lambda: torch.optim.SGD(grouped, momentum=options.momentum, **common),
            "adam": lambda: torch.optim.Adam(grouped, betas=(options.momentum, 0.99), **common),
            "adamw": lambda: torch.optim.AdamW(grouped, betas=(options.momentum, 0.999), **common),
        }
        self.optimizers = [kinds[options.name]()]
        self._set_momentum(settings.model.batch_norm_momentum)
        self.teacher = Teacher(settings.teacher, network) if settings.teacher.enabled else None
        if settings.adversarial.weight:
            self.discriminator = discriminator(classes, settings.adversarial.width).to(device)
            rate = settings.adversarial.learning_rate
            self.optimizers.append(
                torch.optim.Adam(self.discriminator.parameters(), rate, (0.9, 0.99))
            )
        self.schedules = [
            torch.optim.lr_scheduler.LambdaLR(o, self._decay) for o in self.optimizers
        ]

    def fill(self, dictionaries: Any) -> None:
        """Starts the queues with the entries of our full dictionaries."""
        for layer, dictionary in dictionaries.items():
            self.queues[layer] = list(self._on_device(dictionary.entries.astype("float32")))

    def _decay(self, step: int) -> float:
        options = self.settings.optimizer
        if step < options.warmup_steps:
            return (step + 1) / options.warmup_steps
        if options.schedule == "poly":
            horizon = options.decay_steps or self.settings.steps
            return ((horizon - step) / (horizon - options.warmup_steps)) ** options.poly_power
        return options.step_factor ** (step // options.decay_steps)

    def step(self, batch: Any, bfloat16: bool = False, draws: Any = None) -> dict[str, Tensor]:
        settings, losses = self.settings, dict[str, Any]()
        labels, pseudo_labels = (
            None if array is None else self._on_device(array).long()
            for array in (batch.source_labels, batch.pseudo_labels)
        )
        autocast = torch.autocast(self.device, torch.bfloat16, enabled=bfloat16)
        for optimizer in self.optimizers:
            optimizer.zero_grad()

        with autocast:
            self._set_momentum(settings.model.batch_norm_momentum * settings.source_statistics)
            source = self.network(self._images(batch.source_images))
            self._set_momentum(settings.model.batch_norm_momentum)
            losses["source_loss"] = F.cross_entropy(source[0], labels, ignore_index=255)
        losses["source_loss"].backward()
        if settings.cosine.weight:
            self._remember(source, labels)
        if self.teacher:
            images = self._images(batch.source_images), self._images(batch.target_images)
            assert labels is not None
            with autocast:
                losses |= self.teacher.losses(
                    images[0], labels, images[1], batch.inside_margins, draws
                )

        with autocast:
            total: Any = 0
            reads_target = settings.cosine.weight or settings.adversarial.weight
            if reads_target or settings.target_statistics or pseudo_labels is not None:
                target = self.network(self._images(batch.target_images))
            if pseudo_labels is not None:
                losses["target_loss"] = F.cross_entropy(target[0], pseudo_labels, ignore_index=255)
                total += losses["target_loss"]
            if settings.cosine.weight:
                has_begun = self.steps >= settings.cosine.wait_share * settings.steps
                losses["cosine_loss"] = has_begun * self._cosine(target, pseudo_labels)
                total += settings.cosine.weight * losses["cosine_loss"]
            if settings.adversarial.weight:
                self.discriminator.requires_grad_(False)
                losses["adversarial_loss"] = self._judge(target[0], is_source=True)
                total += settings.adversarial.weight * losses["adversarial_loss"]
        if torch.is_tensor(total) and total.requires_grad:
            total.backward()

        if settings.adversarial.weight:
            self.discriminator.requires_grad_(True)
            halves = self._judge(source[0].detach(), True), self._judge(target[0].detach(), False)
            losses["discriminator_loss"] = sum(halves) / 2
            losses["discriminator_loss"].backward()
        for optimizer, schedule in zip(self.optimizers, self.schedules, strict=True):
            optimizer.step()
            schedule.step()
        if self.teacher:
            self.teacher.follow()
        self.steps += 1
        return {name: loss.detach() for name, loss in losses.items()}

    def _set_momentum(self, momentum: float) -> None:
        for norm in self.norms:
            norm.momentum = momentum

    def _on_device(self, array: Any) -> Tensor:
        tensor = array if torch.is_tensor(array) else torch.tensor(array)
        return tensor.to(self.device, non_blocking=True)

    def _images(self, array: Any) -> Tensor:
        images = self._on_device(array).permute(0, 3, 1, 2).float()
        return images.contiguous(memory_format=self.layout)

    def _judge(self, logits: Tensor, is_source: bool) -> Tensor:
        verdict = self.discriminator(logits.softmax(1))
        return F.binary_cross_entropy_with_logits(verdict, torch.full_like(verdict, is_source))

    @torch.no_grad()
    def _remember(self, source: Any, labels: Any) -> None:
        options, winners = self.settings.cosine, source[1].argmax(1)
        for layer, features in source[2].items():
            rows = F.normalize(rows_of(features).float(), dim=1)
            predicted, truth = shrink(winners, features), shrink(labels, features)
            fresh = by_class(rows, torch.where(predicted == truth, truth, 255), self.classes)
            if not options.split_classes:
                self.queues[layer] = [rows]
            elif not options.use_dictionary:
                self.queues[layer] = fresh
            else:
                old = self.queues.get(layer, [rows[:0]] * self.classes)
                self.queues[layer] = [
                    torch.cat([queue, new])[-options.dict_size :] if len(new) else queue
                    for queue, new in zip(old, fresh, strict=True)
                ]

    def _cosine(self, target: Any, pseudo_labels: Tensor | None) -> Tensor:
        options, winners, losses = self.settings.cosine, target[1].argmax(1), []
        for depth, (layer, features) in enumerate(target[2].items()):
            classes = shrink(winners, features)
            if pseudo_labels is not None:
                given = shrink(pseudo_labels, features)
                classes = torch.where(given == 255, classes, given)
            if not options.split_classes:
                classes = torch.zeros_like(classes)
            threshold = options.threshold + depth * options.threshold_step
            queues = self.queues[layer]
            losses.append(
                cosine_loss(rows_of(features), classes, queues, threshold, options.reduction)
            )
        return torch.stack(losses).mean()
