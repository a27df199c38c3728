"""Folders as users have them, seen through `cosda inspect` and `cosda evaluate`."""

import json
import os
import re
import shutil
import unicodedata

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from cosda_jax.classes import CITYSCAPES, LABEL_IDS, SYNTHIA_IDS
from cosda_jax.data.listing import pairing
from cosda_jax.data.listing.owners import Owners
from cosda_jax.data.sets.address import Address
from cosda_jax.data.sets.dataset import read_example
from cosda_jax.data.sets.opening import open_dataset
from cosda_jax.errors import CosdaError
from tests.helpers import noise, save_picture

LABEL = np.uint8([[0, 0, 0, 13], [0, 10, 13, 255]])
IDS, SYNTHIA = (
    np.uint8([i or 0 for i in ids] + [0] * 237)[LABEL] for ids in (LABEL_IDS, SYNTHIA_IDS)
)
IMAGE = noise(4, 8, 3)
CITY = "leftImg8bit/train/ulm/u_0_leftImg8bit.png"
FINE = "gtFine/train/ulm/u_0_gtFine_"
LAYOUTS = {
    "folder": ("folder", {"images/a.png": IMAGE, "labels/a.png": LABEL}),
    "upper case": ("folder", {"images/a.JPG": IMAGE, "labels/a.PNG": LABEL}),
    "dots": ("folder", {"images/a.1.jpeg": IMAGE, "labels/a.1.png": LABEL}),
    "accents": (
        "folder",
        {"images/é [1].png": IMAGE, unicodedata.normalize("NFD", "labels/é [1].png"): LABEL},
    ),
    "unzipped": ("gta5", {"GTA5/images/a.png": IMAGE, "GTA5/labels/a.png": IDS}),
    "unzipped apart": ("gta5", {"images/images/a.png": IMAGE, "01_labels/labels/a.png": IDS}),
    "twin instead": ("gta5", {"images/a.png": IMAGE, "labels/a_labelTrainIds.png": LABEL}),
    "twin beside": (
        "gta5",
        {"images/a.png": IMAGE, "labels/a.png": IDS, "labels/a_labelTrainIds.png": LABEL},
    ),
    "twin in a folder": (
        "folder",
        {"images/a.png": IMAGE, "labels/a.png": IDS, "labels/a_labelTrainIds.png": LABEL},
    ),
    "synthia": (
        "synthia",
        {"RGB/a.png": IMAGE, "GT/LABELS/a.png": SYNTHIA, "GT/COLOR/a.png": IMAGE},
    ),
    "bdl's synthia": (
        "synthia",
        {"RGB/a.png": IMAGE, "synthia_mapped_to_cityscapes/a.png": SYNTHIA},
    ),
    "cityscapes": (
        "cityscapes",
        {CITY: IMAGE, f"{FINE}labelIds.png": IDS, f"{FINE}labelTrainIds.png": LABEL}
        | {f"{FINE}color.png": IMAGE, f"{FINE}instanceIds.png": IDS},
    ),
    "cityscapes twin": (
        "cityscapes/train",
        {
            f"leftImg8bit_trainvaltest/{CITY}": IMAGE,
            f"gtFine_trainvaltest/{FINE}labelTrainIds.png": LABEL,
        },
    ),
}


def write(root, files):
    for name, pixels in files.items():
        save_picture(root / name, pixels)
    return root


def pairs(root, names="abc"):
    return write(
        root,
        {f"{part}/{n}.png": v for n in names for part, v in (("images", IMAGE), ("labels", LABEL))},
    )


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts(cosda, tmp_path, layout):
    kind, files = LAYOUTS[layout]
    root = write(tmp_path / "my données: 1", files)
    for path in (root / name for name in files):
        for litter in (".DS_Store", f"._{path.name}", f"__MACOSX/{path.name}", "Thumbs.db"):
            (path.parent / litter).parent.mkdir(exist_ok=True)
            (path.parent / litter).write_bytes(b"litter")
    (root / "__MACOSX/images").mkdir(parents=True)
    printed = cosda("inspect", f"{kind}:{root}", "--json", tmp_path / "found.json").succeeded().out
    found = json.loads((tmp_path / "found.json").read_text())
    assert (found["images"], found["ignored"], found["problems"]) == (1, 1, [])
    assert {k: v for k, v in found["pixels"].items() if v} == {"road": 4, "sky": 1, "car": 2}
    assert (found["image_sizes"], found["label_sizes"]) == ({"8x4": 1}, {"4x2": 1})
    assert "50.00%" in printed
    assert printed.count("Warning") == 1  # of the 16 classes that it lacks


