"""NIfTI volumes: their orientation, scaling, limits, grids and contrast."""

import gzip
import itertools
import tracemalloc

import nibabel
import numpy as np
import pytest
from nibabel.affines import apply_affine

from cosda_jax.data.bad_files import BadFileError
from cosda_jax.data.labels.storage import read_stored_label
from cosda_jax.data.pictures import contrast, nifti, stacks, volumes
from cosda_jax.data.pictures.files import Channels
from cosda_jax.data.pictures.formats import is_deep, read_picture, upright_size
from cosda_jax.data.pictures.photos import read_photo
from tests.helpers import noise, save_picture

# Its axes run to the patient's right, front and head.
RAS = np.arange(6 * 5 * 4, dtype=np.int16).reshape(6, 5, 4)
AFFINE = np.array([[0.8, 0, 0, -7], [0, 0.9, 0, 3], [0, 0, 1.2, 11], [0, 0, 0, 1]])
ORIENTATIONS = [
    np.column_stack([order, signs])
    for order in itertools.permutations(range(3))
    for signs in itertools.product((1, -1), repeat=3)
]


def save(path, voxels, affine=AFFINE, orientation=ORIENTATIONS[0], kind=nibabel.Nifti1Image, **how):
    path.parent.mkdir(parents=True, exist_ok=True)
    kind(voxels, affine, **how).as_reoriented(orientation).to_filename(path)
    return str(path)


def slices(path):
    return np.stack([read_picture(page).content for page in stacks.pages_of(path)])


def shown(path, rule):
    return np.stack([read_photo(page, rule).image for page in stacks.pages_of(path)])[..., 0]


def with_header(path, **fields):
    data = path.read_bytes()
    header = nibabel.Nifti1Header(data[:348])
    for name, value in fields.items():
        header[name] = value
    path.write_bytes(header.binaryblock + data[348:])
    return str(path)


def test_every_order_of_axes_gives_the_same_slices(tmp_path):
    # From the feet up, with the front at the top and the patient's right on the left.
    expected = RAS[::-1, ::-1].transpose(2, 1, 0)
    first = save(tmp_path / "first.nii", RAS)
    for index, orientation in enumerate(ORIENTATIONS):
        path = save(tmp_path / f"{index}.nii.gz", RAS, orientation=orientation)
        np.testing.assert_array_equal(slices(path), expected)
        assert stacks.grid_mismatch(first, path) == ""
    page = stacks.pages_of(path)[1]
    assert (page.number, upright_size(page), is_deep(page)) == (2, (6, 5), True)


@pytest.mark.parametrize(
    ("spacing", "expected"),
    [
        ((4, 1, 1), RAS[::-1, ::-1, ::-1].transpose(0, 2, 1)),  # sagittal, with the head up
        ((1, 2, 1), RAS[::-1, ::-1, ::-1].transpose(1, 2, 0)),  # coronal
    ],
)
def test_thick_slices_stay_in_the_plane_of_their_scan(tmp_path, spacing, expected):
    path = save(tmp_path / "v.nii", RAS, np.diag([*spacing, 1]), ORIENTATIONS[21])
    np.testing.assert_array_equal(slices(path), expected)


@pytest.mark.parametrize("shape", [(6, 5), (6, 5, 1), (6, 1, 5), (6, 5, 4, 1)])
@pytest.mark.parametrize("kind", [nibabel.Nifti1Image, nibabel.Nifti2Image])
def test_other_shapes_and_an_oblique_affine_are_read(tmp_path, shape, kind):
    tilted = nibabel.affines.from_matvec(nibabel.eulerangles.euler2mat(0.2, 0.1, -0.3)) @ AFFINE
    voxels = noise(*shape)
    path = save(tmp_path / "v.nii", voxels, tilted, kind=kind)
    assert len(slices(path)) == voxels.size // 30
    index = np.argwhere(np.ones(nifti.layout_of(path).shape))  # each pixel is where nibabel has it
    stored = apply_affine(np.linalg.inv(tilted) @ nifti.layout_of(path).affine, index)
    found = np.atleast_3d(voxels)[tuple(stored.round().astype(int).T)]
    np.testing.assert_array_equal(found.ravel(), slices(path).ravel())


def test_scaling_byte_order_and_units(tmp_path):
    header = nibabel.Nifti1Header(endianness=">")
    save(path := tmp_path / "v.nii", RAS, header=header, dtype=np.int16)
    path = with_header(path, scl_slope=2.5, scl_inter=-1024, xyzt_units=3)
    np.testing.assert_array_equal(slices(path), RAS[::-1, ::-1].T * 2.5 - 1024)
    assert nifti.layout_of(path).spacing == pytest.approx((0.0012, 0.0009, 0.0008))


