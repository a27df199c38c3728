"""Defines a sample, which is an image with the file that holds its label, and a list of them."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from cosda_jax.data.pictures.files import File, location
from cosda_jax.errors import CosdaError, some


class Sample(NamedTuple):
    """One image of a set, by name, with the file that holds its label."""

    name: str  # unique in its set: its stem, after its subfolder if stems recur, as in day1/0001
    image: File
    label: File | None  # what holds it, as messages name it; many samples may share one file


Samples = Sequence[Sample]  # which a set of records makes on demand


class Listing(NamedTuple):
    """A set's samples, with the problems and warnings that came up in listing them."""

    samples: Samples
    problems: list[str]  # one for each image that is not among the samples
    notes: list[str]

    def with_labels(
        self, files: Mapping[str, Sequence[str]], noun: str, mend: str = "", *, blank: str = ""
    ) -> "Listing":
        """Give each image its one file in `files`, which has them by the image's name.

        An image without a file is a problem, whose message ends in `mend`. If a folder `blank` is
        given, it is background instead, and has that folder as its label.
        """
        labels, problems, bare = [], list(self.problems), []
        images = [(sample.name, location(sample.image)) for sample in self.samples]
        unplaced = files.keys() - dict(images)
        for index, (name, image) in enumerate(images):
            own = files.get(name, ())
            if own[1:]:
                problems.append(f"{image} has several {noun}s: {some(own)}. Keep one.")
            elif own:
                labels.append((index, own[0]))
            elif (stem := name.rpartition("/")[2]) in unplaced:
                problems.append(
                    f"{files[stem][0]} may belong to {image} or to an image of that name in "
                    f"another folder. Give the {noun}s the same subfolders as the images."
                )
            elif blank:
                labels.append((index, blank))
                bare.append(name)
            else:
                problems.append(f"{image} has no {noun}. {mend}")
        if not labels:
            raise CosdaError(f"No image has its {noun}. {problems[-1]}")
        note = f"{len(bare)} images have no {noun}, so are background: {some(bare, 3)}."
        return Listing(_Paired(self.samples, labels), problems, self.notes + [note] * bool(bare))


@dataclasses.dataclass(frozen=True)
class _Paired(Sequence[Sample]):
    """Makes samples on demand, since one from a set of records holds its image's bytes."""

    images: Samples
    labels: list[tuple[int, str]]  # each with the index of its image

    def __len__(self) -> int:
        return len(self.labels)

    def __getitem__(self, index: Any) -> Any:
        place, label = self.labels[index]
        return self.images[place]._replace(label=label)
