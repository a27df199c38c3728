"""A new label form is one file and one row, whatever the shape of its labels."""

import ast
import functools
import json
import re

import numpy as np
import pytest
import tifffile

from cosda_jax.classes import Classes
from cosda_jax.data.forms import table
from cosda_jax.data.forms.base import Form, Found, Kind, Label, LabelReader
from cosda_jax.data.forms.label_pictures import picture_reader
from cosda_jax.data.labels.storage import Storage, read_stored_label
from cosda_jax.data.listing.pairing import Listing, Sample
from cosda_jax.data.pictures.decoded import Picture
from cosda_jax.data.pictures.files import Part
from cosda_jax.data.sets.dataset import read_example
from cosda_jax.data.sets.opening import open_dataset
from tests.helpers import ROOT, noise, save_picture

CLASSES = Classes(("road", "car", "sign"))
LABEL = np.uint8([[0, 1, 1, 0], [0, 0, 0, 2]])
BOXES = {"size": [4, 2], "boxes": [["car", 1, 0, 3, 1], ["sign", 3, 1, 4, 2]]}


@pytest.fixture
def boxes(tmp_path, monkeypatch):
    """A set in the documented form, with that form's row in the table."""
    section = (ROOT / "docs/architecture.md").read_text().split("## Add a label form")[1]
    exec(re.search(r"```python\n(.*?)```", section, re.DOTALL)[1], file := {})
    monkeypatch.setitem(table.FORMS, "boxes", file["FORM"])
    for name in "ab":
        save_picture(tmp_path / f"images/{name}.png", noise(2, 4, 3))
    (tmp_path / "boxes.json").write_text(json.dumps({"a": BOXES, "b": BOXES | {"boxes": []}}))
    (tmp_path / "classes.txt").write_text("\n".join(CLASSES.names))
    return tmp_path


def test_the_documented_form_is_one_file_and_one_row(cosda, boxes):
    classes = "--classes", boxes / "classes.txt"
    out = cosda("inspect", boxes, *classes).succeeded().out
    assert "2 image and label pairs" in out and "are read as boxes on road" in out
    save_picture(boxes / "predicted/a.png", LABEL)
    save_picture(boxes / "predicted/b.png", 0 * LABEL)
    predictions = "--predictions", boxes / "predicted", "--json", boxes / "scores.json"
    cosda("evaluate", "--data", boxes, *classes, *predictions).succeeded()
    assert json.loads((boxes / "scores.json").read_text())["miou"] == 100
    assert not open_dataset(str(boxes), CLASSES, labels="unread").labelled


def test_the_documented_form_accounts_for_every_file(cosda, boxes):
    entries = {"a": BOXES | {"boxes": [["bus", 0, 0, 1, 1]]}, "c": BOXES}
    (boxes / "boxes.json").write_text(json.dumps(entries))
    result = cosda("inspect", boxes, "--classes", boxes / "classes.txt")
    assert result.code == 1
    for phrase in ("the unknown class 'bus'", "b is not in", "without an image: c"):
        assert phrase in result.out


def test_several_masks_make_one_label(tmp_path, monkeypatch):
    def read(sample):
        classes = np.zeros(LABEL.shape, np.uint8)
        for index, name in enumerate(CLASSES.names[1:], 1):
            classes[read_stored_label(f"{sample.label}/{name}.png").values > 0] = index
        return Label(classes)

    def find(query):
        images, problems, notes = query.images()
        samples = [image._replace(label=str(query.place.root / image.name)) for image in images]
        return Found(Listing(samples, problems, notes), LabelReader(read, Storage()))

    monkeypatch.setitem(table.FORMS, "mask for each class", Form(find))
    save_picture(tmp_path / "images/a.png", noise(2, 4, 3))
    save_picture(tmp_path / "a/car.png", LABEL == 1)
    save_picture(tmp_path / "a/sign.png", LABEL == 2)
    # As a validation set whose classes are in another order than the network's.
    backwards = Classes(CLASSES.names[::-1])
    dataset = open_dataset(str(tmp_path), backwards, labels="required", stored_classes=CLASSES)
    np.testing.assert_array_equal(read_example(dataset, 0).label, 2 - LABEL)


def test_pages_of_a_stack_are_samples(tmp_path, monkeypatch):
    def decode(file, page):
        return Picture(tifffile.imread(file, key=page))

    def find(query):
        def part(name, page):
            file = query.place.root / name
            return Part(f"Page {page} of {file}", functools.partial(decode, file, page))

        samples = [Sample(str(n), part("images.tif", n), part("labels.tif", n)) for n in range(2)]
        return Found(Listing(samples, [], []), picture_reader(samples, query.coding, query.name))

    monkeypatch.setitem(table.FORMS, "stack", Form(find, Kind("stack")))
    images, labels = noise(2, 2, 4, 3), np.stack([LABEL, 2 - LABEL])
    tifffile.imwrite(tmp_path / "images.tif", images, photometric="rgb")
    tifffile.imwrite(tmp_path / "labels.tif", labels, photometric="minisblack")
    dataset = open_dataset(f"stack:{tmp_path}", CLASSES, labels="required")
    for page in range(2):
        example = read_example(dataset, page)
        np.testing.assert_array_equal(example.image, images[page])
        np.testing.assert_array_equal(example.label, labels[page])


def test_nothing_compares_a_forms_name():
    names = {*table.FORMS, *(form.kind.name for form in table.FORMS.values())}
    for path in (ROOT / "cosda_jax").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Compare | ast.Subscript | ast.MatchValue):
                texts = {part.value for part in ast.walk(node) if isinstance(part, ast.Constant)}
                assert not texts & names, f"{path}:{node.lineno}"
