"""Folders as users have them, seen through `cosda inspect` and `cosda evaluate`."""

import json
import shutil
import unicodedata

import numpy as np
import pytest
from PIL import Image

from cosda_jax.data.classes import CITYSCAPES, LABEL_IDS, SYNTHIA_IDS, read_classes
from cosda_jax.data.layouts import open_dataset
from cosda_jax.data.reading import read_example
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
    assert "Note" not in printed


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
    _, image, label = read_example(dataset, 0)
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
            "images/f.tif": IMAGE,
            "labels/f.png": LABEL,
        },
    )
    (tmp_path / "images/d.png").write_bytes((tmp_path / "images/d.png").read_bytes()[:60])
    out = cosda("inspect", f"folder:{tmp_path}").failed_with("Problems", ": 6").out
    for phrase in (
        "1 image and label pairs", "a has no label", "b.jpg shares its stem",
        "c.png holds the value 63", "d.png is truncated", "f.tif is not a PNG or JPEG",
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
        ("{}", "KIND[/SPLIT]:PATH"),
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


NAMES = "café\nbig tree\nroad 2\n"


@pytest.mark.parametrize(
    "data",
    [
        *(
            NAMES.encode(name)
            for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
        ),
        *(NAMES.replace("\n", end).encode() for end in ("\r\n", "\r", " \n\n\t")),
    ],
)
def test_classes_file_forms(tmp_path, data):
    (tmp_path / "classes").write_bytes(data)
    assert read_classes(tmp_path / "classes").names == ("café", "big tree", "road 2")


def test_classes_file_colors(tmp_path):
    (tmp_path / "classes").write_text("a #ff000A\nb c 1,2,3\nd\t4 5 6\ne, (7, 8, 9)")
    classes = read_classes(tmp_path / "classes")
    assert classes.names == ("a", "b c", "d", "e")
    assert classes.colors == ((255, 0, 10), (1, 2, 3), (4, 5, 6), (7, 8, 9))


@pytest.mark.parametrize(
    ("data", "phrase"),
    [
        (NAMES.encode("cp1252"), "Save it as UTF-8"),
        (b"a,b,c", "names 1 classes"),
        (b"# mine\na\nb", "shift every class"),
        (b"a\nb\na", "'a' twice"),
        (b"a 1,2,3\nb", "every class a colour"),
        (b"a 1,2,3\nb 1,2,300", "up to 255"),
    ],
)
def test_bad_classes_files(tmp_path, data, phrase):
    (tmp_path / "classes").write_bytes(data)
    with pytest.raises(CosdaError, match=phrase):
        read_classes(tmp_path / "classes")
