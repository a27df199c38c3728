"""Defines a sample, which is an image with the file that holds its label, and a list of them."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from cosda_jax.data.pictures.files import File, path_of
from cosda_jax.errors import some


class Sample(NamedTuple):
    """One image of a set, by name, with the file that holds its label."""

    name: str  # unique in its set; an image file's stem
    image: File
    label: File | None  # what holds it, as messages name it; many samples may share one file


Samples = Sequence[Sample]  # which a set of records makes on demand


class Listing(NamedTuple):
    """A set's samples, with the problems and warnings that came up in listing them."""

    samples: Samples
    problems: list[str]  # one for each image that is not among the samples
    notes: list[str]

    def with_labels(self, files: Mapping[str, Sequence[str]], lack: str) -> "Listing":
        """Give each image its one file in `files`. `lack` ends the problem of one that has none."""
        samples, problems = [], list(self.problems)
        for sample in self.samples:
            if not (own := files.get(str(sample.image))):
                problems.append(f"{sample.image} has no {lack}")
            elif own[1:]:
                problems.append(f"Both {own[0]} and {own[1]} label {sample.image}. Keep one.")
            else:
                samples.append(sample._replace(label=own[0]))
        return Listing(samples, problems, self.notes)

    def with_labels_if_any(self, files: Mapping[str, str], noun: str, folder: str) -> "Listing":
        """Give each image its file in `files`. One without a file is background in `folder`."""
        samples = [s._replace(label=files.get(path_of(s.image), folder)) for s in self.samples]
        bare = [sample.name for sample in samples if sample.label == folder]
        note = f"{len(bare)} images have no {noun}, so are background: {some(bare, 3)}."
        return Listing(samples, self.problems, self.notes + [note] * bool(bare))
