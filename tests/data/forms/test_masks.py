"""Masks that are not one picture for each image; stacks; and splits that are listed."""

import io

import numpy as np
import pytest
import tifffile

from cosda_jax.class_files import read_classes
from cosda_jax.classes import Classes
from cosda_jax.data.checks.overlap import refuse_overlap
from cosda_jax.data.forms import class_masks
from cosda_jax.data.sets.dataset import read_example
from cosda_jax.errors import CosdaError
from tests.data.forms import writers
from tests.data.forms.test_shapes import assert_read_or_refused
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

TWO = Classes(("background", "cell"))
LABEL = painted((1, 4, 3, 12, 9), (2, 20, 10, 30, 25))


def stored(path, array, **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    if path.suffix == ".npy":
        np.save(path, array, **options)
    elif path.suffix == ".tif":
        tifffile.imwrite(path, array, **{"photometric": "minisblack"} | options)
    else:
        save_picture(path, array)
    return path


def hot(label, first=0):
    return np.uint8(label[..., None] == np.arange(first, 3))


def planes(label, first=0):
    return np.moveaxis(hot(label, first), 2, 0)


BANDED = {"planarconfig": "contig"}
MASK_FORMS = {
    "npy": lambda x: {"masks/a.npy": np.int64(x)},
    "npy beside": lambda x: {"images/a_mask.npy": np.asfortranarray(x, ">f4")[None]},
    "one-hot npy": lambda x: {"masks/a.npy": hot(x) > 0},
    "one-hot npy, bands first": lambda x: {"masks/a.npy": np.float32(planes(x))},
    "one-hot": lambda x: {"masks/a.tif": (hot(x), BANDED)},
    "one-hot as RGB": lambda x: {"masks/a.tif": (255 * hot(x), {"photometric": "rgb"})},
    "one-hot, no background": lambda x: {"masks/a.tif": (255 * hot(x, 1), BANDED)},
    "one-hot pages": lambda x: {"masks/a.tif": planes(x)},
    "one-hot channels": lambda x: {"masks/a.tif": (planes(x), {"imagej": True})},
    "class folders": lambda x: {"masks/Crop/a.png": x == 1, "masks/2. wéed/a_WD.png": x == 2},
    "class folders on top": lambda x: {"crop/a.png": x == 1, "wéed_masks/a.png": x == 2},
    "class suffixes": lambda x: {"masks/a_crop.png": x == 1, "masks/a-wéed.png": x == 2},
    "numbered": lambda x: {"masks/a_mask.png": x % 2, "masks/a_mask_1.png": x // 2 * 2},
    "numbered beside": lambda x: {"images/a_mask.png": x % 2, "images/a_mask_1.png": x // 2 * 2},
    "numbers alone": lambda x: {"masks/a_0.png": x % 2, "masks/a_1.png": x // 2 * 2},
    "image folders": lambda x: {"masks/a/1.png": x % 2, "masks/a/2.png": x // 2 * 2},
}


def write(root, files):
    save_picture(root / "images/a.png", PHOTO)
    pairs = ((n, held if isinstance(held, tuple) else (held, {})) for n, held in files.items())
    return [stored(root / name, array, **options) for name, (array, options) in pairs]


@pytest.mark.parametrize("form", MASK_FORMS)
def test_random_labels_come_back(tmp_path, form):
    for seed in range(3):
        label = noise(HEIGHT // 5, WIDTH // 5, high=3, seed=seed).repeat(5, 0).repeat(5, 1)
        write(tmp_path, MASK_FORMS[form](label))
        np.testing.assert_array_equal(label_of(tmp_path), label)
    assert not opened(tmp_path).notes


@pytest.mark.parametrize("form", ["npy", "one-hot pages", "one-hot channels", "class folders"])
def test_mutated_masks_are_read_or_refused(tmp_path, form):
    path, *_ = write(tmp_path, MASK_FORMS[form](LABEL))
    data, refused = path.read_bytes(), 0
    for rng in map(np.random.default_rng, range(25)):
        damaged = bytearray(data[: rng.integers(1, len(data))] if rng.random() < 0.2 else data)
        damaged[rng.integers(min(len(damaged), 200))] = rng.integers(256)
        path.write_bytes(damaged)
        try:
            assert set(np.unique(label_of(tmp_path))) <= {0, 1, 2, 255}
        except CosdaError:
            refused += 1
    assert refused


def test_pickles_and_huge_arrays_are_refused(tmp_path):
    (path,) = write(tmp_path, {"masks/a.npy": np.array({"masks": LABEL})})
    with pytest.raises(CosdaError, match=r"a\.npy holds pickled objects"):
        label_of(tmp_path)
    header = {"descr": "|u1", "fortran_order": False, "shape": (10**5, 10**5)}
    np.lib.format.write_array_header_1_0(file := io.BytesIO(), header)
    path.write_bytes(file.getvalue())
    with pytest.raises(CosdaError, match="more than the limit"):
        label_of(tmp_path)


@pytest.mark.parametrize("channels", [(1, 1, 1), (1, 0, 0)], ids=["grey", "red"])
def test_three_bands_of_values_are_not_one_hot(tmp_path, channels):
    pixels = np.uint8((LABEL % 2)[..., None] * channels)
    write(tmp_path, {"masks/a.tif": (pixels, {"photometric": "rgb"})})
    np.testing.assert_array_equal(label_of(tmp_path), LABEL % 2)


def test_a_class_may_be_absent_but_a_folder_must_be_one(tmp_path):
    write(tmp_path, {"masks/crop/a.png": LABEL == 1, "masks/wéed/b.png": LABEL == 2})
    write(tmp_path, {"images/b.png": PHOTO, "images/c.png": PHOTO})
    expected = {"a": LABEL % 2, "b": LABEL // 2 * 2, "c": 0 * LABEL}
    np.testing.assert_equal(labels_of(tmp_path), expected)
    assert "1 images have no mask" in opened(tmp_path).notes[0]
    write(tmp_path, {"masks/stone/a.png": LABEL == 2})
    with pytest.raises(CosdaError, match="'stone', which is no class"):
        opened(tmp_path)


def test_usual_labels_may_be_sorted_into_folders_named_like_classes(tmp_path):
    write(tmp_path, {"masks/crop/a.png": LABEL})
    np.testing.assert_array_equal(label_of(tmp_path), LABEL)


def test_a_label_among_masks_of_one_class_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(class_masks, "_LOOKED_AT", 1)
    write(
        tmp_path, {"masks/crop/a.png": LABEL == 1, "masks/crop/b.png": LABEL, "images/b.png": PHOTO}
    )
    with pytest.raises(CosdaError, match=r"b\.png holds the values 0, 1, 2"):
        labels_of(tmp_path)


def test_a_class_called_mask_does_not_excuse_a_missing_label(tmp_path):
    write(tmp_path, {"mask/a_mask.png": LABEL == 1, "images/b.png": PHOTO})
    assert "b.png has no label" in opened(tmp_path, Classes(("background", "mask"))).problems[0]


def test_a_second_opinion_is_named_and_not_joined(cosda, tmp_path):
    write(tmp_path, {"masks/a_manual1.png": LABEL % 2, "masks/a_manual2.png": LABEL})
    np.testing.assert_array_equal(label_of(tmp_path), LABEL % 2)
    out = inspected(cosda, tmp_path, tmp_path).succeeded().out
    assert "a_manual2.png" in out and "No problems" not in out


def test_a_folder_for_each_image_with_a_mask_for_each_object(tmp_path):
    for name in "xy":
        save_picture(tmp_path / f"{name}/images/{name}.png", PHOTO)
        for index in (1, 2):
            save_picture(
                tmp_path / f"{name}/masks/{name}f{index}e.png", 255 * hot(LABEL)[..., index]
            )
    np.testing.assert_equal(labels_of(tmp_path, TWO), dict.fromkeys("xy", LABEL > 0))
    assert len(opened(tmp_path, labels="unread")) == 2


@pytest.mark.parametrize(
    "text",
    [
        "value,name\n0,background\n1-65535,cell\n9,__ignore__",
        "0,background\n1 - 65535,cell\n9,__ignore__",
        '{"0": "background", "1-65535": "cell", "9": "__ignore__"}',
    ],
)
def test_a_range_of_values_is_one_class(tmp_path, text):
    ids = np.uint16([0, 1, 255, 257, 65535, 9])[noise(HEIGHT, WIDTH, high=6)]
    write(tmp_path, {"masks/a.png": ids})
    label = label_of(tmp_path, read_classes(save(tmp_path / ".classes", text)))
    np.testing.assert_array_equal(label, np.where(ids == 9, 255, ids > 0))


@pytest.mark.parametrize("rows", ["9-1,a", "1-9,a\n5-20,b", "1-70000,a"])
def test_a_faulty_range_is_refused(tmp_path, rows):
    with pytest.raises(CosdaError, match=r"backwards or overlaps|above 65535"):
        read_classes(save(tmp_path / "classes.csv", f"value,name\n0,background\n{rows}"))


def test_ids_are_taken_for_objects_only_if_each_is_one_patch(tmp_path):
    ids = painted(*((n, 5 * n, 3, 5 * n + 4, 9) for n in range(1, 7)))
    write(tmp_path, {"masks/a.png": ids})
    np.testing.assert_array_equal(label_of(tmp_path, TWO), ids > 0)
    assert "an id for each object" in opened(tmp_path, TWO).storage.description
    for classes in (ids + np.roll(ids, 12, 0), ids * (ids < 4)):
        write(tmp_path, {"masks/a.png": classes})
        with pytest.raises(CosdaError, match="`1-65535,cell`"):
            label_of(tmp_path, TWO)


VOLUME = noise(4, 3, HEIGHT, WIDTH)  # pages, channels
PAGE_LABELS = noise(4, HEIGHT, WIDTH, high=3)
STACKS = {
    "plain": (np.moveaxis(VOLUME, 1, 3), {"photometric": "rgb", "metadata": None}),
    "imagej": (VOLUME, {"imagej": True, "metadata": {"axes": "ZCYX"}}),
    "ome": (VOLUME.swapaxes(0, 1), {"ome": True, "metadata": {"axes": "CZYX"}}),
    "big": (VOLUME, {"bigtiff": True, "byteorder": ">", "metadata": {"axes": "TCYX"}}),
}


@pytest.mark.parametrize("kind", STACKS)
def test_each_page_is_a_sample_with_its_channels(tmp_path, kind):
    path = stored(tmp_path / "images/v.tif", STACKS[kind][0], **STACKS[kind][1])
    stored(tmp_path / "labels/v_mask.tif", PAGE_LABELS)
    dataset = opened(tmp_path)
    assert len(dataset) == len(opened(tmp_path, labels="unread")) == 4
    for index in range(4):
        name, image, label, _ = read_example(dataset, index)
        expected = f"v_page000{index + 1}", np.moveaxis(VOLUME[index], 0, 2), PAGE_LABELS[index]
        np.testing.assert_equal((name, np.array(image), label), expected)
    path.write_bytes(path.read_bytes()[:-1500])
    with pytest.raises(CosdaError, match=r"v\.tif"):
        labels_of(tmp_path)


@pytest.mark.parametrize("kind", ["imagej", "ome"])
def test_channels_alone_are_one_image(tmp_path, kind):
    stored(tmp_path / "v.tif", VOLUME[:, 0], metadata={"axes": "CYX"}, **{kind: True})
    dataset = opened(tmp_path, labels="unread", bands=(4, 1, 2))
    assert len(dataset) == 1
    np.testing.assert_array_equal(read_example(dataset, 0).image, np.dstack(VOLUME[[3, 0, 1], 0]))


def test_a_stack_needs_a_label_for_each_page(tmp_path):
    stored(tmp_path / "images/v.tif", VOLUME[:, 0])
    stored(tmp_path / "labels/v.tif", PAGE_LABELS[:2])
    with pytest.raises(CosdaError, match=r"holds 4 images, but .*v\.tif holds 2"):
        opened(tmp_path)


def test_pages_are_shared_by_their_content(tmp_path):
    for name, pages in {"source": [0, 1], "val": [2, 1, 3], "other": [2, 3]}.items():
        stored(tmp_path / name / "v.tif", VOLUME[pages, 0])
    source, val, other = (opened(tmp_path / n, labels="unread") for n in ("source", "val", "other"))
    with pytest.raises(CosdaError, match=r"^1 images .* v_page0002 as v_page0002\."):
        refuse_overlap(source, val, "--source")
    refuse_overlap(source, other, "--source")


@pytest.fixture
def listed(tmp_path):
    for name in ("a", "b c", "d"):
        save_picture(tmp_path / f"images/{name}.jpg", PHOTO)
        save_picture(tmp_path / f"masks/{name}_mask.png", LABEL)
    save_picture(tmp_path / "images/unlabelled.jpg", PHOTO)
    return tmp_path


@pytest.mark.parametrize(
    ("file", "text"),
    [
        ("val.txt", "a\nb c"),
        ("Valid.TXT", "\ufeffA.JPG\r\n\r\nb c.jpg \r\n"),
        ("splits/val_list.txt", "./images/a.jpg\nC:\\set\\images\\b c.jpg"),
        ("val.lst", "images/a.jpg masks/a_mask.png\nimages/b c.jpg\tmasks/b c_mask.png"),
        ("validation.csv", 'image,mask\na.jpg,a_mask.png\n"b c.jpg","b c_mask.png"'),
    ],
)
def test_split_lists(listed, file, text):
    save(listed / file, text)
    save(listed / "train.txt", "d")
    for labels in ("required", "unread"):
        dataset = opened(f"folder/val:{listed}", labels=labels)
        assert [sample.name for sample in dataset.samples] == ["a", "b c"]
        assert dataset.problems == dataset.notes == []
    assert "merges the splits train, val" in opened(listed, default_split="").notes[0]


def test_a_listed_image_must_exist(listed):
    path = save(listed / "train.txt", "a\nz1\n")
    assert "lists 'z1', which is no image" in opened(f"folder/train:{listed}").problems[0]
    save(path, "a.jpg 1\n")
    assert_read_or_refused(path, f"folder/train:{listed}", 12)


@pytest.mark.parametrize("form", ["coco", "labelme", "yolo", "cvat"])
def test_lists_split_shapes_too(tmp_path, form):
    writers.WRITERS[form](tmp_path, writers.SCENE)
    expected = labels_of(tmp_path)
    save_picture(next(tmp_path.rglob("a.png")).with_name("b.png"), PHOTO)
    save(tmp_path / "train.txt", "a.png")
    np.testing.assert_equal(labels_of(f"folder/train:{tmp_path}", CLASSES), expected)
    assert not opened(f"folder/train:{tmp_path}").notes
