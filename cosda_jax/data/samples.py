"""What every data set looks like once its layout has been read."""

import logging
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from cosda_jax.data.classes import Classes
from cosda_jax.errors import CosdaError

_NAME_SUFFIXES = ("_labelTrainIds", "_labelIds", "_gtFine", "_leftImg8bit")

_log = logging.getLogger(__name__)


class BadFileError(CosdaError):
    """One file cannot be used. Skipping it is the user's choice."""


class Stored(NamedTuple):
    """An encoded picture that is not a file of its own."""

    where: str
    data: bytes


File = str | Stored


class Sample(NamedTuple):
    name: str  # the image's stem
    image: File
    label: File | None


class Samples(Protocol):
    def __len__(self) -> int: ...

    def __getitem__(self, index: int, /) -> Sample: ...


@dataclass(frozen=True, eq=False)
class Dataset:
    name: str  # as the user wrote it
    samples: Samples
    classes: Classes
    numbering: str  # what stored label values are: "train", "cityscapes" or "synthia" ids
    labelled: bool
    ignore_labels: tuple[int, ...] = ()
    pseudo_labelled: bool = False
    problems: Sequence[str] = ()  # one for each image that is not among the samples
    notes: Sequence[str] = ()

    def __len__(self) -> int:
        return len(self.samples)


class BadFiles:
    """Stops at a bad file or, if the user chose so, names and counts it."""

    def __init__(self, skip: bool) -> None:
        self.skip = skip
        self.messages: set[str] = set()

    def __len__(self) -> int:
        return len(self.messages)

    def report(self, *messages: str) -> None:
        if messages and not self.skip:
            more = f" {len(messages) - 1} more files have problems." if messages[1:] else ""
            raise BadFileError(
                f"{messages[0]}{more} `cosda inspect` lists every problem; "
                "--skip-bad-files goes on without such files."
            )
        for message in messages:
            if message not in self.messages:
                self.messages.add(message)
                _log.warning("Skipping: %s", message)

    def summarize(self) -> None:
        if self.messages:
            _log.warning("Skipped %d bad files.", len(self))


def location(file: File) -> str:
    return file.where if isinstance(file, Stored) else file


def frame_of(stem: str) -> str:
    """What an image's name shares with its label's. macOS spells accents differently."""
    for suffix in _NAME_SUFFIXES:
        stem = stem.removesuffix(suffix)
    return unicodedata.normalize("NFC", stem)
