"""Only an unchanged output of this tool is ever replaced."""

import json
import os
import shutil
from pathlib import Path

import nibabel
import numpy as np
import pytest
import tifffile
from PIL import Image, PngImagePlugin

from cosda_jax import sealing
from cosda_jax.errors import CosdaError
from tests.data.forms.writers import save
from tests.helpers import noise, save_picture

RELEASED = Path(__file__).with_name("released")  # as commit 8ac21cc wrote them; never regenerate
KEPT = "not even --overwrite"
FORMS = [
    "overlay",
    "color",
    "train-ids",
    "values",
    "probabilities",
    "confidence",
    "labelme",
    "coco",
]


def contents(folder, names="*"):
    return {path: path.read_bytes() for path in Path(folder).rglob(names) if path.is_file()}


def correct(path):
    """Makes a small edit as a careful editor would, which keeps the file's metadata."""
    if path.suffix == ".png":
        image, info = Image.open(path), PngImagePlugin.PngInfo()
        for key, text in image.text.items():
            info.add_text(key, text)
        image.putpixel((0, 0), image.getpixel((4, 8)))
        image.save(path, pnginfo=info)
    elif path.suffix == ".json":
        path.write_text(path.read_text().replace('"weed"', '"crop"'))
    else:
        with tifffile.TiffFile(path) as file:
            offset = file.pages[-1].dataoffsets[0] + 4
        with path.open("r+b") as raw:
            raw.seek(offset)
            raw.write(b"edit")


@pytest.mark.parametrize("form", FORMS)
def test_predictions_are_replaced_only_while_unchanged(predicting, form):
    images = RELEASED / ("images/a.png" if form in ("labelme", "coco") else "images")
    command = images, f"--format={form}", "--out=out"
    predicting(*command).succeeded()
    predicting(*command, "--min-area=2").failed_with("other options", "pass --overwrite")
    predicting(*command, "--min-area=2", "--overwrite").succeeded()
    shutil.copytree("out", "moved")
    predicting(*command, "--out=moved", "--overwrite").succeeded()
    for path, content in contents("out", "[!.]*").items():
        correct(path)
        before = contents("out")
        predicting(*command, "--overwrite").failed_with(path, KEPT)
        assert contents("out") == before
        path.write_bytes(content)


def test_masks_beside_their_photos_are_kept_and_overwrite_is_not_advised(predicting):
    save_picture(Path("d/a.jpg"), noise(20, 30, 3))
    save_picture(Path("d/a.png"), noise(20, 30, high=3))
    before = contents("d")
    for more in ([], ["--overwrite"]):
        assert "pass --overwrite" not in predicting("d", "--out=d", *more).failed_with(KEPT).err
    assert contents("d") == before


@pytest.mark.parametrize("name", ["v.nii", "v.nii.gz"])
def test_an_edited_volume_is_kept(predicting, name):
    nibabel.Nifti1Image(noise(20, 30, 2), np.eye(4)).to_filename(name)
    command = name, "--format=values", "--out=out", "--overwrite"
    predicting(*command).succeeded(), predicting(*command).succeeded()
    volume = nibabel.load(f"out/{name}", mmap=False)
    voxels = np.asarray(volume.dataobj).copy()
    voxels[0, 0, 0] += 10
    nibabel.Nifti1Image(voxels, volume.affine, volume.header).to_filename(f"out/{name}")
    predicting(*command).failed_with(KEPT)


@pytest.mark.parametrize("form", ["color", "train-ids", "values", "labelme", "coco"])
def test_the_last_releases_predictions_have_no_seal_and_are_kept(predicting, form):
    images = RELEASED / ("images" if form == "values" else "images/a.png")
    before = contents(shutil.copytree(RELEASED / form, "out"))
    predicting(images, f"--format={form}", "--out=out", "--overwrite").failed_with(KEPT)
    assert contents("out") == before


def test_a_table_with_notes_is_kept(predicting, measured):
    measured(RELEASED / "images"), measured(RELEASED / "images")
    with open("sizes.csv", "a") as file:
        file.write("a note\n")
    command = RELEASED / "images", "--out=out", "--measure=sizes.csv", "--overwrite"
    predicting(*command).failed_with("sizes.csv", KEPT)


@pytest.mark.parametrize("name", ["a.json", "a.png", "a.html", "a.safetensors"])
def test_the_other_commands_keep_edited_files_too(cosda, finished_run, streets, tmp_path, name):
    inspect = "inspect", streets / "val", "--classes", streets / "classes.txt"
    command = {
        "a.json": (*inspect, "--json"),
        "a.png": (*inspect, "--preview"),
        "a.html": ("compare", finished_run, "--out"),
        "a.safetensors": ("export", "--checkpoint", finished_run, "--out"),
    }[name]
    path = save(tmp_path / name, "")  # as `mktemp` leaves it
    cosda(*command, path, "--overwrite").succeeded()
    cosda(*command, path, "--overwrite").succeeded()
    path.write_bytes(edited := path.read_bytes() + b" ")
    cosda(*command, path, "--overwrite").failed_with(KEPT)
    assert path.read_bytes() == edited


def test_folders_with_files_are_never_written_to(cosda, finished_run, own_streets, encoder_file):
    labels = own_streets / "val/labels"
    before, target = contents(labels), own_streets / "target"
    label = "pseudo-label", "--checkpoint", finished_run, "--data", target
    for command in (label, ("convert", encoder_file)):
        cosda(*command, "--out", labels).failed_with("not an empty folder")
    assert contents(labels) == before


def test_a_file_that_is_edited_meanwhile_is_kept(tmp_path):
    path = tmp_path / "a.json"
    with pytest.raises(CosdaError, match=KEPT), sealing.output(path) as scratch:
        scratch.write_text("ours"), path.write_text("mine")
    assert contents(tmp_path) == {path: b"mine"}


def test_a_name_of_the_greatest_length_is_written(predicting):
    stem = "é" * 125 + "w"
    save_picture(Path(f"images/{stem}.png"), noise(20, 30))
    for _ in range(2):
        predicting("images", "--out=out", f"--measure={stem}.csv", "--overwrite").succeeded()
    Image.open(f"out/{stem}.png").verify()  # which checks each chunk, the seal's too
    os.rename(f"images/{stem}.png", f"images/{stem}.jpg")  # whose .json would be a byte too long
    save_picture(Path("images/b.png"), noise(20, 30))
    command = "images", "--out=shapes", "--format=labelme"
    predicting(*command).failed_with("too long")
    assert "Wrote 1 " in predicting(*command, "--skip-bad-files").succeeded().out


@pytest.mark.parametrize("form", ["overlay", "color", "train-ids", "values", "labelme", "coco"])
def test_outputs_hold_what_the_last_release_wrote(predicting, form):
    images = RELEASED / ("images" if form == "values" else "images/a.png")
    predicting(images, f"--format={form}", "--out=out").succeeded()

    def read(path):
        if path.suffix == ".json":
            content = json.loads(path.read_text())
            return [content.get(key) for key in ("shapes", "annotations", "images", "categories")]
        return tifffile.imread(path) if path.suffix == ".tif" else np.asarray(Image.open(path))

    new, old = ({p.name: read(p) for p in f.glob("[!.]*")} for f in (Path("out"), RELEASED / form))
    np.testing.assert_equal(new, old)
