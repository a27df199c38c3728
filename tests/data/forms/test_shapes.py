"""What holds for every form of shapes: geometry, damage, and the ways of saving text."""

import re

import numpy as np
import pytest
from pycocotools import mask as coco_mask
from pycocotools.coco import COCO

from cosda_jax import texts
from cosda_jax.classes import Classes
from cosda_jax.data.labels import shapes
from cosda_jax.data.sets.dataset import read_example
from cosda_jax.errors import CosdaError
from tests.data.forms import writers
from tests.data.forms.writers import (
    HEIGHT,
    SCENE,
    WIDTH,
    WRITERS,
    Shape,
    inspected,
    label_of,
    opened,
    save,
)

each_form = pytest.mark.parametrize("form", WRITERS)
CENTRES = np.dstack(np.meshgrid(np.arange(WIDTH), np.arange(HEIGHT))) + 0.5


def random_scene(rng):
    """Stars, some over the edge. Each is smaller than the last, so every overlap rule agrees."""
    scene = []
    for radius in (18, 9, 4.5):
        count = rng.integers(5, 10)
        angles = (np.arange(count) + rng.uniform(0, 0.5, count)) * 2 * np.pi / count
        rays = np.stack([np.cos(angles), np.sin(angles)], 1) * rng.uniform(0.8, 1, (count, 1))
        points = rng.uniform(8, (WIDTH - 8, HEIGHT - 8)) + radius * rays
        scene.append(Shape(int(rng.integers(1, 3)), points.round(2).tolist()))
    return scene


def by_geometry(scene):
    """The class at each pixel's centre, by counting crossings, and how far off an edge is."""
    label, distance = np.zeros((HEIGHT, WIDTH), np.uint8), np.full((HEIGHT, WIDTH), np.inf)
    x, y = CENTRES[..., 0], CENTRES[..., 1]
    for index, points in scene:
        inside = np.zeros(label.shape, bool)
        for a, b in zip(np.array(points), np.roll(points, 1, 0), strict=True):
            if a[1] != b[1]:
                crossing = a[0] + (y - a[1]) * (b[0] - a[0]) / (b[1] - a[1])
                inside ^= ((a[1] > y) != (b[1] > y)) & (x < crossing)
            along = ((CENTRES - a) @ (b - a) / ((b - a) @ (b - a))).clip(0, 1)[..., None]
            distance = np.minimum(distance, np.linalg.norm(a + along * (b - a) - CENTRES, axis=2))
        label[inside] = index
    return label, distance


@each_form
def test_random_shapes_come_back(tmp_path, form):
    # GDAL asks each centre, pycocotools rounds to fifths, and Pillow rounds down and outlines.
    edge = {"geojson": 0.001, "labelme": 1.5}.get(form, 0.3)
    for seed in range(15):
        scene = random_scene(np.random.default_rng(seed))
        WRITERS[form](tmp_path, scene)
        expected, distance = by_geometry(scene)
        np.testing.assert_array_equal(
            label_of(tmp_path)[distance > edge], expected[distance > edge]
        )


@pytest.mark.filterwarnings("ignore:__array__:DeprecationWarning")
def test_coco_is_exactly_pycocotools(tmp_path):
    path = writers.coco(tmp_path, [])
    for rng in map(np.random.default_rng, range(20)):
        speckles = np.asfortranarray(rng.random((2, HEIGHT, WIDTH)).T.swapaxes(0, 1) < 0.1, "u1")
        speckles[0, 0], speckles[-1, -1], speckles[:, 5:25] = rng.integers(2, size=3)
        packed = coco_mask.encode(speckles)[0]
        edges = np.flatnonzero(np.diff([0, *speckles[..., 1].ravel("F"), 2]))
        parts = [rng.uniform(-9, 49, 2 * rng.integers(3, 9)).tolist() for _ in range(3)]
        annotations = [
            {"segmentation": packed | {"counts": packed["counts"].decode()}},
            {"segmentation": packed | {"counts": np.diff([0, *edges]).tolist()}, "iscrowd": 1},
            {"segmentation": parts[:2]},
            {"segmentation": parts[2:]},
        ]
        shuffled = [
            annotations[i] | {"category_id": 7 + 7 * (i % 2)} for i in rng.permutation(4).tolist()
        ]
        reference = COCO(save(path, writers.coco_content(shuffled)))
        expected = np.zeros((HEIGHT, WIDTH), np.uint8)
        by_size = sorted(
            reference.dataset["annotations"], key=lambda a: -int(reference.annToMask(a).sum())
        )
        for annotation in by_size:
            expected[reference.annToMask(annotation) == 1] = annotation["category_id"] // 7
        np.testing.assert_array_equal(label_of(tmp_path), expected)