@pytest.mark.parametrize("dtype", [np.uint8, np.int16, np.float32])
def test_a_label_that_was_saved_from_floats_has_whole_numbers(tmp_path, dtype):
    path = save(tmp_path / "v.nii", RAS % 3 * 1.0, dtype=dtype)
    labels = [read_stored_label(page).values for page in stacks.pages_of(path)]
    np.testing.assert_array_equal(labels, RAS[::-1, ::-1].T % 3)


def test_colour_voxels_are_a_photo(tmp_path):
    colors = noise(6, 5, 4, 3)
    path = save(tmp_path / "v.nii", colors.view([(c, "u1") for c in "RGB"])[..., 0])
    page = stacks.pages_of(path)[2]
    np.testing.assert_array_equal(read_photo(page).image, colors[::-1, ::-1, 2].swapaxes(0, 1))
    assert not is_deep(page)


@pytest.mark.parametrize(
    ("fields", "phrase"),
    [
        ({"dim": [3, 2000, 2000, 2000, 1, 1, 1, 1]}, "limit of 1 GiB"),
        ({"dim": [3, 20000, 20000, 1, 1, 1, 1, 1]}, "limit of 134,217,728 pixels"),
        ({"vox_offset": 2**31}, "limit of 1 GiB"),
        ({"dim": [4, 6, 5, 4, 33, 1, 1, 1]}, "series of volumes"),
        ({"dim": [3, 6, -5, 4, 1, 1, 1, 1]}, "no image"),
        ({"dim": [3, 6, 5, 9, 1, 1, 1, 1]}, "truncated or damaged"),
        ({"datatype": 32, "bitpix": 64}, "complex"),
        ({"srow_x": [0, 0, 0, 0]}, "affine"),
        ({"srow_x": [np.nan, 0, 0, 0]}, "affine"),
        ({"magic": b"xyz"}, "not a NIfTI file"),
    ],
)
def test_a_bad_header_is_refused_before_anything_is_unpacked(tmp_path, fields, phrase):
    save(plain := tmp_path / "v.nii", RAS)
    with_header(plain, **fields)
    (path := tmp_path / "v.nii.gz").write_bytes(gzip.compress(plain.read_bytes()))
    tracemalloc.start()
    with pytest.raises(BadFileError, match=rf"v\.nii\.gz .*{phrase}"):
        read_picture((stacks.pages_of(str(path)) or [str(path)])[0])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**22


@pytest.mark.filterwarnings("error")
def test_any_damage_to_a_header_gives_slices_or_one_refusal(tmp_path):
    save(tmp_path / "v.nii", RAS)
    rng, refused = np.random.default_rng(0), 0
    for index in range(300):
        data = np.fromfile(tmp_path / "v.nii", np.uint8)
        data[rng.integers(0, 348, 6)] = rng.choice([0, 1, 127, 128, 255], 6)
        data.tofile(path := str(tmp_path / f"{index}.nii"))
        try:
            read_photo((stacks.pages_of(path) or [path])[0])
        except BadFileError as error:
            refused += 1
            assert path in str(error) and not isinstance(error.__cause__, Warning)
    assert 30 < refused < 270


def test_a_wrong_checksum_is_noticed(tmp_path):
    save(path := tmp_path / "v.nii.gz", noise(64, 64, 8))
    path.write_bytes(path.read_bytes()[:-8] + bytes(4) + path.read_bytes()[-4:])
    with pytest.raises(BadFileError, match="damaged"):
        slices(str(path))


@pytest.mark.parametrize(
    ("voxels", "change", "phrase"),
    [
        (RAS, np.diag([-1, 1, 1, 1]), "up to 4 mm away"),
        (RAS, np.diag([1, 1, 1.5, 1]), "up to 1.8 mm away"),
        (RAS, nibabel.affines.from_matvec(np.eye(3), [0.5, 0, 0]), "up to 0.4 mm away"),
        (RAS[::2], np.diag([2, 1, 1, 1]), "3x5x4 voxels, against 6x5x4"),
        (RAS, nibabel.affines.from_matvec(np.eye(3), [1e-3, 0, 0]), ""),
    ],
)
def test_a_label_on_another_grid(tmp_path, voxels, change, phrase):
    image, label = save(tmp_path / "a.nii", RAS), save(tmp_path / "b.nii", voxels, AFFINE @ change)
    refusal = stacks.grid_mismatch(image, label)
    assert phrase in refusal and bool(refusal) == bool(phrase) == (label in refusal)
    assert "Only one of" in stacks.grid_mismatch(image, "label.tif")
    assert stacks.grid_mismatch("image.tif", "label.tif") == ""


def body(outside, tissue, organ):
    voxels = np.full((24, 24, 6), float(outside))
    voxels[4:20, 4:20, 1:5] = tissue
    voxels[10:14, 10:14, 2:4] = organ
    return voxels


def rule_for(paths, **known):
    return contrast.choose_contrast([p for path in paths for p in stacks.pages_of(path)], **known)


