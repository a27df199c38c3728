"""How a whole set's labels are read, what is said about them, and that the advice is right."""

import io
import json
import re
import shlex

import numpy as np
import pytest
from PIL import Image, ImageFilter

from cosda_jax.class_files import read_classes
from cosda_jax.data.sets.dataset import read_example
from cosda_jax.data.sets.opening import open_dataset, with_pseudo_labels
from tests.data.pictures.test_formats import saved, tiff
from tests.data.pictures.test_pictures import paletted, renumbered, stacked
from tests.helpers import noise, save_picture, train_arguments

MASK = np.uint8(np.hypot(*(np.indices((40, 48)) - 20)) < 13)
THREE = MASK * np.uint8(1 + (np.arange(48) > 20))
ZERO = np.zeros_like(MASK)


class Folder:
    def __init__(self, root, labels, classes="a\nb"):
        self.root, self.classes = root, root / "classes.txt"
        for index, label in enumerate(labels):
            save_picture(root / f"images/{index:03d}.png", noise(40, 48, 3, seed=index))
            path = save_picture(root / f"labels/{index:03d}.png", ZERO)
            path.write_bytes(label) if isinstance(label, bytes) else save_picture(path, label)
        self.classes.write_text(classes)
        self.inspect = "inspect", root, "--classes", self.classes

    def read(self, *ignored):
        dataset = open_dataset(
            str(self.root), read_classes(self.classes), labels="required", ignore_labels=ignored
        )
        return [read_example(dataset, index).label for index in range(len(dataset))]


def with_alpha(color, alpha):
    return np.dstack([np.broadcast_to(np.uint8(color), (40, 48, 3)), alpha])


MASKS = {
    "0 and 255": lambda m: m * 255,
    "three channels": lambda m: stacked(m * 255),
    "16-bit": lambda m: np.uint16(m) * 65535,
    "1-bit": lambda m: m > 0,
    "1-bit tiff": lambda m: tiff(m > 0),
    "gif": lambda m: saved(m * 255, "GIF"),
    "white first": lambda m: renumbered(stacked(m * 255)),
    "jpeg": lambda m: saved(m * 255, "JPEG", quality=75),
    "jpeg, saved again": lambda m: Image.open(io.BytesIO(saved(m * 255, "JPEG"))),
    "lossy webp": lambda m: saved(m * 255, "WEBP"),
    "smoothed": lambda m: Image.fromarray(m * 255).filter(ImageFilter.GaussianBlur(0.5)),
    "alpha on black": lambda m: with_alpha(0, m * 255),
    "alpha on white": lambda m: with_alpha(255, m * 255),
    "alpha of grey": lambda m: np.dstack([ZERO, m * 255]),
    "painted": lambda m: with_alpha(m[..., None] * (30, 90, 200), m * 255),
    "cut out": lambda m: with_alpha(noise(40, 48, 3), m * 255),
    "red": lambda m: np.dstack([m * 255, ZERO, ZERO]),
}


@pytest.mark.parametrize("form", MASKS)
def test_masks_are_the_two_classes(tmp_path, form):
    expected = [MASK, ZERO, 1 - MASK] + [ZERO + 1] * (form != "cut out")
    np.testing.assert_equal(Folder(tmp_path, map(MASKS[form], expected)).read(), expected)


WITH_VOID = np.uint8([0, 1, 255])[THREE]


@pytest.mark.parametrize(
    "labels", [[MASK] * 69 + [MASK * 255], [MASK * 255] * 69 + [WITH_VOID], [WITH_VOID, MASK * 255]]
)
def test_mixed_evidence_on_255_is_refused_with_advice_for_both_readings(cosda, tmp_path, labels):
    folder = Folder(tmp_path, labels)
    advice = cosda(*folder.inspect).failed_with("what 255 means", "--ignore-label 255").err
    np.testing.assert_equal(folder.read(255), labels)
    folder.classes.write_text(advice[advice.index("value,name") :])
    np.testing.assert_equal(folder.read(), [label > 0 for label in labels])


def test_among_labels_with_void_a_few_may_lack_the_second_class(tmp_path):
    labels = [WITH_VOID, MASK, MASK * 255, WITH_VOID]
    np.testing.assert_equal(Folder(tmp_path, labels).read(), labels)