ODDITIES = [
    "NaN", "1e999", "-1", "0", "1e9", "9" * 400, "null", "true", '"x"', '""', "[]", "{}", "[[]]",
    "[[[1]]]", "0.5", '"../../a.png"', '"\\u0000"', '"\\ud800"', "",
]  # fmt: skip


def mutated(data, rng):
    start = rng.integers(len(data))
    match rng.integers(6):
        case 0:
            return data[:start]
        case 1:
            return data[:start] + rng.bytes(1) + data[start + 1 :]
        case 2:
            return data[:start] + data[start + rng.integers(1, 30) :]
    tokens = list(re.finditer(rb'"[^"]*"|-?[\d.]+|\[[^\[\]]*\]|\{[^{}]*\}', data))
    tokens += re.finditer(rb'"[^"]*"|-?[\d.]+', data)
    token = tokens[rng.integers(len(tokens))]
    return data[: token.start()] + rng.choice(ODDITIES).encode() + data[token.end() :]


def assert_read_or_refused(path, root, count):
    data, refused = path.read_bytes(), 0
    for seed in range(count):
        path.write_bytes(mutated(data, np.random.default_rng(seed)))
        try:
            dataset = opened(root)
            for index in range(len(dataset)):
                assert set(np.unique(read_example(dataset, index).label)) <= {0, 1, 2, 255}
        except CosdaError:
            refused += 1
    assert refused  # or the file was never looked at


@each_form
def test_mutations_are_read_or_refused(tmp_path, form):
    assert_read_or_refused(WRITERS[form](tmp_path, SCENE), tmp_path, 120)


def test_mutated_masks_and_names_are_read_or_refused(tmp_path):
    path = writers.coco(tmp_path / "coco", [])
    runs = ({"size": [HEIGHT, WIDTH], "counts": counts} for counts in ([3, 97, 1100], "3Q3\\R1"))
    save(path, writers.coco_content([*({"segmentation": r} for r in runs), {"bbox": [1, 2, 2, 4]}]))
    assert label_of(tmp_path / "coco").sum() == 97  # the box lies within the runs
    assert_read_or_refused(path, tmp_path / "coco", 120)
    elements = [
        '<mask label="crop" rle="1, 3, 2" left="2" top="3" width="3" height="2"/>',
        '<ellipse label="crop" cx="9" cy="9" rx="5" ry="2" rotation="30"/>',
    ]
    path = save(writers.cvat(tmp_path / "cvat", []), writers.cvat_content(elements))
    assert_read_or_refused(path, tmp_path / "cvat", 80)
    writers.yolo(tmp_path / "yolo", SCENE)
    assert_read_or_refused(tmp_path / "yolo/data.yaml", tmp_path / "yolo", 80)


SAVINGS = {
    "marked UTF-8": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "unmarked UTF-16": lambda text: text.encode("utf-16-be"),
    "UTF-32": lambda text: text.encode("utf-32"),
    "CRLF": lambda text: text.replace("\n", "\r\n").encode(),
    "CR": lambda text: text.replace("\n", "\r").encode(),
    "blank lines": lambda text: ("\n \n" + text.replace("\n", "  \n\n") + "\n\n").encode(),
    "capitals": lambda text: text.replace("crop", "CROP").replace("a.png", "A.PNG").encode(),
    "accents apart": lambda text: text.replace("é", "e\u0301").encode(),
}


