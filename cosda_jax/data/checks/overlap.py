"""Keeps validation images out of the labelled target images that a run trains on."""

import functools
import hashlib

from cosda_jax.data.bad_files import BadFiles
from cosda_jax.data.prefetch import read_all
from cosda_jax.data.sets.dataset import Dataset
from cosda_jax.data.sets.reading import read_with_findings
from cosda_jax.errors import CosdaError, some


def refuse_overlap(labelled: Dataset, val: Dataset) -> None:
    """Raise if the two sets share an image, by name or by its decoded pixels."""
    names = [{each.samples[i].name for i in range(len(each))} for each in (labelled, val)]
    shared, how = sorted(names[0] & names[1]), "name"
    if not shared:
        ours, theirs = map(_names_by_pixels, (labelled, val))
        shared = [f"{name} as {theirs[key]}" for key, name in ours.items() if key in theirs]
        how = "content"
    if shared:
        raise CosdaError(
            f"Images of --labelled-target {labelled.name} are also in --val {val.name}, by {how}: "
            f"{some(shared, 3)}. Their scores would prove nothing. Take them out of one set"
            f"{', or rename them if they are other images' if how == 'name' else ''}."
        )


def _names_by_pixels(dataset: Dataset) -> dict[bytes, str]:
    unreported = BadFiles(skip=True, quiet=True)  # they are reported where they are used
    return dict(read_all(functools.partial(_digest, dataset), range(len(dataset)), unreported))


def _digest(dataset: Dataset, index: int) -> tuple[bytes, str]:
    example, _ = read_with_findings(dataset, index)
    return hashlib.sha256(example.image.tobytes()).digest(), example.name
