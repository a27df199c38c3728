"""Reads labels stored as one binary mask for each class: masks/crop/a.png, or a_crop.png."""

import functools
import re
from pathlib import Path

import numpy as np

from cosda_jax.data.bad_files import BadFileError
from cosda_jax.data.forms.base import Found, Label, LabelReader, Query
from cosda_jax.data.forms.drawing import joined
from cosda_jax.data.forms.label_pictures import placed
from cosda_jax.data.labels import masks
from cosda_jax.data.labels.legend import Legend
from cosda_jax.data.labels.stored import StoredLabel, read_stored_label
from cosda_jax.data.listing import names, splits
from cosda_jax.data.listing.samples import Sample
from cosda_jax.data.pictures.formats import upright_size
from cosda_jax.data.prefetch import readable, spread_over
from cosda_jax.errors import errors_in, some

# As in "2. Haemorrhages", "crop_masks" and "_weed_1".
_DECORATED = re.compile(r"[\W\d_]*(?:masks?[\W_])?(.*?)(?:[\W_](?:masks?|labels?))?[\W\d_]*", re.I)
_LOOKED_AT = 32

_Masks = dict[str, list[tuple[int, str]]]  # each image's classes, with their files


def find(query: Query) -> Found | None:
    """Open a set whose masks are named after classes. Returns None for any other set."""
    if not query.coding or not query.photos:
        return None
    legend, labels = query.legend, query.label_pictures or query.arrays
    others = set(query.all_pictures).difference(query.photos, query.left_out)
    paths = labels.paths or query.of_split(sorted(others))
    of_folder = functools.cache(functools.partial(_class_of_folder, query))
    own, unclassed = _Masks(), []
    for path in paths:
        image, suffix = query.owners.with_suffix(path)
        if (index := of_folder(Path(path).parent)) is None:
            index = _class_named(suffix, legend)
        if image and index is not None:
            own.setdefault(image, []).append((index, path))
        elif image and labels:
            unclassed.append((path, image))
    for path in [path for path, image in unclassed if image in own][:1]:
        if not re.fullmatch("|".join(query.place.layout.labels), Path(path).parent.name, re.I):
            with errors_in(path):
                legend.index(Path(path).parent.name)
    if unclassed or not own:
        return None
    # Labels of the usual kind may be sorted into folders by what they show.
    usual = set() if any(found[1:] for found in own.values()) else _usual_values(own, legend)
    if usual is None:
        return None

    def part(index: int, sample: Sample) -> Label:
        stored = read_stored_label(path := str(sample.label))
        if usual and (len(marks := _marks(stored)) > 1 or marks - usual):
            raise BadFileError(
                f"{path} holds the values {some(stored.used.tolist(), 8)}, but the set's other "
                "labels are masks of one class each. Save it like them."
            )
        classes = np.where(_covered(stored), np.uint8(index), np.uint8(legend.blank))
        return placed(classes, stored.turn, sample)

    def read(sample: Sample) -> Label:
        if not (found := sorted(own.get(sample.name, []))):
            blank = np.full(upright_size(sample.image)[::-1], legend.blank, np.uint8)
            return Label(legend.finish(blank), was_turned=True)
        parts = ((path, part(index, sample._replace(label=path))) for index, path in found)
        label = joined(parts, legend.blank)
        return label._replace(classes=legend.finish(label.classes))

    firsts, folder = {name: [found[0][1]] for name, found in own.items()}, Path(paths[0]).parent
    listing = query.images().with_labels(firsts, "mask", blank=str(folder.parent))
    reader = LabelReader(read, legend.storage("a mask for each class"))
    return Found(listing, reader, [path for found in own.values() for _, path in found])


def _class_of_folder(query: Query, folder: Path) -> int | None:
    """Return the class that a folder is named after. The split `train` is not the class."""
    parts = folder.relative_to(query.place.root).parts[::-1]
    found = (_class_named(name, query.legend) for name in parts if not splits.is_usual(name))
    return next((index for index in found if index is not None), None)


def _class_named(text: str, legend: Legend) -> int | None:
    """Return the class that `text` names. Words such as `mask` or `label` never name one."""
    if not text or names.is_label_suffix("_" + text.lstrip("_-. ")):
        return None
    if (index := legend.find(text.lstrip("-. "))) is not None:
        return index
    match = _DECORATED.fullmatch(text)
    return legend.find(match[1]) if match and not names.is_label_suffix(f"_{match[1]}") else None


def _usual_values(own: _Masks, legend: Legend) -> set[int] | None:
    """Return the pixel values that mean "present", or None if the files are class maps."""
    paths, usual, seen = [found[0][1] for found in own.values()], {1, 255}, set[int]()
    for stored in readable(lambda i: read_stored_label(paths[i]), spread_over(paths, _LOOKED_AT)):
        if len(marks := _marks(stored)) > 1 or (not stored.used.size and legend.classes.colors):
            return None
        seen |= marks
    return usual | seen if seen <= usual or len(seen) == 1 else None


def _marks(stored: StoredLabel) -> set[int]:
    is_smeared = stored.values.ndim == 3 or stored.is_lossy or _is_smoothed(stored)
    return {255} if is_smeared else set(stored.used.tolist()) - {0}


def _is_smoothed(stored: StoredLabel) -> bool:
    return stored.palette is None and masks.kind_of(stored, ()) == "smeared"


def _covered(stored: StoredLabel) -> np.ndarray:
    alpha = stored.alpha
    if alpha is not None and np.ptp(alpha) and not np.ptp(stored.values, axis=(0, 1)).any():
        return alpha >= masks.THRESHOLD
    levels = masks.grey_levels(stored) or stored.with_values(stored.values.max(2))
    is_smeared = stored.is_lossy or _is_smoothed(levels)
    return levels.values >= (masks.THRESHOLD if is_smeared else 1)
