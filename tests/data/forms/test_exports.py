"""What is each annotation tool's own: its layouts, its shapes and its faults."""

import base64
import io
import json
import shlex

import numpy as np
import pytest
from PIL import Image

from cosda_jax.class_files import read_classes
from cosda_jax.classes import Classes
from cosda_jax.data.labels.cautions import left_out
from cosda_jax.data.sets.dataset import read_example, read_with_findings
from cosda_jax.errors import CosdaError
from tests.data.forms import writers
from tests.data.forms.writers import (
    HEIGHT,
    PHOTO,
    SCENE,
    WIDTH,
    coco_content,
    cvat_content,
    inspected,
    label_of,
    labelme_content,
    labels_of,
    opened,
    painted,
    rectangle,
    save,
)
from tests.helpers import save_picture

SQUARE = {"segmentation": [[4, 3, 12, 3, 12, 9, 8, 9, 4, 9]]}
ON_SQUARE = painted((1, 4, 3, 12, 9))
TWO = Classes(("background", "crop"))


def photos(root, names):
    for name in names.split():
        save_picture(root / name, PHOTO)


def test_every_shared_export(cosda, shared, tmp_path, monkeypatch):
    cases = {p.parent: json.loads(p.read_text()) for p in shared.glob("exports/*/case.json")}
    cases = {p: c for p, c in cases.items() if c["command"].split()[1] in ("inspect", "evaluate")}
    assert len(cases) >= 14
    for folder, case in cases.items():
        monkeypatch.chdir(folder)
        words = shlex.split(case["command"])[1:]
        if folder.name == "predictions-in-stored-values":  # which fit both readings
            cosda(*words).failed_with("--predictions-hold values")
            words += ["--predictions-hold", "values"]
        cosda(*words, "--json", tmp_path / folder.name).succeeded()
        found = json.loads((tmp_path / folder.name).read_text())
        found["iou"] = {name: iou for name, iou in found.get("iou", {}).items() if iou is not None}
        if "first_pixel_rgb" in case["expected"]:
            name, image, *_ = read_example(opened("data"), 0)
            found["first_pixel_rgb"] = {name: list(image.getpixel((0, 0)))}
        assert {key: found[key] for key in case["expected"]} == case["expected"], folder.name


@pytest.mark.parametrize(
    ("kind", "file", "name", "images"),
    [
        ("", "x.json", "a.png", "a.png"),
        ("", "images/x.json", "a.png", "images/a.png"),
        ("", "labels.json", "a.png", "data/a.png"),
        ("", "result.json", "images\\a.png", "images/a.png"),
        ("", "annotations/x.json", "../images/a.png", "images/a.png"),
        ("", "x.json", "C:\\Users\\me\\a.png", "images/a.png"),
        ("", "x.json", "a.jpg", "images/a.png"),
        ("", "x.json", "day/a.png", "images/day/a.png images/night/a.png"),
        ("folder/val:", "valid/_annotations.coco.json", "a.png", "valid/a.png train/a.png"),
        (
            "folder/val:",
            "annotations/instances_val2017.json",
            "a.png",
            "val2017/a.png train2017/a.png",
        ),
        ("folder/val:", "annotations/val.json", "a.png", "images/a.png images/b.png"),
    ],
)
def test_coco_layouts(tmp_path, kind, file, name, images):
    photos(tmp_path, images)
    save(tmp_path / file, coco_content([SQUARE], [name]))
    if kind:
        save(tmp_path / file.replace("valid", "val").replace("val", "train"), "{damaged")
    dataset = opened(f"{kind}{tmp_path}")
    assert [sample.image for sample in dataset.samples] == [str(tmp_path / images.split()[0])]
    np.testing.assert_array_equal(read_example(dataset, 0).label, ON_SQUARE)
    assert any("night/a.png" in note for note in dataset.notes) == ("night" in images)
    if kind or "data" in images:
        assert len(opened(f"{kind}{tmp_path}", labels="unread")) == 1


def test_one_coco_file_for_all_splits(cosda, tmp_path):
    photos(tmp_path, "images/train/a.png images/val/b.png")
    save(tmp_path / "all.json", coco_content([SQUARE], ["train/a.png", "val/b.png"]))
    np.testing.assert_equal(labels_of(f"folder/train:{tmp_path}"), {"a": ON_SQUARE})
    np.testing.assert_equal(labels_of(f"folder/val:{tmp_path}"), {"b": painted()})
    assert "merges the splits train, val" in inspected(cosda, tmp_path, tmp_path).out


