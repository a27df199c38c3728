"""Sets that describe themselves: by a list of images, data.yaml, or nnU-Net's dataset.json."""

import json
import shlex

import nibabel
import numpy as np
import pytest
import tifffile

from cosda_jax.class_files import read_classes
from cosda_jax.classes import Classes
from cosda_jax.data.checks.survey import inspect
from cosda_jax.data.sets.calibration import calibrated
from cosda_jax.data.sets.dataset import read_example
from cosda_jax.data.sets.opening import with_predictions
from cosda_jax.errors import CosdaError
from tests.data.forms import writers
from tests.data.forms.writers import (
    CLASSES,
    HEIGHT,
    PHOTO,
    WIDTH,
    inspected,
    label_of,
    labels_of,
    opened,
    painted,
    save,
)
from tests.helpers import noise, save_picture

LABEL = painted((1, 4, 3, 12, 9), (2, 20, 10, 30, 20))
POLYGON = "0 0.1 0.1 0.3 0.1 0.3 0.3 0.1 0.3"


def names_of(dataset):
    return [dataset.samples[index].name for index in range(len(dataset))]


@pytest.fixture(scope="module")
def numbered(tmp_path_factory):
    root = tmp_path_factory.mktemp("numbered")
    for number in range(10):
        save_picture(root / f"images/{number}.jpg", PHOTO)
        save_picture(root / f"masks/{number}.png", LABEL)
    return root


@pytest.mark.parametrize(
    "text",
    [
        "id,image\n1,7.jpg\n2,8.jpg\n3,9.jpg",
        ",image\n0,7.jpg\n1,8.jpg\n2,9.jpg",
        ",0\n0,7.jpg\n1,8.jpg\n2,9.jpg",
        ",id\n0,7\n1,8\n2,9",
        "id;image\n1;7\n2;8\n3;9",
        "row,image_id,label\n1,7.0,0\n2,8.0,1\n3,9.0,2",
        "1,7.jpg\n2,8.jpg\n3,9.jpg",
        "1 images/7.jpg\n2 images/8.jpg\n3 images/9.jpg",
        "1\t7.jpg\t0\n2\t8.jpg\t0\n3\t9.jpg\t1",
        "7,1\n8,0\n9,1",
        "7.jpg 1\n8.jpg 2\n9.jpg 3",
        "n,fold,mask,file\n1,0,masks/1.png,7.jpg\n2,0,masks/2.png,8.jpg\n3,1,masks/3.png,9.jpg",
        "image,mask,\nimages/7.jpg,masks/7.png,\nimages/8.jpg,masks/8.png,\n9.jpg,9.png,",
        "sep=;\nid;image\n1;7.jpg\n2;8.jpg\n3;9.jpg",
        "Training set 2024,,\n,,\nid,image,\n1,7.jpg,\n2,8.jpg,\n3,9.jpg,",
        "Training set (v2)\n7.jpg\n8.jpg\n9.jpg",
        "Files,,\nid,image,\n1,7.jpg,\n2,8.jpg,\n3,9.jpg,",
        "#,image\n#N/A,7\n2,8\n# 4,5\n3,9",
        "id,image,note\n1,7.jpg,dry; flat\n2,8.jpg,\n3,9.jpg,",
        "Fold 1\nimage\n7\n8\n9",
        '"","x"\n"1","7.jpg"\n"2","8.jpg"\n"3","9.jpg"',
    ],
)
def test_a_list_has_one_column_of_images(numbered, text):
    save(numbered / "train.csv", text)
    dataset = opened(f"folder/train:{numbered}")
    assert (names_of(dataset), dataset.problems) == (["7", "8", "9"], [])


def test_a_row_number_never_stands_for_an_image(numbered):
    for text in ("id,image\n1,7.jpg\n2,88.jpg", "id,image\n1,7\n2,88", "1,88.jpg\n2,7.jpg"):
        save(numbered / "train.csv", text)
        dataset = opened(f"folder/train:{numbered}")
        assert names_of(dataset) == ["7"] and "88" in dataset.problems[0]
    for text, phrase in {
        "1,77.jpg\n2,88.jpg": "names no image",
        "id,image\n1,77\n2,88": "names no image",
        "1,7\n2,8": "column 1 or 2",
        "id,mask\n1,7.png\n2,8.png": "column 1 or 2",
    }.items():
        save(numbered / "train.csv", text)
        with pytest.raises(CosdaError, match=phrase):
            opened(f"folder/train:{numbered}")


def test_a_classes_file_may_state_its_separator(tmp_path):
    for text in ("sep=,\nsoil\ncrop", "sep=;\nvalue;name;\n0;soil;\n1;crop;"):
        assert read_classes(save(tmp_path / "classes.csv", text)).names == ("soil", "crop")