@pytest.mark.parametrize(
    ("size", "is_read"), [((24, 20), True), ((37, 31), True), ((48, 48), False), ((48, 36), False)]
)
def test_a_label_is_resized_only_if_it_has_its_images_proportions(cosda, tmp_path, size, is_read):
    result = cosda(*Folder(tmp_path, [Image.fromarray(MASK).resize(size, 0)]).inspect)
    assert (result.code == 0, "has not the proportions" in result.out) == (is_read, not is_read)


@pytest.mark.parametrize(
    ("tile", "expected"),
    [(ZERO | 255, ZERO | 255), (tiff(MASK * 255, extratags=[(42113, "s", 0, "255")]), MASK * 255)],
    ids=["wholly void", "declared no data"],
)
def test_a_void_tile_does_not_make_masks(tmp_path, tile, expected):
    np.testing.assert_equal(Folder(tmp_path, [MASK, tile]).read(), [MASK, expected])


def test_no_advice_guesses_which_level_is_void(cosda, tmp_path):
    result = cosda(*Folder(tmp_path, [np.uint8([0, 128, 255])[THREE]]).inspect).failed_with()
    assert "128,b" not in result.out + result.err and "--ignore-label" not in result.out


def test_255_stays_void_if_declared_and_in_pseudo_labels(tmp_path):
    folder = Folder(tmp_path, [MASK * 255, MASK])
    np.testing.assert_equal(folder.read(255), [MASK * 255, MASK])
    target = open_dataset(str(tmp_path), read_classes(folder.classes), labels="unread")
    labelled = with_pseudo_labels(target, tmp_path / "labels")
    np.testing.assert_equal(read_example(labelled, 0).label, MASK * 255)


def test_blank_predictions_do_not_score_100(cosda, tmp_path):
    folder = Folder(tmp_path / "set", [MASK * 255])
    command = "evaluate", "--data", *folder.inspect[1:], "--predictions"
    blank = save_picture(tmp_path / "blank/000.png", ZERO).parent
    assert f"{50 * (1 - MASK.mean()):.2f}" in cosda(*command, blank).succeeded().out
    assert cosda(*command, folder.root / "labels").succeeded().out.count("100.00") == 4


@pytest.mark.parametrize(
    "odd",
    [
        np.uint8([0, 128, 255])[THREE],
        saved(np.uint8([0, 128, 255])[THREE], "JPEG"),
        saved(MASK, "JPEG", quality=100),
        THREE,
        np.uint8(np.arange(120).reshape(10, 12).repeat(4, 0).repeat(4, 1) * 2.1),
    ],
    ids=["third level", "third level, smeared", "0 and 1, smeared", "third index", "instances"],
)
@pytest.mark.parametrize("usual", ["0 and 255", "jpeg"])
def test_a_label_that_contradicts_its_set_is_refused(cosda, tmp_path, usual, odd):
    result = cosda(*Folder(tmp_path, [MASKS[usual](MASK)] * 2 + [odd]).inspect)
    assert "002.png" in result.failed_with("Problems in", ": 1,").out


GREYS = "value,name\n0,a\n100,b\n255,c"


@pytest.mark.parametrize(
    ("store", "classes"),
    [
        (lambda v: np.dstack([v, ZERO, ZERO]), "a\nb\nc"),
        (lambda v: renumbered(np.dstack([v, ZERO, ZERO])), "a\nb\nc"),
        (lambda v: np.uint8([0, 100, 255])[v], GREYS),
        (lambda v: renumbered(stacked(np.uint8([0, 100, 255])[v])), GREYS),
        (lambda v: np.uint8([0, 100, 200])[v], "a 0,0,0\nb 100,100,100\nc 200,200,200"),
        (lambda v: np.uint16([9, 500, 4000])[v], '{"9": "a", "500": "b", "4000": "c"}'),
    ],
    ids=["red", "red palette", "greys", "grey palette", "grey colours", "deep values"],
)
def test_red_channels_and_declared_levels(tmp_path, store, classes):
    expected = [THREE, ZERO, 2 * MASK, ZERO + 2]
    np.testing.assert_equal(Folder(tmp_path, map(store, expected), classes).read(), expected)


def test_rows_with_one_name_merge(tmp_path):
    np.testing.assert_equal(Folder(tmp_path, [THREE], "id,name\n0,a\n1,b\n2,b").read(), [MASK])


PAINT = np.uint8([(0, 0, 0), (0, 200, 0), (200, 0, 90)])


