"""Lists a set's images, and pairs each with the label that is named like it."""

import dataclasses
import difflib
import itertools
from array import array
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from cosda_jax.data.labels.cautions import Unused
from cosda_jax.data.listing import names
from cosda_jax.data.listing.samples import Sample, Samples
from cosda_jax.errors import CosdaError, some

_MOST_SUGGESTIONS, _MOST_CANDIDATES = 20, 2000


class Listing(NamedTuple):
    """A set's samples, with the problems and warnings that came up in listing them."""

    samples: Samples
    problems: list[str]  # one for each image that is not among the samples
    notes: list[str]


@dataclasses.dataclass(frozen=True)
class _Images(Sequence[Sample]):
    """Makes samples on demand, so that a large set costs no more memory than its paths."""

    paths: list[str]

    def __len__(self) -> int:
        return len(self.paths)

    def __getitem__(self, index: Any) -> Any:
        return Sample(names.stem_of(self.paths[index]), self.paths[index], None)


@dataclasses.dataclass(frozen=True)
class _Paired(Sequence[Sample]):
    images: Samples
    indices: Sequence[int]
    labels: list[str]

    def __len__(self) -> int:
        return len(self.indices)

    def __getitem__(self, index: Any) -> Any:
        return self.images[self.indices[index]]._replace(label=self.labels[index])


def list_images(paths: list[str]) -> Listing:
    """List pictures as samples without labels. Two that share a stem are both problems."""
    unique, problems = [], []
    for first, *others in names.by_frame(paths).values():
        if others:
            problems += [
                f"{path} shares its stem with {others[0] if path == first else first}. "
                "Rename or remove one."
                for path in (first, *others)
            ]
        else:
            unique.append(first)
    if not unique:
        raise CosdaError(problems[0])
    return Listing(_Images(unique), problems, [])


def pair(images: Listing, paths: list[str], where: str, noun: str, *, train_ids: bool) -> Listing:
    """Give each image the file among `paths` that is named like it.

    `train_ids` prefers a *_labelTrainIds file to another label of the same image. `where` and
    `noun` name the files' folder and role in messages.
    """
    stems = [sample.name for sample in images.samples]
    frames, candidates = list(map(names.frame_of, stems)), names.by_frame(paths)
    found = {i: candidates.pop(frame) for i, frame in enumerate(frames) if frame in candidates}
    unpaired = {frame: index for index, frame in enumerate(frames) if index not in found}
    own, other = _suffixes(unpaired, candidates, where, are_all=not found)
    for frame, index in unpaired.items():
        wanted = frame.removesuffix(own) + other
        if frame.endswith(own) and wanted in candidates:
            found[index] = candidates.pop(wanted)

    unused = [ps[0] for ps in candidates.values() if not names.is_beside_a_label(ps[0])]
    chosen, problems, suggestions = {}, [], itertools.count()
    for index, name in enumerate(stems):
        labels = _preferred(found.get(index, []), train_ids)
        if len(labels) == 1:
            chosen[index] = labels[0]
        elif labels:
            problems.append(f"{name} has several {noun}s: {some(labels)}. Keep one.")
        else:
            hint = _nearest(name, unused, noun) if next(suggestions) < _MOST_SUGGESTIONS else ""
            problems.append(f"{name} has no {noun} in {where}.{hint} Add one named like the image.")
    if not chosen:
        raise CosdaError(f"No image has its {noun}. {problems[0]}")
    paired = _Paired(images.samples, array("L", chosen), list(chosen.values()))
    orphans = Unused(f"{len(unused)} {noun}s have no image: {some(unused, 3)}.", unused)
    return Listing(paired, images.problems + problems, images.notes + [orphans] * bool(unused))


def _suffixes(images: dict, labels: dict, where: str, *, are_all: bool) -> tuple[str, str]:
    """Choose one image suffix and one label suffix for the set. Unusual ones must fit most."""
    best = names.likeliest_suffixes(images, labels) if images and labels else []
    if not best:
        return "", ""
    own, other = best[0]
    fitting = sum(frame.removesuffix(own) + other in labels for frame in images)
    if not names.is_label_suffix(other) and not (are_all and 2 * fitting > len(images)):
        return "", ""
    if rivals := [suffix for _, suffix in best if suffix != other]:
        raise CosdaError(
            f"{where} has two pictures for each image, ending in {other!r} and {rivals[0]!r}. "
            "Keep only the labels there."
        )
    return own, other


def _nearest(name: str, unused: list[str], noun: str) -> str:
    stems = {names.stem_of(path): path for path in unused[:_MOST_CANDIDATES]}
    close = difflib.get_close_matches(name, stems, n=1, cutoff=0)
    return f" The nearest unpaired {noun} is {stems[close[0]]}." if close else ""


def _preferred(paths: list[str], train_ids: bool) -> list[str]:
    pngs = [path for path in paths if path.lower().endswith(".png")] or paths
    return [path for path in pngs if names.holds_train_ids(path) == train_ids] or pngs


def with_one_file_each(
    images: Listing, files_of: Callable[[str], Sequence[str]], form: str, advice: str
) -> tuple[list[Sample], list[str]]:
    """Give each image its one label file. Returns the samples, and the problems of the rest.

    An image without a file gets a problem that names the `form`, and ends with `advice`.
    """
    samples, problems = [], list(images.problems)
    for sample in images.samples:
        files = files_of(str(sample.image))
        if len(files) == 1:
            samples.append(sample._replace(label=files[0]))
        elif files:
            problems.append(f"Both {files[0]} and {files[1]} label {sample.image}. Keep one.")
        else:
            problems.append(f"{sample.image} has no {form} file. {advice}")
    return samples, problems
