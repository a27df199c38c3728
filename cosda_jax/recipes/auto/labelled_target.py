"""Records which target images a run had masks of, so that a review never scores it on them."""

from cosda_jax import devices
from cosda_jax.answers.contents import content_of
from cosda_jax.data.bad_files import BadFiles
from cosda_jax.data.prefetch import read_all
from cosda_jax.data.sets.dataset import Dataset
from cosda_jax.data.sets.reading import read_example
from cosda_jax.run.inputs import Inputs
from cosda_jax.run_folder import RunFolder

RECORD_KEY = "labelled target"


def contents_of(dataset: Dataset, bad_files: BadFiles) -> dict[str, str]:
    """Returns each readable image's content, by its name."""
    examples = read_all(lambda index: read_example(dataset, index), range(len(dataset)), bad_files)
    return {example.name: content_of(example.image) for example in examples}


def record_labelled_target(run: RunFolder, inputs: Inputs) -> None:
    if inputs.labelled_target and devices.is_lead():
        contents = contents_of(inputs.labelled_target, inputs.bad_files)
        run.add_to_record({RECORD_KEY: run.record().get(RECORD_KEY, {}) | contents})