@each_form
def test_any_way_of_saving_reads_alike_or_names_the_cause(tmp_path, form):
    path = WRITERS[form](tmp_path, SCENE)
    expected, files = (
        label_of(tmp_path),
        {p: p.read_text() for p in (path, *tmp_path.glob("*.yaml"))},
    )
    for name, encode in SAVINGS.items():
        for file, text in files.items():
            file.write_bytes(encode(text))
        np.testing.assert_array_equal(label_of(tmp_path), expected, name)
    path = path.rename(path.with_name(path.name.upper()))
    np.testing.assert_array_equal(label_of(tmp_path), expected)
    for file, text in files.items():
        (file if file.exists() else path).write_bytes(text.encode("cp1252"))
    with pytest.raises(CosdaError, match="Save it as UTF-8"):
        label_of(tmp_path)


@each_form
def test_a_name_that_is_no_class_is_refused(tmp_path, form):
    path = WRITERS[form](tmp_path, SCENE)
    with pytest.raises(CosdaError, match=rf"{path.name}.*'wéed', which is no class"):
        label_of(tmp_path, Classes(("background", "crop", "stone")))


@each_form
def test_the_rest_is_the_class_named_background_or_else_the_first(cosda, tmp_path, form):
    WRITERS[form](tmp_path, SCENE)
    usual = label_of(tmp_path)
    for names, places in {
        ("crop", "wéed", "Background"): [2, 0, 1],
        ("soil", "wéed", "crop"): [0, 2, 1],
    }.items():
        np.testing.assert_array_equal(label_of(tmp_path, Classes(names)), np.array(places)[usual])
        out = inspected(cosda, tmp_path, tmp_path, classes=Classes(names)).succeeded().out
        assert f"covers is {names[places[0]]}." in out and "where they overlap" in out
        assert "No problems" in out and "boxes" not in out
    with pytest.raises(CosdaError, match=r"the first, crop, has shapes.*`0,__ignore__`"):
        label_of(tmp_path, Classes(("crop", "wéed")))
    voiding = Classes(("crop", "wéed"), values=((0, 255), (1, 0), (2, 1)))
    np.testing.assert_array_equal(label_of(tmp_path, voiding), np.uint8([255, 0, 1])[usual])
    hidden = label_of(tmp_path, ignore_labels=(0,))
    np.testing.assert_array_equal(hidden, np.where(usual, usual, 255))


@each_form
def test_a_cut_file_is_one_error_but_never_stops_a_target(cosda, tmp_path, form):
    path = WRITERS[form](tmp_path, SCENE)
    text = path.read_text()
    save(path, " ".join(text.split()[:8]) if form == "yolo" else text[: len(text) // 2])
    result = inspected(cosda, tmp_path, tmp_path).failed_with()
    assert path.name in result.out + result.err
    target = opened(tmp_path, labels="unread")
    assert (len(target), target.problems, target.notes) == (1, [], [])


@each_form
@pytest.mark.parametrize("number", ["NaN", "1e999"])
def test_a_point_that_is_no_number_is_refused(tmp_path, form, number):
    path = WRITERS[form](tmp_path, [Shape(1, [[12.5, 2], [30, 4], [20, 26]])])
    save(path, re.sub(r"12\.5|0\.3125|15\.000\d+", number, path.read_text(), count=1))
    with pytest.raises(CosdaError, match=rf"{path.name}.*no finite number"):
        label_of(tmp_path)


@each_form
def test_the_limits_hold(tmp_path, form, monkeypatch):
    path = WRITERS[form](tmp_path, SCENE)
    with monkeypatch.context() as patch, pytest.raises(CosdaError, match="limit of 3 vertices"):
        patch.setattr(shapes, "MAX_VERTICES", 3)
        label_of(tmp_path)
    text = path.read_text()
    with path.open("r+b") as file:
        file.truncate(texts.MAX_BYTES + 1)  # sparse
    with pytest.raises(CosdaError, match="larger than the limit"):
        label_of(tmp_path)
    save(path, text)
    if form == "yolo":
        save(tmp_path / "data.yaml", "names: " + "[" * 10**5)
    elif form == "cvat":
        save(path, text.replace("</image>", "<a>" * 10**5))
    else:
        save(path, text[:-1] + ', "x": ' + "[" * 10**5)
    with pytest.raises(CosdaError, match="is not valid"):
        label_of(tmp_path)
