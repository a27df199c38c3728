"""Lists a set's samples: its images, or the pages of its stacks, each with its label."""

import dataclasses
import itertools
import os
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from cosda_jax.data.labels.cautions import Unused
from cosda_jax.data.listing import names
from cosda_jax.data.listing.names import page_name
from cosda_jax.data.listing.owners import Owners
from cosda_jax.data.pictures.files import Channels, File, location, path_of
from cosda_jax.data.pictures.stacks import grid_mismatch, pages_of
from cosda_jax.errors import CosdaError, some

_Files = dict[str, list[str]]  # by the name of their image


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


def list_images(paths: list[str]) -> Listing:
    """List pictures as samples without labels. Two of one stem in one folder are both problems."""
    name_of = names.names_of(paths)
    groups = names.grouped(paths, lambda path: names.frame_of(name_of[path])).values()
    samples = [Sample(name_of[path], path, None) for path, *others in groups if not others]
    problems = [
        f"{path} shares its stem with {alike[place - 1]}. Rename or remove one."
        for alike in groups
        for place, path in enumerate(alike)
        if len(alike) > 1
    ]
    return Listing(samples, problems, [])


def pair(
    images: Listing, owners: Owners, paths: list[str], noun: str, train_ids: bool, where: str = ""
) -> Listing:
    """Give each image the file among `paths` that is named like it, with or without a suffix.

    `owners` indexes the images. `train_ids` prefers a *_labelTrainIds file to another label of the
    same image. `noun` and `where` name the files' role and folder in messages.
    """
    where = where or os.path.commonpath([*set(map(os.path.dirname, paths))]) or "."
    found, by_suffix = names.grouped(paths, owners.namesake), dict[str, _Files]()
    for path in paths:
        name, suffix = owners.with_suffix(path)
        if name and name not in found:
            by_suffix.setdefault(suffix, {}).setdefault(name, []).append(path)
    # Where no label has its image's very name, any suffix will do that most images have.
    found |= _of_best_suffix(by_suffix, len(images.samples) // (1 if found else 2), where)

    used = {path for own in found.values() for path in own}
    unused = [path for path in paths if not (path in used or names.is_beside_a_label(path))]
    orphans = Unused(f"{len(unused)} {noun}s have no image: {some(unused, 3)}.", unused)
    mend = f"Put one in {where}, named like the image." + f" {orphans}" * bool(unused)
    chosen = {name: _preferred(own, train_ids) for name, own in found.items()}
    listing = images.with_labels(chosen, noun, mend)
    return listing._replace(notes=listing.notes + [orphans] * bool(unused))


def _of_best_suffix(by_suffix: dict[str, _Files], fewest: int, where: str) -> _Files:
    """Choose the suffix that pairs the most images. An unusual one must pair over `fewest`."""
    most = max(map(len, by_suffix.values()), default=0)
    best = sorted(suffix for suffix, files in by_suffix.items() if len(files) == most)
    best = list(filter(names.is_label_suffix, best)) or (best if most > fewest else [])
    if best[1:]:
        raise CosdaError(
            f"{where} has two pictures for each image, ending in {best[0]!r} and {best[1]!r}. "
            "Keep only the labels there."
        )
    return by_suffix[best[0]] if best else {}


def _preferred(paths: list[str], train_ids: bool) -> list[str]:
    pngs = [path for path in paths if path.lower().endswith(".png")] or paths
    return [path for path in pngs if names.holds_train_ids(path) == train_ids] or pngs


def split_stacks(listing: Listing) -> Listing:
    """Replace each stack by its pages."""
    samples, problems = [], []
    for name, image, label in listing.samples:
        pages, labels = pages_in(image), pages_in(label)
        names = (page_name(name, number) for number in range(1, len(pages) + 1))
        if not (pages or labels):
            samples.append(Sample(name, image, label))
        elif label is None:
            samples += map(Sample, names, pages, itertools.repeat(None))
        elif problem := grid_mismatch(image, label):
            problems.append(problem)
        elif len(labels) == len(pages):
            samples += map(Sample, names, pages, labels)
        else:
            problems.append(
                f"{location(image)} holds {len(pages) or 1} images, but {location(label)} holds "
                f"{len(labels) or 1}. Give each page its label, and replace a file that is "
                "damaged. If the pages are channels, save them as such, with ImageJ or as OME-TIFF."
            )
    if not samples:
        raise CosdaError([*listing.problems, *problems][0])
    return Listing(samples, listing.problems + problems, listing.notes)


def pages_in(file: File | None) -> list[File]:
    """Return the images of a stack, or of channel files that are stacks, or else nothing."""
    if not isinstance(file, Channels):
        return [*pages_of(file)] if isinstance(file, str) else []
    stacks = [pages_of(path_of(channel)) for channel in file.files]
    if len(set(map(len, stacks))) > 1:
        return []  # reading it as one image reports that
    return [Channels(pages, file.names) for pages in zip(*stacks, strict=True)]
