"""Parses the address by which a user names a data set: PATH, or KIND[/SPLIT]:PATH."""

import os
import re
from pathlib import Path
from typing import NamedTuple

from cosda_jax.data.forms import table
from cosda_jax.data.forms.base import FOLDER, Kind
from cosda_jax.errors import CosdaError, did_you_mean


class Address(NamedTuple):
    """A data set's kind, split and folder."""

    kind: Kind
    split: str
    path: Path

    @classmethod
    def parse(cls, text: str) -> "Address":
        """Parse an address. A plain path is of the kind `folder`."""
        head, colon, path = text.partition(":")
        kind, _, split = head.partition("/")
        kinds = {form.kind.name: form.kind for form in table.FORMS.values()}
        names_kind = colon and re.fullmatch(r"\w\w+", kind)
        if text and not (colon and kind in kinds) and (os.path.isdir(text) or not names_kind):
            return cls(FOLDER, "", Path(os.path.expanduser(text)))
        if not path or kind not in kinds:
            raise CosdaError(
                f"Cannot understand the data set {text!r}.{did_you_mean(kind, kinds)} Give a "
                f"folder, or KIND[/SPLIT]:PATH. The kinds are {', '.join(kinds)}."
            )
        if split and not kinds[kind].has_splits:
            raise CosdaError(f"{kind} has no splits. Write {kind}:{path}.")
        return cls(kinds[kind], split, Path(os.path.expanduser(path)))

    def absolute(self) -> str:
        """Spell the address with an absolute path, so that it holds from any directory."""
        head = f"{self.kind.name}/{self.split}" if self.split else self.kind.name
        return f"{head}:{os.path.abspath(self.path)}"
