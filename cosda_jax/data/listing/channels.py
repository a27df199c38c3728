"""Groups nnU-Net's channel files, such as case_0000.nii.gz and case_0001.nii.gz, into images."""

import contextlib
import os
import re
from collections import Counter
from pathlib import Path

from cosda_jax.class_files.exports import nnunet_description
from cosda_jax.data.listing.names import grouped, names_of
from cosda_jax.data.listing.pairing import Listing, Sample
from cosda_jax.data.pictures.files import VOLUME_SUFFIXES, Channels
from cosda_jax.errors import CosdaError

IMAGE_FOLDER = re.compile(r"images(Tr|Ts|Val?)", re.IGNORECASE)
_CHANNEL = re.compile(r"(.+)_(\d{4})")
# More numbered files of one name are rather a series of images, unless dataset.json has so many.
_MOST_OF_ONE_CASE, _MOST_OF_SEVERAL = 4, 16


def description_near(folder: Path) -> tuple[str, tuple[str, ...]]:
    """Find nnU-Net's dataset.json in or just above `folder`.

    Returns its path, or "", and the names of its channels, such as CT or T1.
    """
    for path in (folder / "dataset.json", Path(os.path.abspath(folder)).parent / "dataset.json"):
        with contextlib.suppress(CosdaError):  # a damaged one is named among the unused files
            if content := nnunet_description(path):
                names = content.get("channel_names") or content.get("modality") or {}
                keys = sorted(names, key=lambda k: k.zfill(4)) if isinstance(names, dict) else []
                return str(path), tuple(str(names[key]) for key in keys)
    return "", ()


def group_channels(paths: list[str]) -> Listing | None:
    """List the images that channel files make up, named without the suffix.

    Returns None unless the pictures at `paths` are such files. Other pictures may be numbered too,
    so they must be NIfTI, or lie in a folder such as imagesTr or by a dataset.json.
    """
    matches = {path: m for path, name in names_of(paths).items() if (m := _CHANNEL.fullmatch(name))}
    if 2 * len(matches) <= len(paths):
        return None
    folder, numbers = Path(next(iter(matches))).parent, Counter(int(m[2]) for m in matches.values())
    described, names = description_near(folder)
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

    samples, problems = [], []
    for name, own in grouped(matches, lambda path: matches[path][1]).items():
        found, files = zip(*sorted((int(matches[path][2]), path) for path in own), strict=True)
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
