"""Starts a review from nothing: target images and the names of classes, with no source and no run.

Its work directory holds the settings of `auto`, and the encoder in place of a trained network.
"""

import dataclasses
import itertools
import unicodedata
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from cosda_jax.answers.taught_note import REVIEW_FOLDER
from cosda_jax.class_files import read_classes
from cosda_jax.class_files.rows import VOID_NAME
from cosda_jax.classes import IGNORE, Classes, name_key
from cosda_jax.config import flatten, from_stored, load_config, resolve, with_overrides
from cosda_jax.errors import CosdaError, some
from cosda_jax.models.networks import backbone_part
from cosda_jax.recipes.auto.encoder_bands import with_encoder_bands
from cosda_jax.recipes.auto.support import supported
from cosda_jax.run import paths, workdir
from cosda_jax.run.inputs import open_inputs
from cosda_jax.run.sizes import tile_views
from cosda_jax.run.start import starting_backbone
from cosda_jax.run_folder import RunFolder
from cosda_jax.weights import store

ENCODER_FOLDER = Path(REVIEW_FOLDER, "encoder")


def start(folder: Path, given: Mapping[str, Any], skip_bad_files: bool = False) -> None:
    """Prepares `folder` by the settings `given`. One that is prepared must have the same."""
    run = RunFolder(folder)
    if run.trained or (folder / ENCODER_FOLDER).exists():
        return _require_same(run, given)
    if not {"data.classes", "data.target"} <= given.keys():
        raise CosdaError("To start from nothing, give both --classes FILE and --target DIR.")
    given = {"data.skip_bad_files": skip_bad_files, **given}
    settings = supported(resolve(with_overrides(load_config("auto"), given)))
    if settings.data.source:
        raise CosdaError("A review starts without a source. To use one, run `cosda adapt` first.")
    inputs = open_inputs(settings, folder, tile_views, needs_source=False)
    with workdir.claimed(folder, "cosda review", [folder / REVIEW_FOLDER]):
        spec, init = starting_backbone(settings, inputs.new_spec(settings), folder)
        spec = with_encoder_bands(spec, inputs, settings.data.workers)
        workdir.record(folder, settings, inputs.plan)
        encoder = backbone_part(init.network_arrays)
        store.save(
            folder / ENCODER_FOLDER, store.Checkpoint.of_network(spec, encoder, trained_head=False)
        )


def new_names(path: str, first: Classes, now: Classes) -> list[str]:
    """Returns the names that a classes file has gained. It must still have the `first` classes."""
    listed = read_classes(path, first.names)
    if lost := _lacking(listed, first):
        raise CosdaError(
            f"{path} lacks {some(lost)}, with which the work directory began. Classes can only be "
            "added. To start again, choose another --workdir."
        )
    return _lacking(now, listed)


def _lacking(classes: Classes, wanted: Classes) -> list[str]:
    places = wanted.places_in(classes)
    return [name for name, place in zip(wanted.names, places, strict=True) if place is None]


def checked_name(name: str, classes: Classes) -> str:
    """Returns the name of a new class as a classes file would give it, or raises an error."""
    name = " ".join(unicodedata.normalize("NFC", name).split())
    if not name.isprintable() or name_key(name) in ("", "?", VOID_NAME):
        raise CosdaError(f"{name!r} cannot name a class. Give another name.")
    if name_key(name) in map(name_key, classes.names):
        raise CosdaError(f"There is a class {name!r} already.")
    if len(classes) == IGNORE:
        raise CosdaError(f"There can be at most {IGNORE} classes.")
    return name


def with_added(classes: Classes, names: Sequence[str]) -> Classes:
    """Appends classes, each with a value and a colour that are still free."""
    for name in names:
        more = Classes((*classes.names, name))
        colors, values = classes.colors, classes.values
        if colors:
            spare = itertools.chain(
                more.palette[::-1], itertools.product(range(0, 256, 15), repeat=3)
            )
            colors += (next(own for own in spare if own not in classes.class_of_color),)
        if values:
            used = set(dict(values)).union(
                *(range(low, high + 1) for low, high, _ in classes.ranges)
            )
            values += ((next(n for n in itertools.count() if n not in used), len(classes)),)
        classes = dataclasses.replace(classes, names=more.names, colors=colors, values=values)
    return classes


def _require_same(run: RunFolder, given: Mapping[str, Any]) -> None:
    """Lets the command that began a review go on with it. The session compares the classes."""
    stored = paths.stored_settings(run)
    asked = resolve(with_overrides(from_stored(stored), given))
    now = flatten(from_stored(paths.with_absolute_paths(asked)))
    for key in given.keys() - {"data.classes"}:
        if now[key] != stored[key] and not paths.only_moved(run, key, now[key]):
            raise CosdaError(
                f"{run.path} began with {key}={stored[key]!r}, not {now[key]!r}. Give only "
                "--workdir to go on with it, or choose another to start from nothing."
            )
