"""From KIND[/SPLIT]:PATH to a data set: where each kind keeps its images and labels."""

import dataclasses
import os
from array import array
from collections.abc import Sequence
from pathlib import Path
from typing import Literal, NamedTuple

from cosda_jax.data.classes import Classes
from cosda_jax.data.folders import find_folder, pictures_by_frame, stem_of
from cosda_jax.data.samples import Dataset, Sample, Samples, frame_of
from cosda_jax.data.tfds import TfdsSamples
from cosda_jax.errors import CosdaError, did_you_mean, some


class _Layout(NamedTuple):
    images: tuple[str, ...]
    labels: tuple[str, ...]
    numbering: str
    has_splits: bool = False


_LAYOUTS = {
    "gta5": _Layout(("images",), ("labels",), "cityscapes"),
    "synthia": _Layout(("RGB", "images"), ("GT/LABELS", "synthia_mapped_to_cityscapes"), "synthia"),
    "cityscapes": _Layout(("leftImg8bit",), ("gtFine",), "cityscapes", has_splits=True),
    "tfds": _Layout((), (), "cityscapes", has_splits=True),
    "folder": _Layout(("images",), ("labels",), "train"),
}
TRAIN_IDS_SUFFIX = "_labelTrainIds"


class Address(NamedTuple):
    kind: str
    split: str
    path: Path

    @classmethod
    def parse(cls, text: str) -> "Address":
        head, colon, path = text.partition(":")
        kind, _, split = head.partition("/")
        if not colon or not path or kind not in _LAYOUTS:
            raise CosdaError(
                f"Cannot understand the data set {text!r}.{did_you_mean(kind, _LAYOUTS)} Write "
                f"KIND[/SPLIT]:PATH, such as folder:my/data. The kinds are {', '.join(_LAYOUTS)}."
            )
        if split and not _LAYOUTS[kind].has_splits:
            raise CosdaError(f"{kind} has no splits. Write {kind}:{path}.")
        return cls(kind, split, Path(os.path.expanduser(path)))

    def absolute(self) -> str:
        return f"{self.kind}{'/' * bool(self.split)}{self.split}:{os.path.abspath(self.path)}"


def open_dataset(
    text: str,
    classes: Classes,
    *,
    labels: Literal["required", "optional", "unread"],
    default_split: str = "train",
    ignore_labels: tuple[int, ...] = (),
    images: str = "",
) -> Dataset:
    """List a data set. `images` is a folder that stands in for the set's own."""
    kind, split, root = Address.parse(text)
    layout = _LAYOUTS[kind]
    split = (split or default_split) if layout.has_splits else ""
    if not root.is_dir():
        raise CosdaError(f"{root} is not a folder. Check the path in {text}.")
    if labels != "unread" and layout.numbering != "train" and not classes.is_cityscapes:
        raise CosdaError(
            f"{text} is labelled with the 19 Cityscapes classes, but other classes are in use. "
            "Leave out --classes, or give labels for your classes as folder:PATH."
        )
    if kind == "tfds":
        if images:
            raise CosdaError("--source-images needs labels in folders, not in TFDS records.")
        records = TfdsSamples(root, split, labelled=labels != "unread")
        return Dataset(text, records, classes, layout.numbering, labels != "unread", ignore_labels)

    image_folder = Path(images) if images else _find_images(root, kind, split)
    samples, problems = _list_images(image_folder)
    dataset = Dataset(
        text, samples, classes, layout.numbering, False, ignore_labels, problems=problems
    )
    if labels == "unread":
        return dataset
    label_folder = find_folder(root, *(os.path.join(name, split) for name in layout.labels))
    if label_folder is not None:
        return with_labels(dataset, label_folder, "label")
    if labels == "required":
        expected = root / layout.labels[0] / split
        raise CosdaError(f"{text} needs labels here, but {expected} is missing. Put them there.")
    return dataset


def with_pseudo_labels(dataset: Dataset, folder: Path) -> Dataset:
    paired = with_labels(dataset, folder, "pseudo-label", numbering="train")
    return dataclasses.replace(paired, ignore_labels=(), pseudo_labelled=True)


def with_labels(dataset: Dataset, folder: Path, noun: str, numbering: str = "") -> Dataset:
    """Pair each image with the picture in `folder` that is named like it."""
    numbering = numbering or dataset.numbering
    candidates = pictures_by_frame(folder)
    chosen: dict[int, str] = {}
    problems = list(dataset.problems)
    for index in range(len(dataset)):
        name = dataset.samples[index].name
        found = _preferred(candidates.pop(frame_of(name), []), numbering)
        if len(found) == 1:
            chosen[index] = found[0]
        elif found:
            problems.append(f"{name} has several {noun}s: {some(found)}. Keep one.")
        else:
            problems.append(f"{name} has no {noun} in {folder}. Add one named like the image.")
    if not chosen:
        raise CosdaError(f"No image of {dataset.name} has its {noun}. {problems[-1]}")
    unused = [paths[0] for frame, paths in candidates.items() if "_gtFine_" not in frame]
    notes = [f"{len(unused)} {noun}s have no image: {some(unused, 3)}."] if unused else []
    return dataclasses.replace(
        dataset,
        samples=_Paired(dataset.samples, array("L", chosen), list(chosen.values())),
        numbering=numbering,
        labelled=True,
        problems=problems,
        notes=notes,
    )


@dataclasses.dataclass(frozen=True)
class _Images:
    """Samples are made on demand, so that a large set costs no more memory than its paths."""

    paths: list[str]

    def __len__(self) -> int:
        return len(self.paths)

    def __getitem__(self, index: int) -> Sample:
        return Sample(stem_of(self.paths[index]), self.paths[index], None)


@dataclasses.dataclass(frozen=True)
class _Paired:
    images: Samples
    indices: Sequence[int]
    labels: list[str]

    def __len__(self) -> int:
        return len(self.indices)

    def __getitem__(self, index: int) -> Sample:
        return self.images[self.indices[index]]._replace(label=self.labels[index])


def _preferred(paths: list[str], numbering: str) -> list[str]:
    """Of a label and its *_labelTrainIds twin, the one in the numbering that is expected."""
    pngs = [path for path in paths if path.lower().endswith(".png")] or paths
    wants_twin = numbering == "train"
    return [p for p in pngs if stem_of(p).endswith(TRAIN_IDS_SUFFIX) == wants_twin] or pngs


def _find_images(root: Path, kind: str, split: str) -> Path:
    names = [os.path.join(name, split) for name in _LAYOUTS[kind].images]
    folder = find_folder(root, *names)
    if folder is None:
        present = some(sorted(child.name for child in root.iterdir())) or "nothing"
        raise CosdaError(
            f"A {kind} data set keeps its images in {root / names[0]}, which is missing "
            f"({root} holds {present}). Check the kind, the split and the path."
        )
    return folder


def _list_images(folder: Path) -> tuple[_Images, list[str]]:
    paths, problems = [], []
    for first, *others in pictures_by_frame(folder).values():
        if others:
            problems += [
                f"{path} shares its stem with {others[0] if path == first else first}. "
                "Rename or remove one."
                for path in (first, *others)
            ]
        else:
            paths.append(first)
    if not paths:
        raise CosdaError(
            problems[0] if problems else f"{folder} has no images. Put PNG or JPEG files there."
        )
    return _Images(paths), problems