def test_linked_folders_are_followed_but_not_in_circles(tmp_path):
    pairs(tmp_path / "real")
    (tmp_path / "set/images").mkdir(parents=True)
    (tmp_path / "set/images/part").symlink_to(tmp_path / "real/images")
    (tmp_path / "set/images/loop").symlink_to(tmp_path / "set/images")
    (tmp_path / "set/labels").symlink_to(tmp_path / "real/labels")
    dataset = open_dataset(f"folder:{tmp_path / 'set'}", CITYSCAPES, labels="required")
    assert (len(dataset), dataset.problems) == (3, [])


def test_translated_images_take_the_labels_of_another_folder(tmp_path):
    write(tmp_path, {"gta5/labels/a.png": IDS, "gta5/labels/b.png": IDS, "styled/a.png": IMAGE})
    dataset = open_dataset(
        f"gta5:{tmp_path / 'gta5'}", CITYSCAPES, labels="required", images=str(tmp_path / "styled")
    )
    _, image, label, _ = read_example(dataset, 0)
    np.testing.assert_equal((np.array(image), label, len(dataset)), (IMAGE, LABEL, 1))


def test_real_gta5_labels_are_their_palette_indices(shared):
    dataset = open_dataset(f"gta5:{shared}/data/native/gta5", CITYSCAPES, labels="required")
    for index in range(3):
        ids = np.array(Image.open(dataset.samples[index].label))
        expected = np.select([ids == stored for stored in LABEL_IDS], range(19), 255)
        np.testing.assert_array_equal(read_example(dataset, index).label, expected)


def test_inspect_lists_every_problem_with_its_file(cosda, tmp_path):
    pairs(tmp_path, "abcde")
    (tmp_path / "labels/a.png").unlink()
    write(
        tmp_path,
        {
            "images/b.jpg": IMAGE,
            "labels/c.png": LABEL // 4,
            "images/f.ppm": IMAGE,
            "labels/f.png": LABEL,
        },
    )
    (tmp_path / "images/d.png").write_bytes((tmp_path / "images/d.png").read_bytes()[:60])
    out = cosda("inspect", f"folder:{tmp_path}").failed_with("Problems", ": 6").out
    for phrase in (
        "1 image and label pairs", "a.png has no label", "b.jpg shares its stem",
        "c.png holds the value 63", "d.png is truncated", "f.ppm is not a PNG, JPEG, TIFF",
    ):  # fmt: skip
        assert phrase in out


@pytest.mark.parametrize(
    ("kind", "label", "phrase"),
    [
        ("folder", LABEL | 255, "Every label pixel"),
        ("gta5", LABEL.clip(max=18), "train ids and not label ids"),
        ("synthia", LABEL, "train ids and not label ids"),
    ],
)
def test_faults_of_a_whole_set(cosda, tmp_path, kind, label, phrase):
    write(tmp_path, {"images/a.png": IMAGE, "labels/a.png": label, "GT/LABELS/a.png": label})
    arguments = "--config", "small", "--workdir", tmp_path / "run", "--target", f"folder:{tmp_path}"
    cosda("train", "--source", f"{kind}:{tmp_path}", *arguments).failed_with(phrase)
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize(
    ("data", "phrase"),
    [
        ("folder:", "KIND[/SPLIT]:PATH"),
        ("{}", "has no images"),
        ("gta:{}", "Did you mean gta5?"),
        ("gta5/val:{}", "has no splits"),
        ("folder:{}/absent", "is not a folder"),
        ("folder:{}", "has no images"),
        ("cityscapes/val:{}", "leftImg8bit/val, which is missing"),
        ("tfds/val:{}", "no prepared TFDS"),
    ],
)
def test_addresses(cosda, tmp_path, data, phrase):
    (tmp_path / "images").mkdir()
    cosda("inspect", data.format(tmp_path)).failed_with(phrase)


@pytest.mark.parametrize("lost", ["labels/b.png", "guesses/b.png", "images/b.png"])
def test_evaluation_skips_only_by_choice_and_aloud(cosda, tmp_path, lost):
    shutil.copytree(pairs(tmp_path) / "labels", tmp_path / "guesses")
    (tmp_path / lost).write_bytes(b"") if lost.startswith("images") else (tmp_path / lost).unlink()
    command = "evaluate", "--predictions", tmp_path / "guesses", "--data", f"folder:{tmp_path}"
    cosda(*command).failed_with("--skip-bad-files")
    result = cosda(*command, "--skip-bad-files").succeeded()
    assert "2 images, 1 skipped" in result.out
    assert result.err.count("Skipping") == 1