def mask_set(root, stored, more=""):
    save_picture(root / "images/train/a.png", PHOTO)
    save_picture(root / "truth/train/a.png", stored)
    text = f"train: images/train\nmasks_dir: truth\nnames: [soil, crop, wéed]\n{more}"
    return save(root / "data.yaml", text)


def test_ultralytics_masks_hold_the_numbers_of_names(tmp_path):
    file, address = mask_set(tmp_path, LABEL), f"folder/train:{tmp_path}"
    assert read_classes(file).names == ("soil", "crop", "wéed")
    np.testing.assert_array_equal(label_of(address, read_classes(file)), LABEL)
    others = Classes(("background", "wéed", "soil", "crop"))
    np.testing.assert_array_equal(label_of(address, others), np.uint8([2, 3, 1])[LABEL])
    np.testing.assert_array_equal(label_of(address, Classes(("earth", "crop", "wéed"))), LABEL)
    with pytest.raises(CosdaError, match=r"disagree on the values 1, 2.*--classes .*data\.yaml"):
        opened(address, Classes(("earth", "wéed", "crop")))
    save(file, "masks_dir: truth\nnames: [crop]")
    assert read_classes(file).names == ("background", "crop")


def test_label_mapping_is_applied(tmp_path):
    stored = np.uint8([[0, 1, 2, 7, 8, 255]]).repeat(4, 0)
    mapping = "label_mapping: {-1: ignore_label, 0: ignore_label, 1: 0, 7: 1, 8: 1}"
    file = mask_set(tmp_path, stored, mapping)
    for classes in (read_classes(file), Classes(("soil", "crop", "wéed"))):
        assert label_of(tmp_path, classes)[0].tolist() == [255, 0, 2, 1, 1, 255]
    assert read_classes(file).value_of_class == (1, 7, 2)
    mask_set(tmp_path, stored, "label_mapping: {7: 3}")
    with pytest.raises(CosdaError, match=r"data\.yaml maps 7 to 3"):
        read_classes(file)
    mask_set(tmp_path, LABEL, "label_mapping: {1: 2, 2: 1")
    with pytest.raises(CosdaError, match=r"data\.yaml is not valid YAML"):
        opened(tmp_path)
    for part, picture in ("images", PHOTO), ("masks", LABEL):
        save_picture(tmp_path / "train" / part / "a.png", picture)
    with pytest.raises(CosdaError, match=r"data\.yaml is not valid YAML"):
        opened(tmp_path / "train")


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("train: day/images", ["a"]),
        ("train: ../day/images", ["a"]),
        ("train: /content/farm/day/images/", ["a"]),
        ("path: day\ntrain: images", ["a"]),
        ("path: ../datasets/farm\ntrain: [day/images, train/images]", ["a", "c"]),
        ("train: ../elsewhere", ["c"]),
    ],
)
def test_the_paths_of_data_yaml_are_followed_inside_the_set(tmp_path, line, expected):
    root = tmp_path / "set"
    for folder, name in (("day", "a"), ("night", "a"), ("train", "c")):
        save_picture(root / folder / f"images/{name}.png", PHOTO)
        save(root / folder / f"labels/{name}.txt", "" if folder == "night" else POLYGON)
    save_picture(tmp_path / "elsewhere/z.png", PHOTO)
    save(root / "data.yaml", f"{line}\nval: night/images\nnames: [crop]")
    address = f"folder/train:{root}"
    np.testing.assert_equal(labels_of(address), dict.fromkeys(expected, painted((1, 4, 3, 12, 9))))
    assert names_of(opened(address, labels="unread")) == expected
    note = str(inspect(opened(address)))
    assert ("day/labels/a.txt" if "elsewhere" in line else "not the folder so named") in note
    assert not label_of(f"folder/valid:{root}").any()


def test_data_yaml_may_name_a_list(tmp_path):
    for name in "ab":
        save_picture(tmp_path / f"images/{name}.png", PHOTO)
        save(tmp_path / f"labels/{name}.txt", POLYGON)
    save(tmp_path / "fold0.txt", "./images/b.png")
    save(tmp_path / "data.yaml", "train: fold0.txt\nnames: [crop]")
    assert list(labels_of(f"folder/train:{tmp_path}")) == ["b"]


