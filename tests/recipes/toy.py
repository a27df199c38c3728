"""A third recipe, to show what a new one needs: it fits the head's biases to the source."""

import jax
import optax

from cosda_jax.method.segmentation import cross_entropy
from cosda_jax.models.networks import forward
from cosda_jax.models.spec import Mode
from cosda_jax.run.inputs import make_batches, open_inputs
from cosda_jax.run.trainer import open_trainer
from cosda_jax.step.program import jit_guarded


def toy_run(settings, folder, pace):
    inputs = open_inputs(settings, folder, pace=pace)
    with open_trainer(settings, inputs, folder, "cosda adapt --config toy") as trainer:

        def update(state, batch, key):
            def loss_of(biases):
                output, _ = forward(trainer.spec, state.model | biases, batch.source_images, Mode())
                return cross_entropy(output.logits, batch.source_labels)

            biases = {n: x for n, x in state.model.items() if n[:4] == "head" and "bias" in n}
            loss, gradients = jax.value_and_grad(loss_of)(biases)
            moved = optax.tree.add_scale(biases, -settings.optimizer.learning_rate, gradients)
            return {"model": state.model | moved}, {"loss": loss}

        steps = range(trainer.step, settings.steps)
        batches = make_batches(settings, inputs).over(steps, 1, 0, 1)
        trainer.train(jit_guarded(update, trainer.mesh), batches, settings.steps)