def tree(root, *names):
    """A name that starts with + is a label."""
    for index, name in enumerate(names):
        is_label = name.startswith("+")
        save_picture(root / name.lstrip("+"), LABEL if is_label else noise(4, 8, 3, seed=index))
    return root


def paired(text):
    dataset = open_dataset(text, CITYSCAPES, labels="required")
    assert not dataset.problems
    root = str(Address.parse(text).path)
    return [tuple(os.path.relpath(file, root) for file in s[1:]) for s in dataset.samples]


ACDC = "gt/night/val/G1/f_gt_"
# The address, the one pair that is meant, and what lies beside it.
USERS_LAYOUTS = [
    *(("", f"images/a.png {folder}/a.png") for folder in ("masks", "Label", "gt", "annotations")),
    ("", "img_dir/a.png ann_dir/a.png"),
    ("", "images/a.png labels/a.png +masks/a.png"),
    ("", "images/a.jpg masks/a_mask.png"),
    ("", "images/a_sat.jpg masks/a_mask.png"),
    ("", "images/a.jpg masks/a-outline.png"),
    ("", "training/images/21_training.tif training/1st_manual/21_manual1.gif +training/mask/2.png"),
    ("", "images/a.jpg labels/a_1stHO.png +labels/a_2ndHO.png"),
    ("", "images/01_h.jpg manual1/01_h.tif +mask/01_h_mask.tif"),
    ("", "a.jpg a_mask.png"),
    ("", "21_training.tif 21_manual1.png +21_manual2.png"),
    ("", "a.jpg a_1stHO.png +a_2ndHO.png"),
    ("", "a.jpg a.png"),
    ("", "a.jpg masks/a.png"),
    ("", "images/7_sat.jpg images/7_mask.png"),
    ("folder/val:", "images/val/a.png labels/val/a.png images/train/a.png +labels/train/a.png"),
    ("folder/val:", "valid/images/a.png valid/masks/a.png train/images/a.png +train/masks/a.png"),
    ("folder/val:", "val/a.jpg val/a_mask.png train/b.jpg +train/b_mask.png"),
    ("folder/val:", "val/a.png valannot/a.png train/a.png +trainannot/a.png"),
    ("folder/val:", "val_images/a.png val_masks/a.png train_images/a.png +train_masks/a.png"),
    ("folder/val:", "Val/Rural/images_png/1.png Val/Rural/masks_png/1.png Train/images_png/2.png"),
    (
        "folder/night/val:",
        f"rgb_anon/night/val/G1/f_rgb_anon.png {ACDC}labelTrainIds.png +{ACDC}labelIds.png "
        f"+{ACDC}invIds.png +{ACDC}labelColor.png rgb_anon/night/val_ref/G1/f_rgb_ref_anon.png "
        "rgb_anon/fog/val/G2/g_rgb_anon.png",
    ),
]


@pytest.mark.parametrize(("kind", "files"), USERS_LAYOUTS)
def test_users_layouts(tmp_path, kind, files):
    image, label, *others = files.split()
    assert paired(f"{kind}{tree(tmp_path, image, f'+{label}', *others)}") == [(image, label)]


def test_pascal_voc_lists_its_splits(cosda, tmp_path):
    photos = (f"VOC2012/JPEGImages/{name}.jpg" for name in "abc")
    labels = (f"+VOC2012/Segmentation{k}/{name}.png" for name in "ab" for k in ("Class", "Object"))
    lists = tree(tmp_path, *photos, *labels) / "VOC2012/ImageSets/Segmentation"
    lists.mkdir(parents=True)
    (lists / "train.txt").write_text("a\n")
    (lists / "val.txt").write_text("b\r\n")
    assert paired(f"folder/val:{tmp_path}") == [
        ("VOC2012/JPEGImages/b.jpg", "VOC2012/SegmentationClass/b.png")
    ]
    out = cosda("inspect", tmp_path).succeeded().out
    assert "2 image and label pairs" in out and "merges the splits train, val" in out


def test_gta5_parts_side_by_side(tmp_path):
    files = {f"0{n}_images/images/{n}.png": IMAGE for n in (1, 2)}
    files |= {f"0{n}_labels/labels/{n}.png": IDS for n in (1, 2)}
    assert paired(f"gta5:{write(tmp_path, files)}") == [
        (f"0{n}_images/images/{n}.png", f"0{n}_labels/labels/{n}.png") for n in (1, 2)
    ]


