"""Predictions that go back to a GIS or an annotation tool, and that are scored again."""

import json
import shutil

import numpy as np
import pytest
import rasterio
import tifffile
from PIL import Image
from pycocotools.coco import COCO

from cosda_jax.class_files import read_classes
from cosda_jax.data.bad_files import BadFiles
from cosda_jax.errors import CosdaError
from cosda_jax.outputs.predict import write_predictions
from tests.data.forms.writers import labels_of, opened, save
from tests.helpers import noise, save_map, save_picture
from tests.outputs.conftest import brightness_network

LABEL = noise(6, 8, high=3).repeat(5, 0).repeat(5, 1)
PHOTO = np.dstack([1 + LABEL] * 3)
GAPS = np.tri(30, 40, -20, bool)


@pytest.fixture
def predict(tmp_path):
    """With a network that reads each pixel's class off its brightness."""

    def run(form, values=(10, 20, 40), skip=False):
        rows = map("{},{}\n".format, values, ("background", "crop", "weed"))
        classes = read_classes(save(tmp_path / "classes.csv", "value,name\n" + "".join(rows)))
        network = brightness_network(classes)
        inputs = [tmp_path / "set/images"]
        wrote = write_predictions(network, inputs, tmp_path / "out", form, BadFiles(skip), True)
        return int(wrote.split()[1])

    return run


@pytest.fixture
def score(cosda, tmp_path):
    def run():
        data = "--data", tmp_path / "set", "--classes", tmp_path / "classes.csv"
        scores = "--json", tmp_path / "scores.json", "--overwrite"
        cosda("evaluate", "--predictions", tmp_path / "out", *data, *scores).succeeded()
        return json.loads(scores[1].read_text())["miou"]

    return run


@pytest.mark.parametrize("values", [(10, 20, 40), (1, 2, 3), (0, 128, 255), (0, 300, 65535)])
@pytest.mark.parametrize(
    "options",
    [
        {"nodata": 0},
        {"mask": ~GAPS, "tags": {"AREA_OR_POINT": "Point"}, "crs": "+proj=laea +lat_0=52 +lon_0=9"},
        {"nodata": 0, "transform": rasterio.Affine(0.3, 0.1, 500, 0.1, -0.3, 900)},
    ],
    ids=["plain", "custom", "turned"],
)
def test_values_lie_on_the_grid_of_their_image(predict, score, tmp_path, values, options):
    path = save_map(tmp_path / "set/images/a.tif", PHOTO * ~GAPS[..., None], **options)
    save_picture(tmp_path / "set/labels/a.png", np.uint16(values)[LABEL])
    assert predict("values", values) == 1
    with rasterio.open(path) as image, rasterio.open(tmp_path / "out/a.tif") as out:
        assert (out.crs, out.transform, out.shape) == (image.crs, image.transform, image.shape)
        assert out.profile["tiled"] and out.profile["compress"] == "deflate"
        np.testing.assert_array_equal(out.dataset_mask(), image.dataset_mask())
        np.testing.assert_array_equal(out.read(1)[~GAPS], np.array(values)[LABEL][~GAPS])
    assert score() == 100


@pytest.mark.parametrize("form", ["values", "train-ids"])
def test_a_stack_is_predicted_page_by_page(predict, score, tmp_path, form):
    labels = np.stack([LABEL, 2 - LABEL, LABEL[::-1]])
    stored = np.uint8([10, 20, 40])[labels]
    for part, pages in (("images", labels + 1), ("labels", stored)):
        (tmp_path / "set" / part).mkdir(parents=True)
        tifffile.imwrite(tmp_path / "set" / part / "v.tif", pages, photometric="minisblack")
    assert predict(form) == 3
    if form == "values":
        np.testing.assert_array_equal(tifffile.imread(tmp_path / "out/v.tif"), stored)
    else:
        np.testing.assert_array_equal(Image.open(tmp_path / "out/v_page0002.png"), labels[1])
    assert score() == 100
    with pytest.raises(CosdaError, match=r"v\.tif is a stack"):
        predict("coco")


def test_a_stack_with_a_skipped_page_is_not_written(predict, tmp_path):
    path = save_picture(tmp_path / "set/images/a.png", PHOTO).with_name("v.tif")
    tifffile.imwrite(path, np.stack([LABEL] * 2), photometric="minisblack", compression="zlib")
    with tifffile.TiffFile(path) as file, path.open("r+b") as raw:
        raw.seek(file.pages[1].dataoffsets[0])
        raw.write(b"damaged")
    assert predict("values", skip=True) == 1
    assert [file.name for file in (tmp_path / "out").iterdir()] == ["a.png"]


@pytest.mark.filterwarnings("ignore:__array__:DeprecationWarning")
def test_pycocotools_reads_our_coco_file(predict, tmp_path):
    save_picture(tmp_path / "set/images/day/a.png", PHOTO)
    save_picture(tmp_path / "set/images/blank.png", 0 * PHOTO)
    save_picture(tmp_path / "set/images/full.png", 0 * PHOTO + 3)
    assert predict("coco") == 3
    coco = COCO(tmp_path / "out/annotations.json")
    assert [c["name"] for c in coco.loadCats([1, 2, 3])] == ["background", "crop", "weed"]
    expected = {"day/a.png": LABEL, "blank.png": 0 * LABEL, "full.png": 0 * LABEL + 2}
    for number, image in coco.imgs.items():
        label = np.zeros((image["height"], image["width"]), np.uint8)
        for annotation in coco.imgToAnns[number]:
            mask = coco.annToMask(annotation)
            left, top, right, bottom = Image.fromarray(mask.copy()).getbbox()
            assert annotation["bbox"] == [left, top, right - left, bottom - top]
            assert annotation["area"] == mask.sum()
            label += mask * (annotation["category_id"] - 1)
        np.testing.assert_array_equal(label, expected.pop(image["file_name"]))
    assert not expected


def test_five_corrected_predictions_come_back_as_a_labelled_set(
    cosda, finished_run, own_streets, tmp_path
):
    target, classes = own_streets / "target", read_classes(own_streets / "classes.txt")
    shutil.copy(own_streets / "val/images/0000.png", target / "images/sixth.png")
    command = "predict", "--checkpoint", finished_run, target / "images"
    cosda(*command, "--format=train-ids", "--out", tmp_path / "ids").succeeded()
    cosda(*command, "--format=coco", "--out", target / "corrected.json").succeeded()

    content = json.loads((target / "corrected.json").read_text())
    content["images"] = content["images"][:5]
    kept, car = [image["id"] for image in content["images"]], classes.names.index("car")
    content["annotations"] = [a for a in content["annotations"] if a["image_id"] in kept]
    for number in kept:
        drawn = {"segmentation": [[number, 3, 20, 3, 20, 9, number, 9]], "category_id": car + 1}
        content["annotations"].append({"id": 1000 + number, "image_id": number} | drawn)
    save(target / "corrected.json", content)

    labels = labels_of(target, classes)
    assert len(labels) == 5 and len(opened(target, classes, labels="unread")) == 6
    for number, (name, label) in enumerate(labels.items(), 1):
        expected = np.array(Image.open(tmp_path / f"ids/{name}.png"))
        expected[3:9, number:20] = car
        np.testing.assert_array_equal(label, expected)
