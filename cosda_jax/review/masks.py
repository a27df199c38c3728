"""Reads labelled target images, which teach beside the answers."""

import contextlib
import zlib
from collections.abc import Collection
from typing import Any

from cosda_jax.answers.contents import content_of, find_content
from cosda_jax.answers.journal import Masks
from cosda_jax.class_files import read_classes
from cosda_jax.classes import IGNORE, Classes
from cosda_jax.data.checks.overlap import refuse_overlap
from cosda_jax.data.checks.survey import quick_check
from cosda_jax.data.prefetch import read_all
from cosda_jax.data.sets.address import Address
from cosda_jax.data.sets.dataset import Dataset, read_example
from cosda_jax.data.sets.opening import open_dataset
from cosda_jax.encoded.pools import Encoded, Pool
from cosda_jax.encoded.tiling import Tiling
from cosda_jax.errors import CosdaError
from cosda_jax.review.reviewed_run import ReviewedRun
from cosda_jax.run.paths import found_again
from cosda_jax.run.plan import LABELLED_KEY, contents_of
from cosda_jax.run_folder import RunFolder


def check_masks(run: ReviewedRun, classes: Classes, address: str) -> Masks:
    """Reads every label of a set, and returns what the journal keeps of it."""
    dataset, bad_files = _with_labels(run, classes, address), run.target.bad_files
    quick_check(dataset, bad_files)
    if val := _images_of(run, run.settings.data.val, "val"):
        refuse_overlap(dataset, val)
    checksum, contents = 0, {}
    for example in read_all(lambda i: read_example(dataset, i), range(len(dataset)), bad_files):
        assert example.label is not None
        checksum = zlib.crc32(example.label.tobytes(), checksum)
        contents[example.name] = content_of(example.image)
    address = Address.parse(address).absolute()
    return Masks(address, f"{checksum:08x}", list(contents), list(contents.values()))


def encode_masks(run: ReviewedRun, classes: Classes, masks: Masks) -> list[Encoded]:
    """Returns a bounded sample of the labelled tiles."""
    address = found_again(RunFolder(run.workdir), masks.address)
    if not (root := Address.parse(address).path).is_dir():
        raise CosdaError(f"The masks are no longer in {root}. Give --labelled-target again.")
    dataset, spec, encoder = _with_labels(run, classes, address), run.base.spec, run.base.encoder
    size = run.target.size(next(iter(run.target.sample_regions(8, 0)[0])).image)
    tiling = Tiling(dataset, size, spec.input_size, spec.scale, pixel_size=spec.pixel_size)
    capacity = encoder.tiles_in(run.settings.auto.pool_tokens)
    reading = encoder, run.target.bad_files, run.settings.data.workers
    pool = Pool("the labelled target", tiling, capacity, (run.settings.seed,), *reading)
    return [tile for tile in pool.of_round(0) if (tile.label != IGNORE).any()]


def having_masks(run: ReviewedRun, masks: Masks | None, images: Collection[str]) -> set[str]:
    """Picks the target images whose masks the run or the review was given, by name or content."""
    own = _labelled_in_training(run)
    names = set(map(run.target.find, [*own, *(masks.images if masks else ())]))
    known = [*own.values(), *(masks.contents if masks else ())]
    contents = {name: content for name in images if (content := run.target.content(name))}
    alike = {name for name, own in contents.items() if find_content(own, known) is not None}
    return alike | {name for name in images if name in names}


def _labelled_in_training(run: ReviewedRun) -> dict[str, str]:
    """Returns the contents of the run's --labelled-target images, by their names."""
    if not (address := run.settings.data.labelled_target):
        return {}
    if recorded := RunFolder(run.workdir).record().get(LABELLED_KEY):
        return recorded
    if not (dataset := _images_of(run, address, "train")):
        raise CosdaError(
            f"The run trained on the masks in {address}, which cannot be opened now. Their images "
            "must be left out of the estimates, so put the folder back, or name it as "
            f"data.labelled_target in {RunFolder(run.workdir).config_file}."
        )
    return contents_of(dataset, run.target.bad_files)


def _with_labels(run: ReviewedRun, classes: Classes, address: str) -> Dataset:
    data, has_own_ids = run.settings.data, Address.parse(address).kind.numbering is None
    stored = read_classes(data.val_classes, classes.names) if data.val_classes else None
    void = data.ignore_labels if has_own_ids else ()
    return _open(
        run, classes, address, labels="required", stored_classes=stored, ignore_labels=void
    )


def _images_of(run: ReviewedRun, address: str, split: str) -> Dataset | None:
    """Opens another of the run's sets without its labels, if it is still there."""
    with contextlib.suppress(CosdaError):
        return _open(run, run.base.spec.classes, address, labels="unread", default_split=split)
    return None


def _open(run: ReviewedRun, classes: Classes, address: str, **options: Any) -> Dataset:
    target = run.target.dataset
    return open_dataset(address, classes, contrast=target.contrast, bands=target.bands, **options)