def test_yolos_classes_txt_may_have_a_background(tmp_path):
    writers.yolo(tmp_path, [])
    (tmp_path / "data.yaml").unlink()
    save(tmp_path / "labels/a.txt", "1" + POLYGON[1:])
    own = save(tmp_path / "classes.txt", "\n".join(CLASSES.names))
    with pytest.raises(
        CosdaError, match=r"\[crop, wéed\] if they do not.*\[background, crop, wéed\]"
    ):
        opened(tmp_path)
    for other, expected in (("0", 2), ("2", 1)):  # a number that only one reading has
        save(tmp_path / "labels/a.txt", f"1{POLYGON[1:]}\n{other} 0.8 0.8 0.9 0.8 0.9 0.9")
        assert label_of(tmp_path)[5, 5] == expected
    save(tmp_path / "labels/a.txt", "1" + POLYGON[1:])
    own.rename(tmp_path / "labels/classes.txt")
    assert label_of(tmp_path).max() == 1 and not opened(tmp_path).notes


def describe(root, *channels, **fields):
    labels = {"background": 0, "crop": 1, "wéed": 2, "ignore": 3}
    content = {"channel_names": dict(enumerate(channels)), "labels": labels, "file_ending": ".png"}
    return save(root / "dataset.json", content | {"name": "segmentation"} | fields)


def test_nnunets_channels_are_bands_and_its_ignore_is_void(tmp_path):
    file = describe(tmp_path, "a", "b", "c")
    for end, name in (("Tr", "x_1"), ("Tr", "x_2"), ("Ts", "y")):
        for band in range(3):
            save_picture(tmp_path / f"images{end}/{name}_000{band}.png", PHOTO[..., band])
        save_picture(
            tmp_path / f"labels{end}/{name}.png", np.where(LABEL, LABEL, 3 * LABEL[::-1] % 4)
        )
    expected = np.where(LABEL, LABEL, np.uint8([0, 255, 2])[LABEL[::-1]])
    for classes in (read_classes(file), CLASSES):
        np.testing.assert_equal(labels_of(tmp_path, classes), {"x_1": expected, "x_2": expected})
    dataset = opened(f"folder/test:{tmp_path}")
    np.testing.assert_array_equal(read_example(dataset, 0).image, PHOTO)
    assert names_of(dataset) == names_of(opened(tmp_path / "imagesTs", labels="unread")) == ["y"]
    assert "No problems" in str(inspect(dataset)) and "imagesTs" in opened(tmp_path).remarks[0]

    save_picture(tmp_path / "out/y_0000.png", LABEL)
    assert not with_predictions(dataset, tmp_path / "out").problems
    (tmp_path / "imagesTr/x_2_0001.png").unlink()
    assert "x_2_0000.png belongs to a case with the channels 0, 2" in opened(tmp_path).problems[0]


def test_one_colour_picture_may_hold_nnunets_channels(tmp_path, monkeypatch):
    describe(tmp_path, "R", "G", "B")
    save_picture(tmp_path / "imagesTr/a_0000.png", PHOTO)
    save_picture(tmp_path / "labelsTr/a.png", LABEL)
    np.testing.assert_equal(labels_of(tmp_path), {"a": LABEL})
    monkeypatch.chdir(tmp_path)
    for address in (".", f"../{tmp_path.name}"):  # dataset.json is read, however it is reached
        assert opened(address).notes == opened(address).remarks == []


def test_numbered_frames_are_no_channels(tmp_path):
    for name in ("f_0000", "f_0001"):
        save_picture(tmp_path / f"imagesTr/{name}.png", PHOTO)
        save_picture(tmp_path / f"labelsTr/{name}.png", LABEL)
        save_picture(tmp_path / f"frames/{name}.png", PHOTO)
    assert len(opened(tmp_path)) == len(opened(tmp_path / "frames", labels="unread")) == 2


def test_a_value_belongs_to_its_innermost_region(tmp_path):
    save_picture(tmp_path / "imagesTr/a_0000.png", PHOTO)
    save_picture(tmp_path / "labelsTr/a.png", LABEL)
    file = describe(tmp_path, "T1", labels={"background": 0, "crop": [1, 2], "wéed": [1]})
    assert read_classes(file).names == ("background", "wéed", "crop")
    np.testing.assert_array_equal(label_of(tmp_path), np.uint8([0, 2, 1])[LABEL])
    describe(tmp_path, "T1", labels={"background": 0, "crop": [1, 2], "wéed": [2, 3]})
    with pytest.raises(CosdaError, match="regions 'crop' and 'wéed', which overlap"):
        opened(tmp_path)


def save_volume(path, values, step=1.0):
    path.parent.mkdir(exist_ok=True)
    nibabel.save(nibabel.Nifti1Image(values, np.diag([step, 1, 3, 1])), path)


