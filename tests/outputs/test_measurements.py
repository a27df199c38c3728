"""Measurements, LabelMe files and each image's scores, with a network that reads brightness."""

import csv
import json

import numpy as np
import pytest
import tifffile
from PIL import Image, PngImagePlugin

from cosda_jax.class_files import read_classes
from cosda_jax.data.bad_files import BadFiles
from cosda_jax.errors import CosdaError
from cosda_jax.outputs.measurements import Tables
from cosda_jax.outputs.predict import write_predictions
from tests.data.forms.writers import labels_of, save
from tests.helpers import save_picture
from tests.outputs.conftest import brightness_network

# A cell of 100 pixels with a nucleus of 9 and a hole of 4, a cell of 30, and a speck of nucleus.
LABEL = np.zeros((20, 30), np.uint8)
LABEL[2:12, 2:12], LABEL[14:19, 20:26] = 1, 1
LABEL[3:6, 3:6], LABEL[8:10, 8:10], LABEL[0, 29] = 2, 0, 2
PIXELS, NAMES = [473, 117, 10], ("background", "cell", "nucleus")


@pytest.fixture
def predict(tmp_path):
    def run(form="train-ids", out="out", names=NAMES, **options):
        classes = read_classes(save(tmp_path / "classes.json", list(names)))
        network = brightness_network(classes)
        places = [tmp_path / "set/images"], tmp_path / out
        options["tables"] = Tables(tmp_path / "sizes.csv")
        write_predictions(network, *places, form, BadFiles(False), True, **options)
        with options["tables"].measure.open(encoding="utf-8-sig", newline="") as file:
            return list(csv.DictReader(file))

    (tmp_path / "set/images").mkdir(parents=True)
    return run


@pytest.fixture
def evaluate(cosda, tmp_path):
    def run(predictions):
        data = "--data", tmp_path / "set", "--classes", tmp_path / "classes.json"
        out = "--json", tmp_path / "scores.json", "--overwrite"
        result = cosda("evaluate", "--predictions", tmp_path / predictions, *data, *out).succeeded()
        return result, json.loads(out[1].read_text())

    return run


def column(rows, name, kind=float):
    return [kind(row[name]) for row in rows]


@pytest.mark.parametrize("form", ["overlay", "coco", "labelme"])
def test_each_image_and_class_has_a_row(predict, tmp_path, form):
    save_picture(tmp_path / "set/images/0001.png", LABEL + 1)
    save_picture(tmp_path / "set/images/day/blank.png", 0 * LABEL)
    rows = predict(form)
    assert column(rows, "image", str) == ["0001.png"] * 3 + ["day/blank.png"] * 3
    assert column(rows, "class", str) == [*NAMES] * 2
    assert column(rows, "pixels") == [*PIXELS, 600, 0, 0]
    assert column(rows, "share")[:3] == pytest.approx(np.divide(PIXELS, 600))
    assert column(rows, "objects") == [2, 2, 2, 1, 0, 0]
    assert set(column(rows, "area", str)) == {""}
    rows = predict(form, min_area=9)[:3]  # the speck goes, the hole closes, the nucleus stays
    assert (column(rows, "pixels"), column(rows, "objects")) == ([470, 121, 9], [1, 2, 1])


def test_names_stay_text_in_a_spreadsheet(predict, tmp_path):
    save_picture(tmp_path / "set/images/=1+1.png", LABEL + 1)
    risky, plain = ("@a", "1e5", "3-4", "SEPT2", "true"), ("marsh", "3d print", "zélé, b")
    rows = predict(names=risky + plain)
    assert column(rows, "class", str) == [*(f"'{name}" for name in risky), *plain]
    assert rows[0]["image"] == "'=1+1.png"


def test_labelme_files_read_back_as_the_masks(predict, tmp_path):
    image = save_picture(tmp_path / "set/images/a.png", LABEL + 1)
    predict("labelme", "set/shapes")
    content = json.loads((tmp_path / "set/shapes/a.json").read_text())
    assert [shape["label"] for shape in content["shapes"]] == ["cell"] * 2 + ["nucleus"] * 2
    assert (tmp_path / "set/shapes" / content["imagePath"]).samefile(image)
    (label,) = labels_of(tmp_path / "set", read_classes(tmp_path / "classes.json")).values()
    assert (label != LABEL).sum() <= 1 and not label[8:10, 8:10].all()
    tifffile.imwrite(image.with_name("v.tif"), np.stack([LABEL] * 2), photometric="minisblack")
    with pytest.raises(CosdaError, match=r"v\.tif is a stack"):
        predict("labelme")


def test_each_image_is_scored_and_the_worst_is_named(predict, evaluate, tmp_path):
    for name, seen in {"good": LABEL * (LABEL < 2), "poor": 0 * LABEL + 1}.items():
        save_picture(tmp_path / f"set/images/{name}.png", seen + 1)
        save_picture(tmp_path / f"set/labels/{name}.png", LABEL)
    predict()
    result, scores = evaluate("out")
    good, poor = scores["per_image"]["good"], scores["per_image"]["poor"]
    assert good["iou"] == pytest.approx({"background": 47300 / 483, "cell": 100, "nucleus": 0})
    assert (good["foreground_miou"], poor["foreground_miou"]) == (50, 9.75)
    assert (poor["miou"], poor["pixel_accuracy"]) == (6.5, 19.5)
    assert list(scores["label_pixels"].values()) == [2 * count for count in PIXELS]
    assert "from 9.75 to 50.00" in result.out and "worst:\npoor    9.75" in result.out
    assert "unchanged" not in result.err


def test_a_corrected_prediction_is_a_label_even_with_its_stamp(predict, evaluate, tmp_path):
    for name in "ab":
        save_picture(tmp_path / f"set/images/{name}.png", LABEL + 1)
    predict(), predict(out="set/labels")
    info = PngImagePlugin.PngInfo()
    for key, text in Image.open(tmp_path / "set/labels/a.png").text.items():
        info.add_text(key, text)
    save_picture(tmp_path / "set/labels/a.png", LABEL.clip(0, 1), pnginfo=info)
    save_picture(tmp_path / "set/labels/b.png", LABEL)  # unchanged, but without its stamp
    assert "1 of the 2 labels" in (err := evaluate("out")[0].err) and "unchanged: b." in err


def test_bad_options_get_one_error(cosda, finished_run, streets, tmp_path):
    command = (
        "predict",
        "--checkpoint",
        finished_run,
        streets / "val/images",
        "--out",
        tmp_path / "o",
    )
    cosda(*command, "--min-area=-1").failed_with("--min-area")
    cosda(*command, "--measure", tmp_path / "a.xlsx").failed_with("in .csv")
    cosda(*command, "--measure", save(tmp_path / "a.csv", "mine")).failed_with("--overwrite")
    assert not (tmp_path / "o").exists()
    (tmp_path / "a.csv").unlink()
    cosda(*command, "--measure", tmp_path / "a.csv").succeeded()
    assert len((tmp_path / "a.csv").read_text().splitlines()) == 1 + 3 * 7