def test_coco_accounts_for_every_file(cosda, tmp_path):
    photos(tmp_path, "images/a.png images/extra.png")
    content = coco_content([SQUARE], ["a.png", "gone.png"])
    save(tmp_path / "annotations/instances_x.json", content)
    save(tmp_path / "annotations/person_keypoints_x.json", content)
    out = inspected(cosda, tmp_path, tmp_path).succeeded().out
    for phrase in ("not in the set: gone.png", "extra.png", "person_keypoints_x.json"):
        assert phrase in out
    assert "No problems" not in out
    save(tmp_path / "copy.json", content)
    inspected(cosda, tmp_path, tmp_path).failed_with("several", "copy.json", "Keep one")


def runs(counts, size=(HEIGHT, WIDTH)):
    return {"segmentation": {"size": size, "counts": counts}}


@pytest.mark.parametrize(
    ("annotation", "image", "phrase"),
    [
        ({"segmentation": [[1, 2, 9, 2, 9, 9, 5]]}, {}, "odd number"),
        ({"segmentation": [[1, 2, 9e8, 2, 9, 9]]}, {}, "far outside"),
        ({"segmentation": [[-400, 0, 400, 9] * 3000]}, {}, "outline over the limit"),
        (runs([100, 1101]), {}, "go past"),
        (runs("0oooooo1"), {}, "go past"),
        (runs([100, 100]), {}, "end before"),
        (runs([-5, 1205]), {}, "negative or damaged"),
        (runs([0, 1200], (WIDTH, HEIGHT)), {}, "mask of 30x40 on an image of 40x30"),
        (SQUARE, {"width": 80, "height": 60}, "size 80x60, but it is 40x30"),
        (SQUARE, {"width": 10**6, "height": 10**6}, "over the limit"),
        (SQUARE, {"file_name": "../../b.png"}, "lies outside"),
        (SQUARE, {"file_name": __file__}, "lies outside"),
        (SQUARE, {"file_name": "b.png"}, "No image of"),
        (SQUARE | {"image_id": 3}, {}, "image 3, which it does not list"),
        (SQUARE | {"category_id": 3}, {}, "category 3, which it does not list"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_coco_faults(cosda, tmp_path, annotation, image, phrase):
    content = coco_content([annotation])
    content["images"][0] |= image
    path = save(writers.coco(tmp_path, []), content)
    result = inspected(cosda, tmp_path, tmp_path).failed_with()
    (line,) = [line for line in (result.out + result.err).splitlines() if phrase in line]
    assert str(path) in line


@pytest.mark.parametrize("form", ["coco", "labelme", "yolo", "cvat"])
def test_shapes_lie_on_the_photo_as_it_is_shown(tmp_path, form):
    writers.WRITERS[form](tmp_path, SCENE)
    expected, (path,) = label_of(tmp_path), tmp_path.rglob("a.png")
    for orientation, turns, kind in ((6, 1, "JPEG"), (3, 2, "JPEG"), (6, 1, "PNG")):
        exif = Image.Exif()
        exif[0x0112] = orientation
        save_picture(path, np.rot90(PHOTO, turns), exif=exif, format=kind)
        np.testing.assert_array_equal(label_of(tmp_path), expected)


@pytest.mark.parametrize("form", ["coco", "labelme", "yolo", "cvat"])
def test_translated_images_of_another_size_take_the_shapes(tmp_path, form):
    writers.WRITERS[form](tmp_path / "set", [rectangle(1, 0, 0, 20, 30)])
    save_picture(tmp_path / "styled/a.png", PHOTO[::2, ::2])
    dataset = opened(tmp_path / "set", images=str(tmp_path / "styled"))
    _, image, label, _ = read_example(dataset, 0)
    assert (image.size, dataset.notes) == ((20, 15), [])
    assert label.mean() == pytest.approx(0.5, abs=0.03)


def test_boxes_alone_get_a_warning(cosda, tmp_path):
    box = {"label": "crop", "shape_type": "rectangle", "points": [[11, 8], [4, 3]]}
    for form, content in {
        "coco": coco_content([{"bbox": [4, 3, 8, 6], "segmentation": []}]),
        "labelme": labelme_content([box]),
        "yolo": "1 0.2 0.2 0.2 0.2",
        "cvat": cvat_content(['<box label="crop" xtl="4" ytl="3" xbr="12" ybr="9"/>']),
    }.items():
        save(writers.WRITERS[form](tmp_path / form, []), content)
        np.testing.assert_array_equal(label_of(tmp_path / form), ON_SQUARE)
        out = inspected(cosda, tmp_path / form, tmp_path, classes=TWO).succeeded().out
        assert "learn to draw boxes" in out and "No problems" not in out


def as_text(pixels):
    Image.fromarray(pixels).save(file := io.BytesIO(), "PNG")
    return base64.b64encode(file.getvalue()).decode()


def test_labelme_shapes(tmp_path):
    shapes = [
        ("crop", "oriented_rectangle", [[1, 1], [5, 1], [5, 3], [1, 3]], {}),
        ("__ignore__", "rectangle", [[4, 2], [7, 5]], {}),
        ("wéed", "mask", [[10, 2], [12, 3]], {"mask": as_text(np.uint8([[1, 0, 1], [0, 1, 0]]))}),
        ("wéed", "circle", [[25, 20], [28, 24]], {}),
        ("a ruler", "line", [[0, 29], [39, 29]], {}),
    ]
    shapes = [{"label": n, "shape_type": k, "points": p} | more for n, k, p, more in shapes]
    save(writers.labelme(tmp_path, []), labelme_content(shapes))
    (_, _, label, _), findings = read_with_findings(opened(tmp_path), 0)
    expected = painted((1, 1, 1, 6, 4), (255, 4, 2, 8, 6))
    expected[[2, 2, 3], [10, 12, 11]] = 2
    radii = np.hypot(*np.ogrid[-20 : HEIGHT - 20, -25 : WIDTH - 25])
    expected[radii < 5] = 2
    np.testing.assert_array_equal(label[abs(radii - 5) > 0.6], expected[abs(radii - 5) > 0.6])
    assert [finding.text for finding in findings] == [left_out("line shapes that name no class")]


def test_labelme_finds_its_photos(cosda, tmp_path):
    box = [{"label": "crop", "shape_type": "rectangle", "points": [[4, 3], [11, 8]]}]
    photos(tmp_path, "images/a.png images/b.png")
    save(tmp_path / "json/a.json", labelme_content(box, imagePath="..\\images\\a.png"))
    save(tmp_path / "json/renamed.json", labelme_content([], imagePath="../images/b.png"))
    save(
        tmp_path / "json/c.json", labelme_content(box, imagePath="c.png", imageData=as_text(PHOTO))
    )
    np.testing.assert_equal(labels_of(tmp_path), {"a": ON_SQUARE, "b": painted(), "c": ON_SQUARE})
    photos(tmp_path, "images/d.png")
    out = inspected(cosda, tmp_path, tmp_path).failed_with("Problems").out
    assert "d.png has no LabelMe file" in out


def test_labelme_photos_may_lie_in_folders_of_any_names(tmp_path):
    writers.labelme(tmp_path / "monday", SCENE)
    np.testing.assert_array_equal(label_of(tmp_path), label_of(tmp_path / "monday"))


def test_labelme_photos_are_found_by_their_paths_in_a_folder_of_any_name(tmp_path):
    photos(tmp_path, "pics/a.png drawn/a.png")
    box = [{"label": "crop", "shape_type": "rectangle", "points": [[4, 3], [11, 8]]}]
    save(tmp_path / "json/a.json", labelme_content(box, imagePath="..\\pics\\a.png"))
    np.testing.assert_array_equal(label_of(tmp_path), ON_SQUARE)
    dataset = opened(tmp_path)
    assert "pics" in dataset.samples[0].image and "drawn/a.png" in dataset.notes[0]


def test_a_labelme_file_may_have_moved_with_its_photo(tmp_path):
    save(writers.labelme(tmp_path / "set", []), labelme_content([], imagePath="../old/a.png"))
    assert not label_of(tmp_path / "set").any()
    photos(tmp_path, "old/a.png")
    assert not label_of(tmp_path / "set").any()
    save_picture(tmp_path / "old/a.png", PHOTO[::-1])
    with pytest.raises(CosdaError, match=r"lies outside .* and differs from"):
        label_of(tmp_path / "set")


def test_each_labelme_folder_has_its_own_numbers(tmp_path):
    for folder, names in {"a_json": "crop\nwéed", "b_json": "wéed", "c": "__ignore__"}.items():
        photos(tmp_path / folder, "img.png label_viz.png")
        save_picture(tmp_path / folder / "label.png", ON_SQUARE)
        save(tmp_path / folder / "label_names.txt", f"_background_\n{names}\n")
    expected = {"a": ON_SQUARE, "b": 2 * ON_SQUARE, "c": 255 * ON_SQUARE}
    np.testing.assert_equal(labels_of(tmp_path), expected)
    assert [sample.name for sample in opened(tmp_path, labels="unread").samples] == list("abc")
    assert not opened(tmp_path).notes
    save(tmp_path / "b_json/label_names.txt", "_background_")
    with pytest.raises(CosdaError, match=r"b_json/label_names\.txt lacks names"):
        labels_of(tmp_path)


def test_cvat_shapes(tmp_path):
    elements = [
        '<mask label="wéed" rle="1, 3, 2" left="2" top="3" width="3" height="2" z_order="1"/>',
        '<box label="crop" xtl="0" ytl="4" xbr="8" ybr="6" rotation="90" z_order="0"/>',
        '<ellipse label="crop" cx="25" cy="15" rx="12" ry="4" rotation="30"/>',
        '<polyline label="a ruler" points="0,0;9,9"/>',
        '<tag label="sunny"/>',
    ]
    save(writers.cvat(tmp_path, []), cvat_content(elements))
    (_, _, label, _), findings = read_with_findings(opened(tmp_path), 0)
    expected = painted((1, 3, 1, 5, 9), (2, 3, 3, 5, 4), (2, 2, 4, 3, 5))
    y, x = np.mgrid[:HEIGHT, :WIDTH] + 0.5
    turned = (x - 25 + 1j * (y - 15)) * np.exp(-1j * np.pi / 6)  # its long axis points down-right
    radii = np.hypot(turned.real / 12, turned.imag / 4)
    expected[radii < 1] = 1
    np.testing.assert_array_equal(label[abs(radii - 1) > 0.06], expected[abs(radii - 1) > 0.06])
    assert findings[-1].text == left_out("polyline")


@pytest.mark.parametrize("form", ["coco", "labelme", "cvat", "geojson"])
def test_an_empty_export_is_not_a_set_without_labels(cosda, tmp_path, form):
    path = save(writers.WRITERS[form](tmp_path, SCENE), "")
    inspected(cosda, tmp_path, tmp_path).failed_with(path, "Export it again")


def test_a_cvat_project_has_subsets(tmp_path):
    photos(tmp_path, "images/Train/a.png images/Validation/a.png")
    box = '<box label="crop" xtl="4" ytl="3" xbr="12" ybr="9"/>'
    image = '<image name="a.png" subset="{}" width="40" height="30">{}</image>'.format
    both = image("Train", "") + image("Validation", box)
    save(tmp_path / "annotations.xml", f"<annotations>{both}</annotations>")
    (sample,) = opened(f"folder/val:{tmp_path}").samples
    assert "Validation" in sample.image
    np.testing.assert_array_equal(label_of(f"folder/val:{tmp_path}"), ON_SQUARE)
    assert not label_of(f"folder/train:{tmp_path}").any()


@pytest.mark.parametrize(
    ("old", "new", "phrase"),
    [
        ("<annotations>", '<!DOCTYPE a [<!ENTITY e "crop">]><annotations>', "XML entities"),
        ("</annotations>", "<track/></annotations>", "CVAT for images"),
        ("2,2;", "2;", "odd number"),
        ('width="40"', 'width="41"', "size 41x30"),
        ("a.png", "../b.png", "lies outside"),
        ("</image>", '<mask label="crop" rle="1, 9" width="3" height="2"/></image>', "go past"),
    ],
    ids=lambda value: value[:12],
)
def test_cvat_faults(tmp_path, old, new, phrase):
    path = writers.cvat(tmp_path, SCENE)
    save(path, path.read_text().replace(old, new))
    with pytest.raises(CosdaError, match=rf"annotations\.xml.*{phrase}"):
        label_of(tmp_path)


@pytest.mark.parametrize("pattern", ["{part}/{split}", "{split}/{part}", "{split}"])
def test_yolo_layouts(cosda, tmp_path, pattern):
    def place(part, split):
        return tmp_path / pattern.format(part=part, split=split)

    photos(place("images", "train"), "a.png empty.png absent.png")
    photos(place("images", "valid"), "absent.png")
    save(place("labels", "train") / "a.txt", "0 0.1 0.1 0.3 0.1 0.3 0.3 0.1 0.3")
    save(place("labels", "train") / "empty.txt", "")
    save(place("labels", "valid") / "absent.txt", "1 0 0 1 0 1 1 0 1")
    save(tmp_path / "data.yaml", "train: ../train/images\nnames: ['crop', 'wéed']")
    expected = {"a": ON_SQUARE, "empty": painted(), "absent": painted()}
    np.testing.assert_equal(labels_of(f"folder/train:{tmp_path}"), expected)
    np.testing.assert_array_equal(label_of(f"folder/val:{tmp_path}"), painted(blank=2))
    if pattern.startswith("{split}"):
        np.testing.assert_equal(labels_of(tmp_path / "train"), expected)
    save(place("labels", "train") / "gone.txt", "0 0.1 0.1 0.3 0.1 0.3 0.3")
    out = inspected(cosda, f"folder/train:{tmp_path}", tmp_path).succeeded().out
    assert "files are not read" in out and "gone.txt" in out and "No problems" not in out


def test_yolo_puts_the_smaller_on_top_and_says_where_its_names_are_from(tmp_path):
    writers.yolo(tmp_path, [rectangle(1, 4, 3, 12, 9), rectangle(2, 0, 0, 20, 15)])
    expected = painted((2, 0, 0, 20, 15), (1, 4, 3, 12, 9))
    np.testing.assert_array_equal(label_of(tmp_path), expected)
    (tmp_path / "data.yaml").unlink()
    assert "where 0 is crop" in opened(tmp_path).storage.description
    np.testing.assert_array_equal(label_of(tmp_path), np.uint8([0, 2, 1])[expected])
    save(tmp_path / "labels/classes.txt", "wéed\ncrop\n")
    np.testing.assert_equal((label_of(tmp_path), opened(tmp_path).notes), (expected, []))


@pytest.mark.parametrize(
    ("file", "text", "phrase"),
    [
        ("labels/a.txt", "0 0.1 0.1 0.3 0.1 0.3", "odd number"),
        ("labels/a.txt", "0 4 3 12 3 12 9", "outside 0 to 1"),
        ("labels/a.txt", "2 0.1 0.1 0.3 0.1 0.3 0.3", "class 2, which has no name"),
        ("labels/a.txt", "0 0,1 0,1 0,3 0,1 0,3 0,3", "decimal points"),
        ("data.yaml", "kpt_shape: [17, 3]\nnames: [crop]", "keypoints"),
        ("data.yaml", "", "has no `names`"),
        ("data.yaml", "nc: 3\nnames: [crop, wéed]", "another `nc`"),
        ("data.yaml", "names: !!python/name:os.getcwd", "no list under"),
    ],
)
def test_yolo_faults(tmp_path, file, text, phrase):
    writers.yolo(tmp_path, SCENE)
    save(tmp_path / file, text)
    with pytest.raises(CosdaError, match=rf"{file}.*{phrase}"):
        label_of(tmp_path)


def test_an_export_names_its_classes(tmp_path):
    def classes(categories, trained=()):
        content = coco_content([]) | {"categories": categories}
        found = read_classes(save(tmp_path / "x.json", content), trained)
        return dict(zip(found.names, found.value_of_class, strict=True)), list(found.names)

    a, b = {"id": 3, "name": "a"}, {"id": 7, "name": "b"}
    assert classes([b, a]) == ({"background": 0, "a": 3, "b": 7}, ["background", "a", "b"])
    assert classes([a | {"id": 0}, b]) == (
        {"background": 8, "a": 0, "b": 7},
        ["background", "a", "b"],
    )
    assert classes([a, b | {"name": "Background"}])[1] == ["a", "Background"]
    assert classes([a, b], trained=("a", "b"))[0] == {"a": 3, "b": 7}
    project = {"id": 0, "name": "farm", "supercategory": "none"}
    assert classes([project, a | {"supercategory": "farm"}])[0] == {"background": 0, "a": 3}
    for text in ("names: [no, '7']", "names:\n  1: 7\n  0: no"):
        assert read_classes(save(tmp_path / "data.yaml", text)).names == ("background", "no", "7")
    large = coco_content([SQUARE]) | {"info": "x" * 2**22}
    assert len(read_classes(save(tmp_path / "x.json", json.dumps(large, sort_keys=True)))) == 4