@pytest.mark.parametrize("expected", [[THREE, MASK], [MASK, 2 * MASK]], ids=["colour", "index"])
def test_palettes_that_disagree_are_refused_until_colours_are_given(cosda, tmp_path, expected):
    folder = Folder(tmp_path, [renumbered(PAINT[label]) for label in expected], "a\nb\nc")
    cosda(*folder.inspect).failed_with("disagree", "000.png", "001.png", "colour in --classes")
    folder.classes.write_text("a 0,0,0\nb 0,200,0\nc 200,0,90")
    np.testing.assert_equal(folder.read(), expected)


@pytest.mark.parametrize("label", [THREE, 2 * MASK], ids=["black moved", "entries dropped"])
def test_a_palette_that_looks_renumbered_is_refused_until_colours_are_given(cosda, tmp_path, label):
    stored = renumbered(PAINT[label]) if label is THREE else paletted(MASK, PAINT[[0, 2]])
    folder = Folder(tmp_path, [stored], "a\nb\nc")
    cosda(*folder.inspect).failed_with("look renumbered", "000.png", "colour in --classes")
    folder.classes.write_text("a 0,0,0\nb 0,200,0\nc 200,0,90")
    np.testing.assert_equal(folder.read(), [label])


def test_two_tools_colour_maps_may_differ(tmp_path):
    labels = [paletted(THREE, noise(256, 3, seed=seed)) for seed in (0, 1)]
    np.testing.assert_equal(Folder(tmp_path, labels, "a\nb\nc").read(), [THREE] * 2)


@pytest.mark.parametrize("values", [(1, 2, 3), (0, 128, 255), (0, 38, 75), (10, 20, 30)])
def test_the_advised_classes_file_reads_rightly(cosda, tmp_path, values):
    folder = Folder(tmp_path, [np.uint8(values)[THREE]], "a\nb\nc")
    advice = cosda(*folder.inspect).failed_with("value,name").err
    assert "--ignore-label" not in advice
    assert ("count from 1" in advice) == (values[0] == 1)
    folder.classes.write_text(advice[advice.index("value,name") :])
    np.testing.assert_equal(folder.read(), [THREE])


def test_one_value_too_many_gets_both_mends(cosda, tmp_path):
    folder = Folder(tmp_path, [THREE])
    advice = cosda(*folder.inspect).failed_with("Problems").out
    assert "count from 0 and 2 means void, pass --ignore-label 2" in advice
    np.testing.assert_equal(folder.read(2), [np.uint8([0, 1, 255])[THREE]])
    assert "from `1,a` on, and pass --ignore-label 0" in advice
    folder.classes.write_text("value,name\n1,a\n2,b")
    np.testing.assert_equal(folder.read(0), [np.uint8([255, 0, 1])[THREE]])
    assert "Warning" not in cosda(*folder.inspect, "--ignore-label=0").succeeded().out


def test_ignoring_a_named_class_is_pointed_out(cosda, tmp_path):
    out = cosda(*Folder(tmp_path, [THREE], "a\nb\nc").inspect, "--ignore-label=0").succeeded().out
    assert "--ignore-label 0 hides the class a" in out


def test_one_class_alone_is_neither_trained_nor_scored(cosda, tmp_path):
    folder = Folder(tmp_path / "set", [MASK * 255], "a\nb\nc")
    data, classes = folder.root, ("--classes", folder.classes)
    train = "train", "--config=small", "--workdir", tmp_path / "run", "--target", data
    cosda(*train, "--source", data, *classes).failed_with("Only one class, a,", "(such as 255)")
    cosda("evaluate", "--predictions", data / "labels", "--data", data, *classes).failed_with(
        "Only"
    )
    folder.classes.write_text("value,name\n0,a\n1,b\n255,c")
    np.testing.assert_equal(folder.read(), [2 * MASK])


def test_a_validation_set_stored_differently(cosda, finished_run, own_streets, tmp_path):
    names = read_classes(own_streets / "classes.txt").names
    for path in own_streets.glob("val/labels/*"):
        save_picture(path, 6 - np.array(Image.open(path)))
    file = tmp_path / "val.csv"
    file.write_text("value,name\n" + "".join(f"{6 - i},{n.upper()}\n" for i, n in enumerate(names)))
    expected = json.loads((finished_run / "evaluation.json").read_text())
    cosda(*train_arguments(own_streets, tmp_path / "run", "--val-classes", file)).succeeded()
    assert json.loads((tmp_path / "run/evaluation.json").read_text()) == expected

    command = "evaluate", "--checkpoint", finished_run, "--data", own_streets / "val"
    for flag in ("--val-classes", "--classes"):
        cosda(*command, flag, file, "--json", tmp_path / flag).succeeded()
        assert json.loads((tmp_path / flag).read_text()) == expected
    file.write_text(file.read_text().replace("SKY", "skies"))
    cosda(*command, "--val-classes", file).failed_with("'skies'", "__ignore__")
    file.write_text(file.read_text().replace("skies", "__ignore__"))
    assert re.search(r"sky +(-|0\.00)\n", cosda(*command, "--val-classes", file).succeeded().out)


