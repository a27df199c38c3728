"""Every file of a set that is not read is named, and the shared misreads are read rightly."""

import json

import nibabel
import numpy as np
import pytest

from cosda_jax.data.bad_files import BadFiles
from cosda_jax.data.checks.survey import inspect, quick_check
from cosda_jax.data.pictures import nifti
from cosda_jax.data.pictures.photos import read_photo
from cosda_jax.data.sets.unread import photos_in
from cosda_jax.errors import CosdaError
from tests.data.forms.writers import PHOTO, inspected, opened, painted, save
from tests.helpers import noise, save_picture

LABEL = painted((1, 4, 3, 12, 9), (2, 20, 10, 30, 25))


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("via_region_data.json", {"a.png123": {"regions": []}}),
        ("Annotations/a.xml", "<annotation><object/></annotation>"),
        ("fields.shp", ""),
        ("train_rle.csv", "ImageId,EncodedPixels\na,1 5"),
        ("truth/a.png", ""),
        ("images/b.czi", ""),
        ("images/no suffix", ""),
        ("labels/a.zip", ""),
    ],
)
def test_a_file_of_any_format_is_named(cosda, tmp_path, name, content):
    save_picture(tmp_path / "images/a.png", PHOTO)
    save(tmp_path / "images/a.pgw", "1\n0\n0\n-1\n9\n9")
    save(tmp_path / "names.json", {"0": "background", "1": "crop", "2": "wéed"})
    save(tmp_path / "README.txt", "Polygons of fields")
    out = inspected(cosda, tmp_path, tmp_path).succeeded().out
    assert "No problems" in out and "README.txt" in out and "a.pgw" not in out
    save(tmp_path / name, content)
    with pytest.raises(CosdaError, match=f"needs labels.*{name}"):
        opened(tmp_path)
    for _ in ("without labels", "beside labels"):
        out = inspected(cosda, tmp_path, tmp_path).succeeded().out
        assert name in out and "No problems" not in out
        save_picture(tmp_path / "labels/a.png", LABEL)


def test_training_and_predict_name_unread_images_but_do_not_warn_of_labels(tmp_path):
    for name in ("a.jpg", "b.jfif", "a_mask.png"):
        save_picture(tmp_path / name, PHOTO, format="JPEG")
    save(tmp_path / "a.json", "{}")
    for name in [*(f"{number}.nd2" for number in range(40)), "z.svs"]:
        save(tmp_path / name, "")
    photos, (warning,) = photos_in(tmp_path)
    found = quick_check(opened(tmp_path, labels="unread"), BadFiles(skip=False))
    assert (len(photos), found.images, found.notes) == (2, 2, [warning])
    assert "0.nd2" in warning and "38 more" in warning and "z.svs" in warning
    assert "a.json" not in warning and len(found.as_json()["unread"]) == 43


def test_a_truncated_volume_is_one_problem_and_is_unpacked_once(tmp_path, monkeypatch):
    path = tmp_path / "v.nii.gz"
    nibabel.save(nibabel.Nifti1Image(noise(16, 16, 1000), np.eye(4)), path)
    path.write_bytes(path.read_bytes()[:100_000])
    reads, read = [], nifti.read_voxels
    monkeypatch.setattr(nifti, "read_voxels", lambda path: reads.append(path) or read(path))
    (problem,) = inspect(opened(tmp_path, labels="unread")).problems
    assert "v.nii.gz is truncated" in problem and len(reads) == 1


