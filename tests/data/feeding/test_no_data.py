"""No-data is found where it is, not where it is not, and no recipe learns from it."""

import numpy as np
import pytest
from PIL import Image

from cosda_jax.classes import IGNORE, Classes
from cosda_jax.config import load_config, resolve, with_overrides
from cosda_jax.data.feeding.no_data import no_data_mask
from cosda_jax.data.sets.opening import open_dataset
from cosda_jax.encoded.tiling import Tiling
from cosda_jax.run.inputs import make_batches, open_inputs
from tests.helpers import noise, save_map, save_picture

ROWS, COLUMNS = np.indices((120, 160))
PICTURE = noise(120, 160, 3, high=150) + 50
SHAPES = {
    "wedge": ROWS + COLUMNS < 107,
    "circle": np.hypot(ROWS - 60, COLUMNS - 80) > 58,
    "letterbox": abs(ROWS - 60) > 40,
    "step": (ROWS > 70) & (COLUMNS > 90),
}


def painted(where, color=0):
    return np.where(where[..., None], np.uint8(color), PICTURE)


@pytest.mark.parametrize(("shape", "color"), [*((s, 0) for s in SHAPES), ("wedge", 255)])
def test_a_border_is_found_after_jpeg(tmp_path, shape, color):
    path = save_picture(tmp_path / "a.png", painted(SHAPES[shape], color))
    found = no_data_mask(Image.open(path))
    assert found[SHAPES[shape]].all() and found[~SHAPES[shape]].mean() < 0.1
    Image.open(path).save(path.with_suffix(".jpg"), quality=90)
    assert no_data_mask(Image.open(path.with_suffix(".jpg")))[SHAPES[shape]].mean() > 0.9


@pytest.mark.parametrize(
    ("flat", "color"),
    [
        (np.hypot(ROWS % 30 - 15, COLUMNS % 30 - 15) > 11, 0),  # cells on black
        (np.hypot(ROWS - 60, COLUMNS - 80) > 20, 0),  # one cell
        (25 + 20 * (COLUMNS // 20 % 2) > ROWS, 255),  # a white sky over houses
        (70 + 9 * np.sin((ROWS - COLUMNS) / 5) > ROWS + COLUMNS, 0),  # a shadow in a corner
        (np.hypot(ROWS - 60, COLUMNS - 80) > 45, 255),  # one cell on a white slide
        (ROWS >= 0, 0),
    ],
)
def test_a_flat_ground_is_no_border(flat, color):
    assert no_data_mask(Image.fromarray(painted(flat, color))) is None


@pytest.mark.parametrize(
    ("folder", "share"),
    [("camvid/dusk_train", 0), ("camvid/dusk_val", 0), ("retina/chase_train", 1)],
)
def test_real_shadows_are_no_border_and_a_cameras_circle_is(shared, folder, share):
    images = map(Image.open, (shared / "data" / folder / "images").iterdir())
    assert np.mean([no_data_mask(image) is not None for image in images]) == share


@pytest.mark.parametrize("declared", [False, True])
def test_tiles_and_histograms_leave_it_out(tmp_path, declared):
    where = np.hypot(ROWS - 60, COLUMNS - 80) < 30 if declared else SHAPES["wedge"]
    save_map(tmp_path / "a.tif", painted(where), nodata=0 if declared else None)
    dataset = open_dataset(str(tmp_path), Classes(("a", "b")), labels="unread")
    tiling = Tiling(dataset, (160, 120), (160, 120), 1.0)
    ((_, label),) = tiling.tiles(0, 1, (0,))
    assert (label[where] == IGNORE).all() and (label[~where] == 0).mean() > 0.95
    assert tiling.histogram(0)[:, :50].sum() == 0


def test_a_teachers_labels_do_not_count_there(own_streets):
    for path in own_streets.glob("target/images/*"):
        save_picture(path, painted(SHAPES["wedge"]))
    data = {f"data.{part}": own_streets / part for part in ("source", "target")}
    data |= {"data.classes": own_streets / "classes.txt", "data.target_scale": 1}
    data |= {"teacher.mix_weight": 1}
    settings = resolve(with_overrides(load_config("default"), data))
    batch = make_batches(settings, open_inputs(settings)).at(0)
    is_black = batch.target_images.max(-1) == 0
    assert is_black.any() and not batch.inside_margins[is_black].any()
    assert batch.inside_margins[~is_black].mean() > 0.9 and batch.pseudo_labels is None


def test_written_pseudo_labels_are_void_there(cosda, finished_run, tmp_path):
    save_picture(tmp_path / "images/a.png", painted(SHAPES["wedge"]))
    out = tmp_path / "out"
    cosda("pseudo-label", "--checkpoint", finished_run, "--data", tmp_path / "images", "--out", out)
    label = np.asarray(Image.open(out / "a.png").resize((160, 120), Image.Resampling.NEAREST))
    assert (label[ROWS + COLUMNS < 100] == IGNORE).all()
    assert (label[~SHAPES["wedge"]] != IGNORE).mean() > 0.35
