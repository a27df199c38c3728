"""What every data set looks like once its layout has been read."""

import logging
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from cosda_jax.data.classes import Classes
from cosda_jax.data.labels.storage import Coding, Storage
from cosda_jax.errors import CosdaError

_log = logging.getLogger(__name__)


class BadFileError(CosdaError):
    """One file cannot be used. Skipping it is the user's choice."""


class Stored(NamedTuple):
    """An encoded picture that is not a file of its own."""

    where: str
    data: bytes


File = str | Stored
# The deep pixel values that become black and white. Empty for a set with no deep image.
Contrast = tuple[float, ...]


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
    coding: Coding | None = None  # None without labels. Its classes may be in another order.
    storage: Storage = Storage()  # noqa: RUF009
    contrast: Contrast = ()
    has_deep_images: bool = False
    pseudo_labelled: bool = False
    problems: Sequence[str] = ()  # one for each image that is not among the samples
    notes: Sequence[str] = ()

    def __len__(self) -> int:
        return len(self.samples)

    @property
    def labelled(self) -> bool:
        return self.coding is not None


class BadFiles:
    """Stops at a bad file or, if the user chose so, names and counts it."""

    def __init__(self, skip: bool, quiet: bool = False) -> None:
        self.skip, self.quiet = skip, quiet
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
                if not self.quiet:
                    _log.warning("Skipping: %s", message)

    def summarize(self, notices: Iterable[str] = ()) -> None:
        """`notices` are what was left out of files that were not bad."""
        for notice in sorted(filter(None, notices)):
            _log.warning(notice)
        if self.messages:
            _log.warning("Skipped %d bad files.", len(self))


def location(file: File) -> str:
    return file.where if isinstance(file, Stored) else file
