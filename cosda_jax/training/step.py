"""One training step: the paper's algorithm, with every variant as a setting."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.sharding import Mesh

from cosda_jax import devices
from cosda_jax.data.batches import Batch
from cosda_jax.data.classes import IGNORE
from cosda_jax.kernels.scheduling import compiler_options
from cosda_jax.method import adversarial, augment, cosine, self_training
from cosda_jax.method.segmentation import cross_entropy, source_classes, target_classes
from cosda_jax.models import networks
from cosda_jax.models.networks import Arrays
from cosda_jax.models.spec import NetworkSpec, Output
from cosda_jax.settings import Settings
from cosda_jax.training import optimizers
from cosda_jax.training.state import TrainState, build_discriminator
from cosda_jax.training.student import Student, Term, Terms, total
from cosda_jax.training.teacher import teach


def jit_step(settings: Settings, spec: NetworkSpec, mesh: Mesh) -> Any:
    """(state, batch, key) -> (state, metrics). The state is donated, and so updated in place."""
    whole = devices.replicated(mesh)
    return jax.jit(
        _Step(settings, spec, mesh).train,
        donate_argnums=0,
        in_shardings=(whole, devices.batch_sharded(mesh), whole),
        out_shardings=whole,
        compiler_options=compiler_options(mesh.devices.flat[0].platform),
    )


def seed_key(seed: int) -> Any:
    """An argument and not a constant of the step, so that all seeds share one compilation."""
    return jax.device_get(jax.random.key_data(jax.random.key(seed)))


@dataclasses.dataclass(frozen=True)
class _Step:
    settings: Settings
    spec: NetworkSpec
    mesh: Mesh

    def train(self, state: TrainState, batch: Batch, seed: Array) -> tuple[TrainState, Arrays]:
        key = jax.random.fold_in(jax.random.wrap_key_data(seed), state.step)
        student_key, style_key, teacher_key = jax.random.split(key, 3)
        student = Student(self.settings, self.spec, state.model, student_key)

        objective = functools.partial(_source_terms, batch.source_labels)
        source = student.learn(self._restyled_source(batch, style_key), objective)
        # Gated here, because undoing the write afterwards would mean copying the dictionary.
        labels = jnp.where(_all_finite(student.terms), batch.source_labels, IGNORE)
        dictionaries = {
            layer: dictionary.enqueue(source.features[layer], source_classes(source, layer, labels))
            for layer, dictionary in state.dictionaries.items()
        }
        state = dataclasses.replace(state, dictionaries=dictionaries)

        target = teacher = None
        if self.settings.teacher.enabled:
            teacher = teach(self.settings, self.spec, state.teacher, student, batch, teacher_key)
        sees_target = self.settings.has_target_loss or self.settings.target_statistics
        if sees_target and not self.settings.source_statistics:
            student.arrays = state.model  # undoes what the other passes did to the statistics
        if self.settings.has_target_loss:
            objective = functools.partial(self._target_terms, state, batch, source)
            target = student.learn(batch.target_images, objective)
        elif self.settings.target_statistics:
            student.observe(batch.target_images)
        return self._update(state, student, teacher, source, target)

    def _restyled_source(self, batch: Batch, key: Array) -> Array:
        images, beta = batch.source_images.astype(jnp.float32), self.settings.augment.fourier
        if beta:
            images = augment.fourier_transfer(images, batch.target_images.astype(jnp.float32), beta)
        return augment.jitter_colors(key, images, self.settings.augment.color)

    def _target_terms(
        self, state: TrainState, batch: Batch, source: Output, target: Output
    ) -> Terms:
        terms = {}
        if batch.pseudo_labels is not None:
            terms["target_loss"] = Term(cross_entropy(target.logits, batch.pseudo_labels))
        if weight := self.settings.cosine.weight:
            layers = [
                self._cosine(state, batch, source, target, layer, depth)
                for depth, layer in enumerate(networks.build(self.spec).feature_channels)
            ]
            loss, selected_share = jnp.array(layers).mean(0)
            terms |= {"cosine_loss": Term(loss, weight), "selected_share": Term(selected_share, 0)}
        if weight := self.settings.adversarial.weight:
            verdict = self._discriminate(state.discriminator, target)
            terms["adversarial_loss"] = Term(adversarial.fooling_loss(verdict), weight)
        return terms

    def _cosine(
        self,
        state: TrainState,
        batch: Batch,
        source: Output,
        target: Output,
        layer: str,
        depth: int,
    ) -> cosine.CosineTerm:
        options = self.settings.cosine
        rule = options.threshold_at(depth), options.reduction
        features, classes = (
            target.features[layer],
            target_classes(target, layer, batch.pseudo_labels),
        )
        if options.keeps_dictionary:
            dictionary = state.dictionaries[layer]
            return cosine.dictionary_term(features, classes, dictionary, *rule, self.mesh)
        kept, count = source_classes(source, layer, batch.source_labels), len(self.spec.classes)
        if not options.split_classes:
            classes, kept, count = jnp.zeros_like(classes), jnp.zeros_like(kept), 1
        return cosine.batch_term(features, classes, source.features[layer], kept, count, *rule)

    def _discriminate(self, arrays: Arrays, output: Output) -> Array:
        discriminator = networks.bind(build_discriminator(self.settings, self.spec), arrays)
        return discriminator(jax.nn.softmax(output.logits).astype(self.settings.model.dtype))

    def _update(
        self,
        state: TrainState,
        student: Student,
        teacher: Arrays | None,
        source: Output,
        target: Output | None,
    ) -> tuple[TrainState, Arrays]:
        settings = self.settings
        factor = optimizers.rate_factor(settings)(state.step)
        new: dict[str, Any] = {}
        new["model"], new["optimizer"] = optimizers.update(
            optimizers.network_optimizer(settings.optimizer),
            state.optimizer,
            student.arrays,
            student.gradients,
            factor,
        )
        metrics = {name: term.value for name, term in student.terms.items()} | {
            "loss": total(student.terms),
            "gradient_norm": optax.tree.norm(student.gradients),
            "learning_rate": settings.optimizer.learning_rate * factor,
        }
        if target is not None and settings.adversarial.weight:
            metrics["discriminator_loss"], gradients = jax.value_and_grad(
                lambda arrays: adversarial.discriminator_loss(
                    self._discriminate(arrays, source), self._discriminate(arrays, target)
                )
            )(state.discriminator)
            metrics["discriminator_gradient_norm"] = optax.tree.norm(gradients)
            new["discriminator"], new["discriminator_optimizer"] = optimizers.update(
                optimizers.discriminator_optimizer(settings.adversarial.learning_rate),
                state.discriminator_optimizer,
                state.discriminator,
                gradients,
                factor,
            )
        if teacher is not None:
            new["teacher"] = teacher | {
                name: self_training.averaged(
                    teacher[name], new["model"][name], state.step, settings.teacher.decay
                )
                for name in student.gradients
            }
        if state.dictionaries:
            fills = [dictionary.valid.mean() for dictionary in state.dictionaries.values()]
            metrics["dictionary_fill"] = jnp.array(fills).mean()

        variances = [
            array
            for arrays in (student.arrays, teacher or {})
            for name, array in arrays.items()
            if name.endswith("running_var")
        ]
        return _advance(state, new, _all_finite((metrics, variances))), metrics


def _source_terms(labels: Array, source: Output) -> Terms:
    return {"source_loss": Term(cross_entropy(source.logits, labels))}


def _all_finite(tree: Any) -> Array:
    return jnp.isfinite(jnp.concatenate([jnp.ravel(x) for x in jax.tree.leaves(tree)])).all()


def _advance(state: TrainState, new: dict[str, Any], is_sound: Array) -> TrainState:
    """Take the new values only if the step was finite; count it either way."""
    old = {field: getattr(state, field) for field in new}
    return dataclasses.replace(
        state,
        **optax.tree.where(is_sound, new, old),
        step=state.step + 1,
        skipped_steps=state.skipped_steps + ~is_sound,
        skipped_in_a_row=jnp.where(is_sound, 0, state.skipped_in_a_row + 1),
    )