def test_a_checkpoint_remembers_the_values_of_its_classes(
    cosda, own_streets, finished_run, tmp_path
):
    names = read_classes(own_streets / "classes.txt").names
    (own_streets / "classes.txt").write_text(json.dumps(dict(enumerate(names, 1))))
    for path in own_streets.glob("*/labels/*"):
        save_picture(path, 1 + np.array(Image.open(path)))
    cosda(*train_arguments(own_streets, tmp_path / "run")).succeeded()
    data = "--data", own_streets / "val", "--json", tmp_path / "scores"
    cosda("evaluate", "--checkpoint", tmp_path / "run", *data).succeeded()
    assert (tmp_path / "scores").read_text() == (finished_run / "evaluation.json").read_text()


def test_training_warns_of_doubtful_data_alone(cosda, own_streets, tmp_path):
    stop = "--config.cosine.dict_size=1e12"  # after the data is checked
    assert "Warning" not in cosda(*train_arguments(own_streets, tmp_path / "run", stop)).err
    (own_streets / "classes.txt").write_text("\n".join("abcdefgh"))
    for path in own_streets.glob("target/images/*"):
        save_picture(path, noise(300, 200, 3))
    said = cosda(*train_arguments(own_streets, tmp_path / "run", stop)).err
    for phrase in (
        "has the class h.",
        "target images of 200x300 to 56x36 makes them 5.5 times smaller", "stretches them 2.3",
    ):  # fmt: skip
        assert phrase in said
    advised = re.search(r"shape: (\S+)\.", said)[1]
    said = cosda(*train_arguments(own_streets, tmp_path / "run", stop, advised)).err
    assert "stretches" not in said and "Out of memory" in said


def test_the_preview_draws_images_labels_and_a_legend(cosda, tmp_path):
    folder = Folder(tmp_path / "set", [THREE], "a #101010\nb #00ff00\nc #ff0000")
    path = tmp_path / "preview.png"
    cosda(*folder.inspect, "--preview", path).succeeded()
    sheet = np.array(Image.open(path))
    for index, color in enumerate([(16, 16, 16), (0, 255, 0), (255, 0, 0)]):
        drawn = (sheet == color).all(-1)
        assert drawn[:, 372:732].sum() / (360 * 300) == pytest.approx((index == THREE).mean(), 0.05)
        assert drawn[:, 1100:].sum() >= 14 * 14
    cosda(*folder.inspect, "--preview", path).failed_with("--overwrite")


# What each case needs beside its command.
CASE_MENDS = {
    "counted-from-1": lambda names: json.dumps(dict(enumerate(names, 1))),
    "zero-is-void": lambda names: json.dumps(dict(enumerate(names, 1))),
    "palettes-disagree": lambda _: "soil 0,0,0\ncrop 0,255,0\nweed 255,0,0",
}


def test_real_cases(cosda, shared, tmp_path, monkeypatch):
    paths = sorted(shared.glob("cases/*/case.json"))
    assert paths
    for path in paths:
        monkeypatch.chdir(path.parent)
        case, name = json.loads(path.read_text()), path.parent.name
        words = shlex.split(case["command"])[1:]
        words = words if words[0] == "inspect" else ["inspect", "data", "--classes", "classes.txt"]
        if name in CASE_MENDS:
            assert cosda(*words).code == (name != "zero-is-void")
            words[-1] = tmp_path / "classes"
            words[-1].write_text(CASE_MENDS[name](read_classes("classes.txt").names))
        words += ["--ignore-label=0"] * (name == "zero-is-void")
        words[1] = "folder/train:data" if name == "train-val-subfolders" else words[1]
        cosda(*words, "--json", tmp_path / name).succeeded()
        found = json.loads((tmp_path / name).read_text())
        assert {key: found[key] for key in case["expected"]} == case["expected"], name
