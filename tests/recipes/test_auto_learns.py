"""The auto recipe on a generated pair that it can solve, and that wrong pseudo-labels spoil."""

import json

import numpy as np
import pytest

from cosda_jax.classes import IGNORE
from cosda_jax.recipes.auto import look_choice, recipe
from cosda_jax.recipes.auto.look_choice import best_look, shortlist
from tests.helpers import auto_arguments, write_discs


@pytest.fixture(scope="module")
def discs(tmp_path_factory):
    return write_discs(tmp_path_factory.mktemp("discs"))


def shuffled(tiles):
    return [
        tile._replace(label=other.label)
        for tile, other in zip(tiles, tiles[1:] + tiles[:1], strict=True)
    ]


def shifted(tiles):
    return [tile._replace(label=np.roll(tile.label, 14, 1)) for tile in tiles]


@pytest.mark.parametrize(
    "spoil", [list, *(pytest.param(own, marks=pytest.mark.slow) for own in (shuffled, shifted))]
)
def test_it_beats_its_control_unless_pseudo_labels_are_spoilt(
    cosda, discs, encoder_file, tmp_path, monkeypatch, spoil
):
    label, agreements = recipe.with_pseudo_labels, []

    def watched(*arguments):
        tiles = spoil(label(*arguments))
        # The target's discs are dark, so a tile's own pixels give its truth.
        pairs = [(t.label[t.label != IGNORE], t.pixels[t.label != IGNORE, 0] < 128) for t in tiles]
        labels, truth = map(np.concatenate, zip(*pairs, strict=True))
        agreements.append((labels & truth).sum() / (labels | truth).sum())
        return tiles

    monkeypatch.setattr(recipe, "with_pseudo_labels", watched)
    settings = "steps=160", "auto.look=inverted", "auto.pool_tokens=400", "checkpoint_every=999"
    flags = (f"--config.{setting}" for setting in (*settings, "log_every=999"))
    cosda(*auto_arguments(discs, encoder_file, tmp_path, *flags)).succeeded()
    stages = json.loads((tmp_path / "stages.json").read_text()).values()
    control, *_, result = (stage["iou"]["disc"] for stage in stages)
    lines_up, wins = min(agreements) > 0.9, result > max(control + 30, 85)
    assert (lines_up, wins) == (spoil is list,) * 2, (agreements, control, result)


@pytest.mark.parametrize(
    ("first", "sizes", "look"),
    [
        ({"matched": 0.3}, [6], "matched"),
        ({"matched": 0.3, "inverted": 0.3}, [6, 12], "set_inverted"),
    ],
    ids=["clear", "unclear"],
)
def test_doubt_about_inverting_is_settled_on_more_images(
    cosda, discs, encoder_file, tmp_path, monkeypatch, first, sizes, look
):
    trials = []

    def scripted(trial, name):
        if trial not in trials:
            trials.append(trial)
        return (first if trial is trials[0] else {"set_inverted": 0.3}).get(name, 0)

    monkeypatch.setattr(look_choice._Trial, "_by_probe", scripted)
    flags = "--config.auto.look=nearest", "--config.auto.pool_tokens=800"
    cosda(*auto_arguments(discs, encoder_file, tmp_path, *flags)).succeeded()
    assert [len(trial._tiles["inverted"]) for trial in trials] == sizes
    assert [len(trial._target.tiles) for trial in trials] == sizes
    assert json.loads((tmp_path / "run.json").read_text())["look"] == look


@pytest.mark.parametrize(
    ("matched", "inverted", "kept"),
    [
        (0.53, 0.50, ["none"]),
        (0.55, 0.53, ["none", "matched"]),
        (0.60, 0.55, ["matched", "inverted"]),
        (0.70, 0.60, ["matched"]),
    ],
)
def test_the_shortlist_is_near_the_best_and_clear_of_none(matched, inverted, kept):
    assert list(shortlist({"none": 0.5, "matched": matched, "inverted": inverted})) == kept


def test_a_near_tie_takes_no_look():
    assert best_look({"none": 0.70, "inverted": 0.71, "matched": 0.6}) == "none"
    assert best_look({"none": 0.70, "inverted": 0.73, "matched": 0.6}) == "inverted"