@pytest.mark.parametrize("pattern", ["images/{}/{}.png", "{}/images/{}.png", "{}/{}.png"])
def test_a_set_of_several_splits_gives_the_one_that_is_wanted(tmp_path, pattern):
    tree(tmp_path, pattern.format("train", "a"), pattern.format("valid", "b"))
    for split, name in (("train", "a"), ("val", "b")):
        dataset = open_dataset(str(tmp_path), CITYSCAPES, labels="unread", default_split=split)
        assert [sample.name for sample in dataset.samples] == [name]
        assert f"{split} is read" in dataset.remarks[0] and not dataset.notes
    with pytest.raises(CosdaError, match="has the splits train, val, and no test"):
        open_dataset(str(tmp_path), CITYSCAPES, labels="unread", default_split="test")


@pytest.mark.parametrize("pattern", ["{part}/{split}/{split}.png", "{split}/{part}/{split}.png"])
def test_splits_are_never_merged_in_silence(cosda, tmp_path, pattern):
    for split in ("train", "val"):
        tree(tmp_path, *(pattern.format(part=p, split=split) for p in ("images", "labels")))
        save_picture(tmp_path / pattern.format(part="labels", split=split), LABEL)
    result = cosda("inspect", tmp_path)
    advised = re.search(r"folder/train:\S+(?=\.)", result.out + result.err)[0]
    assert [image for image, _ in paired(advised)] == [pattern.format(part="images", split="train")]


def test_masks_among_target_images_are_not_photos(cosda, finished_run, tmp_path):
    root = tree(tmp_path / "set", "a.jpg", "+a_mask.png", "b.jpg", "+c_mask.png")
    assert len(open_dataset(str(root), CITYSCAPES, labels="unread")) == 2
    command = "predict", "--checkpoint", finished_run, root, "--out", tmp_path / "out"
    assert "Wrote 2 pictures" in cosda(*command).succeeded().out


@pytest.mark.parametrize(
    ("files", "phrase"),
    [
        ("images/t_1.png +labels/t_2.png", "have no image: {}/labels/t_2.png"),
        ("images/img_07.png +labels/zebra.png +labels/mask_07.png", "{}/labels/mask_07.png"),
        ("images/a.png +labels/a_ann.png +labels/a_bob.png", "ending in '_ann' and '_bob'"),
        ("images/a.png +masks/a.png +gt/a.png", "Both {}/gt and"),
    ],
)
def test_pairs_are_not_guessed(cosda, tmp_path, files, phrase):
    cosda("inspect", tree(tmp_path, *files.split())).failed_with(phrase.format(tmp_path))


@given(
    bases=st.sets(st.from_regex(r"[a-c]{1,2}(_[0-9d]{1,2}){0,2}", fullmatch=True), min_size=1),
    own=st.sampled_from(["", "_sat", "_training", "-rgb"]),
    other=st.sampled_from(["", "_mask", "_manual1", "_gt_fine", ".seg"]),
)
def test_suffixes_pair_each_image_with_its_own_label(bases, own, other):
    images = pairing.list_images([f"i/{base}{own}.jpg" for base in sorted(bases)])
    labels = [f"l/{base}{other}.png" for base in bases]
    owners = Owners(sample.name for sample in images.samples)
    found = pairing.pair(images, owners, labels, "label", train_ids=True)
    assert [s.label for s in found.samples] == [f"l/{base}{other}.png" for base in sorted(bases)]


def test_a_lone_folder_of_pictures_holds_the_images_unless_other_files_may(tmp_path):
    assert paired(str(tree(tmp_path, "pics/a.png", "+masks/a.png"))) == [
        ("pics/a.png", "masks/a.png")
    ]
    (tmp_path / "scans").mkdir()
    (tmp_path / "scans/a.czi").touch()
    with pytest.raises(CosdaError, match="holds masks, pics, scans"):
        paired(str(tmp_path))


def test_a_list_of_pascal_voc_may_have_any_name(tmp_path):
    tree(tmp_path, "JPEGImages/a.jpg", "JPEGImages/b.jpg", "+SegmentationClass/a.png")
    (tmp_path / "ImageSets/Segmentation").mkdir(parents=True)
    (tmp_path / "ImageSets/Segmentation/default.txt").write_text("a")
    assert paired(str(tmp_path)) == [("JPEGImages/a.jpg", "SegmentationClass/a.png")]
