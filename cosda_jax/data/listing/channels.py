"""Groups nnU-Net's channel files, such as case_0000.nii.gz and case_0001.nii.gz, into images."""

import contextlib
import os
import re
from collections import Counter
from pathlib import Path
from typing import Any

from cosda_jax.class_files.exports import nnunet_description
from cosda_jax.data.listing.names import names_of
from cosda_jax.data.listing.pairing import Listing
from cosda_jax.data.listing.samples import Sample
from cosda_jax.data.pictures.files import VOLUME_SUFFIXES, Channels
from cosda_jax.errors import CosdaError

IMAGE_FOLDER = re.compile(r"images(Tr|Ts|Val?)", re.IGNORECASE)
_CHANNEL = re.compile(r"(.+)_(\d{4})")
# More numbered files of one name are rather a series of images, unless dataset.json has so many.
_MOST_OF_ONE_CASE, _MOST_OF_SEVERAL = 4, 16


def description_near(folder: Path) -> tuple[str, dict[str, Any]] | None:
    """Find nnU-Net's dataset.json in or just above `folder`. Returns its path and content."""
    for path in (folder / "dataset.json", Path(os.path.abspath(folder)).parent / "dataset.json"):
        with contextlib.suppress(CosdaError):  # a damaged one is named among the unused files
            if content := nnunet_description(path):
                return str(path), content
    return None


def channel_names(description: dict[str, Any]) -> list[str]:
    """Return the names of the channels in a dataset.json, such as CT or T1."""
    names = description.get("channel_names") or description.get("modality") or {}
    in_order = sorted(names, key=lambda key: key.zfill(4)) if isinstance(names, dict) else []
    return [str(names[key]) for key in in_order]


def group_channels(paths: list[str]) -> Listing | None:
    """List the images that channel files make up, named without the suffix.

    Returns None unless the pictures at `paths` are such files. Other pictures may be numbered too,
    so they must be NIfTI, or lie in a folder such as imagesTr or by a dataset.json.
    """
    matches = {path: m for path, name in names_of(paths).items() if (m := _CHANNEL.fullmatch(name))}
    if 2 * len(matches) <= len(paths):
        return None
    folder, numbers = Path(next(iter(matches))).parent, Counter(int(m[2]) for m in matches.values())
    described = description_near(folder)
    names = tuple(channel_names(described[1])) if described else ()
    declared = len(names)
    are_volumes = all(path.lower().endswith(VOLUME_SUFFIXES) for path in matches)
    is_nnunets = described or IMAGE_FOLDER.fullmatch(os.path.basename(os.path.abspath(folder)))
    is_series = max(numbers) >= max(
        declared, _MOST_OF_SEVERAL if numbers[0] > 1 else _MOST_OF_ONE_CASE
    )
    if is_series or not numbers[0] or not (is_nnunets or are_volumes):
        return None
    # One colour picture may hold all of the declared channels.
    count = declared if declared and (are_volumes or max(numbers)) else max(numbers) + 1

    cases: dict[str, list[tuple[int, str]]] = {}
    for path, match in matches.items():
        cases.setdefault(match[1], []).append((int(match[2]), path))
    samples, problems = [], []
    for name, own in cases.items():
        found, files = zip(*sorted(own), strict=True)
        if found == tuple(range(count)):
            joined = Channels(files, names if declared == count else ())
            samples.append(Sample(name, joined if files[1:] else files[0], None))
        else:
            problems.append(
                f"{files[0]} belongs to a case with the channels {', '.join(map(str, found))}, but "
                f"the set has 0 to {count - 1}. Give the case one file for each."
            )
    mend = "Rename it to end in _0000, or move it away."
    problems += [f"{path} has no channel number. {mend}" for path in paths if path not in matches]
    return Listing(samples, problems, [])