@pytest.mark.parametrize("channels", [["CT"], ["T1", "T2"]])
def test_nnunets_volumes_are_stacks_of_slices(cosda, tmp_path, channels):
    file, label = describe(tmp_path, *channels), noise(WIDTH, HEIGHT, 4, high=4)
    for band in range(len(channels)):
        values = noise(WIDTH, HEIGHT, 4, seed=band).astype(np.int16) * 4
        save_volume(tmp_path / f"imagesTr/case_000{band}.nii.gz", values)
    save_volume(tmp_path / "labelsTr/case.nii.gz", label)
    (dataset,) = calibrated([opened(tmp_path, read_classes(file))])
    found = inspect(dataset)
    assert names_of(dataset) == [f"case_page000{number}" for number in (1, 2, 3, 4)]
    assert found.counts[[0, 1, 2, 255]].tolist() == np.bincount(label.ravel()).tolist()
    assert ("as in MRI" in str(found)) == (channels != ["CT"]) and not found.problems
    scoring = "evaluate", "--data", tmp_path, "--classes", file, "--predictions", tmp_path / ".out"
    save_volume(tmp_path / ".out/case.nii.gz", label % 3)
    assert "100.00" in cosda(*scoring).succeeded().out
    save_volume(tmp_path / ".out/case.nii.gz", label % 3, step=2)
    cosda(*scoring).failed_with("case.nii.gz", "grid")
    save_volume(tmp_path / "labelsTr/case.nii.gz", label, step=2)
    inspected(cosda, tmp_path, tmp_path).failed_with("labelsTr/case.nii.gz", "grid")


@pytest.mark.parametrize("file", ["images/1.dcm", "images/IM0001", "patient/series/1.dcm"])
def test_dicom_is_refused_by_name(cosda, tmp_path, file):
    save(tmp_path / file, "\0" * 128 + "DICM")
    cosda("inspect", tmp_path).failed_with(file, "DICOM", "dcm2niix")


@pytest.mark.parametrize(("slices", "highest"), [(3, 2), (2, 1), (5, 2)])
def test_slices_marked_as_channels_are_refused(cosda, tmp_path, slices, highest):
    for folder, high in (("images", 256), ("labels", highest + 1)):
        (tmp_path / folder).mkdir()
        pages = noise(slices, HEIGHT, WIDTH, high=high)
        tifffile.imwrite(tmp_path / folder / "v.tif", pages, imagej=True, metadata={"axes": "CYX"})
    assert "If they are slices" in inspected(cosda, tmp_path, tmp_path).failed_with().out


def test_the_count_of_skipped_files_is_the_number_named(cosda, tmp_path):
    """A damaged image has no prediction either, which is no second bad file."""
    for name in "abcd":
        save_picture(tmp_path / f"set/images/{name}.png", PHOTO)
        save_picture(tmp_path / f"set/labels/{name}.png", LABEL)
    save(tmp_path / "set/images/b.png", "damaged")
    for name in "ac":
        save_picture(tmp_path / f"out/{name}.png", LABEL)
    classes = save(tmp_path / "classes.txt", "\n".join(CLASSES.names))
    result = cosda(
        "evaluate", "--predictions", tmp_path / "out", "--data", tmp_path / "set",
        "--classes", classes, "--skip-bad-files",
    ).succeeded()  # fmt: skip
    assert "2 images, 2 skipped" in result.out and result.err.count("Skipping") == 2


# What a case's own `expected` does not say: other counts, or words of a warning or refusal.
FAULTS = {
    "coco-float-ids": {"background": 5530, "crop": 321, "weed": 293},
    "coco-shapes-on-stored-pixels-180": "f1.jpg, data/images/f2.jpg",
    "cvat-tracks": "CVAT for images",
    "imagej-slices-as-channels": "If they are slices",
    "split-csv-header": "3 image and label pairs",
    "split-csv-row-number": {"crop": 768},
    "supervisely-json": "Supervisely",
    "via-json": "VIA",
    "yolo-classes-with-background": "numbered as in data/train/labels/classes.txt",
}


def test_every_shared_fault(cosda, shared, tmp_path, monkeypatch):
    paths = sorted(shared.glob("faults/*/case.json"))
    assert len(paths) >= 23
    for path in paths:
        monkeypatch.chdir(path.parent)
        case, name = json.loads(path.read_text()), path.parent.name
        words = shlex.split(case["command"].partition(" --json")[0])[1:]
        result = cosda(*words, "--json", tmp_path / name)
        if isinstance(right := FAULTS.get(name), str):
            assert right in result.out + result.err, name
            continue
        assert result.code == 0, name
        found = json.loads((tmp_path / name).read_text())
        if right:
            assert right.items() <= found["pixels"].items(), name
        else:
            keys = case["expected"].keys() & found.keys()
            assert keys and all(found[key] == case["expected"][key] for key in keys), name
