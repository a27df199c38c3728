"""How a user names a data set: PATH, or KIND[/SPLIT]:PATH."""

import os
import re
from pathlib import Path
from typing import NamedTuple

from cosda_jax.errors import CosdaError, did_you_mean

# What each kind's labels store.
NUMBERINGS = {
    "folder": "train",
    "gta5": "cityscapes",
    "synthia": "synthia",
    "cityscapes": "cityscapes",
    "tfds": "cityscapes",
}


class Address(NamedTuple):
    kind: str
    split: str
    path: Path

    @classmethod
    def parse(cls, text: str) -> "Address":
        head, colon, path = text.partition(":")
        kind, _, split = head.partition("/")
        names_kind = colon and re.fullmatch(r"\w\w+", kind)
        if text and not (colon and kind in NUMBERINGS) and (os.path.isdir(text) or not names_kind):
            return cls("folder", "", Path(os.path.expanduser(text)))
        if not path or kind not in NUMBERINGS:
            raise CosdaError(
                f"Cannot understand the data set {text!r}.{did_you_mean(kind, NUMBERINGS)} Give a "
                f"folder, or KIND[/SPLIT]:PATH. The kinds are {', '.join(NUMBERINGS)}."
            )
        if split and kind in ("gta5", "synthia"):
            raise CosdaError(f"{kind} has no splits. Write {kind}:{path}.")
        return cls(kind, split, Path(os.path.expanduser(path)))

    def absolute(self) -> str:
        return f"{self.kind}{'/' * bool(self.split)}{self.split}:{os.path.abspath(self.path)}"
