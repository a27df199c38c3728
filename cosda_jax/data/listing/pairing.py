"""Lists a set's images, and pairs each with the label that is named like it."""

import dataclasses
import difflib
from collections import Counter
from collections.abc import Collection, Sequence
from typing import Any

from cosda_jax.data.labels.cautions import Unused
from cosda_jax.data.listing import names
from cosda_jax.data.listing.samples import Listing, Sample, Samples
from cosda_jax.errors import CosdaError, some

_MOST_SUGGESTIONS, _MOST_CANDIDATES = 20, 2000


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
    """List pictures as samples without labels. Two that share a stem are both problems."""
    groups = names.by_frame(paths).values()
    samples = [Sample(names.stem_of(path), path, None) for path, *others in groups if not others]
    problems = [
        f"{path} shares its stem with {alike[place - 1]}. Rename or remove one."
        for alike in groups
        for place, path in enumerate(alike)
        if len(alike) > 1
    ]
    if problems and not samples:
        raise CosdaError(problems[0])
    return Listing(samples, problems, [])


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
        if frame.endswith(own):
            found[index] = candidates.pop(frame.removesuffix(own) + other, [])

    unused = [ps[0] for ps in candidates.values() if not names.is_beside_a_label(ps[0])]
    chosen, problems = [], list[str]()
    for index, name in enumerate(stems):
        labels = _preferred(found.get(index, []), train_ids)
        if len(labels) == 1:
            chosen.append((index, labels[0]))
        elif labels:
            problems.append(f"{name} has several {noun}s: {some(labels)}. Keep one.")
        else:
            hint = _nearest(name, unused, noun) if len(problems) < _MOST_SUGGESTIONS else ""
            problems.append(f"{name} has no {noun} in {where}.{hint} Add one named like the image.")
    if not chosen:
        raise CosdaError(f"No image has its {noun}. {problems[0]}")
    orphans = Unused(f"{len(unused)} {noun}s have no image: {some(unused, 3)}.", unused)
    notes = images.notes + [orphans] * bool(unused)
    return Listing(_Paired(images.samples, chosen), images.problems + problems, notes)


def _suffixes(
    images: Collection[str], labels: Collection[str], where: str, *, are_all: bool
) -> tuple[str, str]:
    """Choose the image suffix and label suffix that pair the most. Unusual ones must fit most."""
    endings: dict[str, list[str]] = {}
    for base, suffix in (cut for frame in labels for cut in names.cuts(frame)):
        endings.setdefault(base, []).append(suffix)
    pairs = Counter(
        (own, other)
        for frame in images
        for base, own in names.cuts(frame)
        for other in endings.get(base, ())[:8]
        if names.first_word(own) != names.first_word(other)
    )
    most = max(pairs.values(), default=0)
    best = sorted(pair for pair, count in pairs.items() if count == most)
    usual = [pair for pair in best if names.is_label_suffix(pair[1])]
    if not usual and not (are_all and 2 * most > len(images)):
        return "", ""
    (own, other), *rest = usual or best
    if rivals := [suffix for _, suffix in rest if suffix != other]:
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