SUPERVISELY = {"weed": 100, "crop": 1600, "background": 4444}
MACHINE_COLORS = "data/obj_class_to_machine_color.json"
OTHER_IDS = "may be another set's ids"
# The arguments of `inspect`, with the pixels of some classes or with words of what it says.
MISREADS = [
    ("cellpose-folder", "trained --classes classes.csv", {"cell": 480}),
    ("cellpose-folder", "gui --classes classes.csv", {"cell": 480}),
    ("coco-holes", "data", {"ring": 1400}),
    ("idd-layout", "cityscapes/val:json", ["0001_gtFine_polygons.json", "see the warnings"]),
    *(("idd-layout", f"cityscapes/val:{n}", [OTHER_IDS]) for n in ("level3", "ids", "full")),
    *(("idd-layout", f"folder/val:{n}", [OTHER_IDS]) for n in ("ids", "full")),
    ("imagej-roi-zips", "beside", ["w0_rois.zip", "see the warnings"]),
    ("imagej-roi-zips", "folders", ["labels/w0.zip", "see the warnings"]),
    ("jfif-passed-over", "images", ["3 images", "No problems"]),
    ("labelme-sibling-folder-other-names", "data", {"background": 6050, "crop": 2356, "weed": 810}),
    ("nnunet-regions", "data", ["1 is kidney, 2 is tumor", "No problems"]),
    ("nrrd-mha-among-nifti", "mixed", ["b.nrrd", "c.mha", "d.dcm", "IM0001", "f.hdr", "f.img"]),
    ("nrrd-mha-among-nifti", "slicer", ["a.seg.nrrd", "see the warnings"]),
    ("nrrd-mha-among-nifti", "analyze", ["a.hdr", "see the warnings"]),
    ("padded-or-cropped-masks", "padded", ["128x128, which has not the proportions"]),
    ("padded-or-cropped-masks", "crop", ["64x48, which has not the proportions"]),
    ("qupath-child-objects", "data", {"Tumor": 25, "Stroma": 375}),
    ("qupath-unclassified-regions", "data", {"Tumor": 36}),
    *(("qupath-z-planes", name, ["on 3 planes"]) for name in ("data", "split")),
    *(("supervisely-masks", name, SUPERVISELY) for name in ("data", "no_ann", "data/ds")),
    *(
        ("supervisely-masks", f"{n} --classes {MACHINE_COLORS}", SUPERVISELY)
        for n in ("data", "renamed")
    ),
]


@pytest.mark.parametrize(("case", "arguments", "right"), MISREADS)
def test_shared_misreads(cosda, shared, tmp_path, monkeypatch, case, arguments, right):
    monkeypatch.chdir(folder := shared / "misreads" / case)
    has_classes = "--classes" not in arguments and (folder / "classes.txt").exists()
    more = ["--classes", "classes.txt"] * has_classes + ["--json", tmp_path / "found"]
    result = cosda("inspect", *arguments.split(), *more)
    if isinstance(right, dict):
        result.succeeded()
        assert right.items() <= json.loads((tmp_path / "found").read_text())["pixels"].items()
    else:
        assert all(words in result.out + result.err for words in right), result


def test_shared_misreads_of_predict(shared):
    folder = shared / "misreads"
    assert len(photos_in(folder / "jfif-passed-over/images")[0]) == 3
    for name in ("gui", "trained"):
        photos, warnings = photos_in(folder / "cellpose-folder" / name)
        assert (len(photos), warnings) == (2, [])
    _, (warning,) = photos_in(folder / "nrrd-mha-among-nifti/mixed")
    assert all(name in warning for name in ("b.nrrd", "c.mha", "d.dcm", "IM0001", "f.img"))
    photos, warnings = photos_in(folder / "geotiff-alpha-and-msk/data")
    assert [read_photo(path).gaps[:16].sum() for path in photos] == [512] * 3 and not warnings


def test_the_commands_name_what_they_pass_over(cosda, shared, finished_run, tmp_path, monkeypatch):
    monkeypatch.chdir(shared / "misreads")
    predict = "predict", "--checkpoint", finished_run, "--format", "values", "--out", tmp_path
    assert "c.mha" in cosda(*predict, "nrrd-mha-among-nifti/mixed").succeeded().err
    cosda(*predict, "cellpose-folder/gui").succeeded()
    assert sorted(path.stem for path in tmp_path.glob("w*")) == ["w0", "w1"]
    monkeypatch.chdir("padded-or-cropped-masks")
    for predictions, data in (("predictions", "data"), ("perfect", "crop")):
        scoring = "--predictions", predictions, "--data", data, "--classes", "classes.txt"
        cosda("evaluate", *scoring).failed_with("has not the proportions")