def test_ct_volumes_share_one_range(tmp_path):
    paths = [save(tmp_path / f"{n}.nii", body(-1000, 0, n)) for n in (250, 750)]
    rule = rule_for(paths)
    assert "CT" in contrast.describe(rule)
    assert [np.unique(shown(path, rule)).tolist() for path in paths] == [
        [0, 128, 160],
        [0, 128, 224],
    ]
    with pytest.raises(BadFileError, match="not a CT's"):
        shown(save(tmp_path / "mri.nii", body(0, 900, 2000)), rule)
    for name, scan in {"dim": body(0, 90, 200), "standardised": body(-1, 1, 4)}.items():
        with pytest.raises(BadFileError, match="not a CT's"):
            shown(save(tmp_path / f"{name}.nii", scan), rule)
    cropped = shown(save(tmp_path / "cropped.nii", body(-125, 0, 250)), rule)
    assert np.unique(cropped).tolist() == [112, 128, 160]


def test_each_mri_volume_is_stretched_as_a_whole_by_its_own_range(tmp_path):
    scans = [body(0, 10, 40).astype("u1"), body(0, 4000, 16000), body(-0.5, 0, 1.5)]
    paths = [save(tmp_path / f"{index}.nii", scan) for index, scan in enumerate(scans)]
    rule = rule_for(paths)
    assert "MRI" in contrast.describe(rule)
    for path in paths:
        np.testing.assert_array_equal(shown(path, rule), body(0, 64, 255).T)
        np.testing.assert_array_equal(shown(path, ()), body(0, 64, 255).T)


def test_what_a_set_declares_outweighs_its_values(tmp_path):
    with_air = [save(tmp_path / "a.nii", body(-1000, 0, 300))]
    cropped = [save(tmp_path / "b.nii", body(-100, 40, 300))]
    phase = [save(tmp_path / "c.nii", noise(24, 24, 6) * 16.0 - 2048)]
    assert rule_for(with_air, is_ct=False) == rule_for(phase) == contrast.PER_VOLUME * 3
    assert rule_for(cropped, is_ct=True) == (-100, 300) * 3


def test_channels_keep_their_own_ranges_in_files_or_on_a_fourth_axis(tmp_path):
    scans = [body(0, 10, 40), body(0, 2000, 4000), body(0, 3, 4)]
    paths = [save(tmp_path / f"{index}.nii", scan) for index, scan in enumerate(scans)]
    apart = Channels(tuple(stacks.pages_of(path)[2] for path in paths))
    together = stacks.pages_of(save(tmp_path / "all.nii", np.stack(scans, -1)))[2]
    for image in apart, together:
        assert read_photo(image, contrast.PER_VOLUME).image.getpixel((5, 5)) == (64, 128, 192)
        assert read_photo(image, contrast.PER_VOLUME, (2,)).image.getpixel((5, 5)) == (128,) * 3
    moved = stacks.pages_of(save(tmp_path / "moved.nii", scans[0], np.eye(4)))[2]
    with pytest.raises(BadFileError, match=r"moved\.nii is not on the grid"):
        read_picture(Channels((apart.files[0], moved)))


def test_channels_in_picture_files(tmp_path):
    colors, paths = noise(5, 6, 3), tuple(str(tmp_path / f"{band}.png") for band in range(3))
    for band in range(3):
        save_picture(tmp_path / f"{band}.png", colors[..., band])
    np.testing.assert_array_equal(read_photo(Channels(paths)).image, colors)
    for other, phrase in (noise(6, 6), "different sizes"), (colors, "several bands"):
        save_picture(tmp_path / "2.png", other)
        with pytest.raises(BadFileError, match=phrase):
            read_picture(Channels(paths))


def test_a_volume_is_unpacked_once_until_the_cache_is_full(tmp_path, monkeypatch):
    unpacked, read_voxels = [], nifti.read_voxels
    monkeypatch.setattr(nifti, "read_voxels", lambda p: unpacked.append(p) or read_voxels(p))
    monkeypatch.setattr(volumes, "_MOST_UNPACKED", 2 * RAS.nbytes)
    monkeypatch.setattr(volumes, "_cache", volumes._SliceCache())
    paths = [save(tmp_path / f"{n}.nii.gz", RAS + n) for n in range(3)]
    for n in (0, 1, 0, 1, 2, 0):
        np.testing.assert_array_equal(slices(paths[n]), RAS[::-1, ::-1].T + n)
    assert unpacked == [*paths, paths[0]]


@pytest.mark.parametrize(
    ("name", "form"), [("a.dcm", "DICOM"), ("a.png", "DICOM"), ("a.mha", "Meta")]
)
def test_other_medical_formats_are_named(tmp_path, name, form):
    (tmp_path / name).write_bytes(bytes(128) + b"DICM" * (form == "DICOM") + bytes(64))
    with pytest.raises(BadFileError, match=f"is a {form}.*Convert it to NIfTI"):
        read_picture(str(tmp_path / name))
