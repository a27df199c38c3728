"""Reads labels stored as one binary mask for each class: masks/crop/a.png, or a_crop.png."""

import contextlib
import re
from pathlib import Path

import numpy as np

from cosda_jax.data.bad_files import BadFileError
from cosda_jax.data.forms.base import Found, Label, LabelReader, Query
from cosda_jax.data.forms.drawing import joined
from cosda_jax.data.forms.label_pictures import placed
from cosda_jax.data.labels import masks
from cosda_jax.data.labels.legend import Legend
from cosda_jax.data.labels.shapes import errors_in
from cosda_jax.data.labels.stored import StoredLabel, read_stored_label
from cosda_jax.data.listing import names, splits
from cosda_jax.data.listing.folders import is_picture
from cosda_jax.data.listing.pairing import Listing
from cosda_jax.data.listing.samples import Sample
from cosda_jax.data.pictures.formats import upright_size
from cosda_jax.data.prefetch import spread_over
from cosda_jax.errors import CosdaError, some

# As in "2. Haemorrhages", "crop_masks" and "_weed_1".
_DECORATED = re.compile(r"[\W\d_]*(?:masks?[\W_])?(.*?)(?:[\W_](?:masks?|labels?))?[\W\d_]*", re.I)
_LOOKED_AT = 32


def find(query: Query) -> Found | None:
    """Open a set whose masks are named after classes. Returns None for any other set."""
    if not query.coding or not query.has_pictures:
        return None
    legend, labels = Legend(query.coding), query.label_pictures or query.arrays
    others = set(filter(is_picture, query.files)).difference(query.photos, query.left_out)
    if not (paths := labels.paths if labels else query.of_split(sorted(others))):
        return None
    root, folders = query.place.root, dict[Path, int | None]()
    own, unclassed = dict[str, list[tuple[int, str]]](), []
    for path in paths:
        if (folder := Path(path).parent) not in folders:
            folders[folder] = _class_of_folder(folder.relative_to(root), legend)
        image, suffix = query.owners.with_suffix(names.stem_of(path)) or ("", "")
        index = folders[folder] if folders[folder] is not None else _class_named(suffix, legend)
        if image and index is None:
            unclassed.append((path, image))
        elif image and index is not None:
            own.setdefault(image, []).append((index, path))
    if not own:
        return None
    if labels and (rivals := [path for path, image in unclassed if image in own]):
        with errors_in(rivals[0], CosdaError):
            named = Path(rivals[0]).parent.name
            if not re.fullmatch("|".join(query.place.layout.labels), named, re.IGNORECASE):
                legend.index(named)
    # Labels of the usual kind may be sorted into folders by what they show.
    is_plain = not any(found[1:] for found in own.values())
    if labels and unclassed:
        return None
    usual = _usual_values(own, legend) if is_plain else set()
    if usual is None:
        return None

    def part(index: int, sample: Sample) -> Label:
        stored = read_stored_label(path := str(sample.label))
        if usual and (len(marks := _marks(stored)) > 1 or marks - usual):
            raise BadFileError(
                f"{path} holds the values {some(stored.used.tolist(), 8)}, but the set's other "
                "labels are masks of one class each. Save it like them."
            )
        return placed(
            np.where(_covered(stored), np.uint8(index), np.uint8(legend.blank)), stored.turn, sample
        )

    def read(sample: Sample) -> Label:
        if not (found := sorted(own.get(str(sample.image), []))):
            blank = np.full(upright_size(sample.image)[::-1], legend.blank, np.uint8)
            return Label(legend.finish(blank), was_turned=True)
        parts = ((path, part(index, sample._replace(label=path))) for index, path in found)
        label = joined(parts, legend.blank)
        return label._replace(classes=legend.finish(label.classes))

    images, where = query.images(), str(Path(paths[0]).parent.parent)
    samples = [s._replace(label=own.get(str(s.image), [(0, where)])[0][1]) for s in images.samples]
    bare = [sample.name for sample in samples if sample.image not in own]
    notes = [f"{len(bare)} images have no mask, so are background: {some(bare, 3)}."] * bool(bare)
    reader = LabelReader(read, legend.storage("a mask for each class"))
    used = [path for found in own.values() for _, path in found]
    return Found(Listing(samples, images.problems, notes), reader, used)


def _class_of_folder(folder: Path, legend: Legend) -> int | None:
    """Return the class that a folder is named after. The split `train` is not the class."""
    parts = [name for name in folder.parts[::-1] if not splits.is_usual(name)]
    return next((i for name in parts if (i := _class_named(name, legend)) is not None), None)


def _class_named(text: str, legend: Legend) -> int | None:
    """Return the class that `text` names. Words such as `mask` or `label` never name one."""
    if not text or names.is_label_suffix("_" + text.lstrip("_-. ")):
        return None
    if (index := legend.find(text.lstrip("-. "))) is not None:
        return index
    match = _DECORATED.fullmatch(text)
    return legend.find(match[1]) if match and not names.is_label_suffix(f"_{match[1]}") else None


def _usual_values(own: dict[str, list[tuple[int, str]]], legend: Legend) -> set[int] | None:
    """Return the pixel values that mean "present", or None if the files are class maps."""
    paths, usual = [found[0][1] for found in own.values()], {1, 255}
    seen = set[int]()
    for index in spread_over(paths, _LOOKED_AT):
        with contextlib.suppress(BadFileError):  # it is reported when it is read
            stored = read_stored_label(paths[index])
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
