"""Every stored form of an image or a label reads as the clean file does, or is named as bad."""

import struct
import zlib

import imagecodecs
import numpy as np
import pytest
from PIL import Image

import cosda_jax
from cosda_jax.classes import CITYSCAPES, LABEL_IDS, Classes
from cosda_jax.data.sets.dataset import read_example
from cosda_jax.data.sets.opening import open_dataset
from cosda_jax.errors import CosdaError
from tests.helpers import launch, noise, outcome, save_picture

IMAGE = noise(12, 20, 3)
LABEL = np.uint8([*range(19), 255])[noise(12, 20, high=20)]
IDS = np.uint8([*LABEL_IDS, *[0] * 237])[LABEL]
COLORS = np.uint8([*CITYSCAPES.colors, *[(0, 0, 0)] * 237])


def read(folder, image=IMAGE, label=LABEL, kind="folder", classes=CITYSCAPES, **options):
    for part, content in (("images", image), ("labels", label)):
        path = folder / part / "a.png"
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(content) if isinstance(content, bytes) else save_picture(path, content)
    return read_example(open_dataset(f"{kind}:{folder}", classes, labels="required", **options), 0)


def encoded(folder, pixels, name="scratch.png", **options):
    return save_picture(folder / name, pixels, **options).read_bytes()


def paletted(indices, palette):
    picture = Image.fromarray(np.uint8(indices))
    picture.putpalette(np.uint8(palette).tobytes())
    return picture


def renumbered(colors):
    """As a PNG optimiser writes it."""
    palette, indices = np.unique(colors.reshape(-1, 3), axis=0, return_inverse=True)
    return paletted(len(palette) - 1 - indices.reshape(colors.shape[:2]), palette[::-1])


def stacked(values, alpha=False):
    return np.dstack([values] * 3 + [np.full_like(values, 200)] * alpha)


def raw_png(width, height, depth, rows):
    def chunk(kind, data):
        return (
            struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))
        )

    header = chunk(b"IHDR", struct.pack(">IIBBBBB", width, height, depth, 0, 0, 0, 0))
    return b"\x89PNG\r\n\x1a\n" + header + chunk(b"IDAT", zlib.compress(rows)) + chunk(b"IEND", b"")


LABEL_FORMS = {
    "grey": lambda v: v,
    "palette of any colours": lambda v: paletted(v, noise(256, 3)),
    "palette of black": lambda v: paletted(v, np.zeros((256, 3))),
    "renumbered grey palette": lambda v: renumbered(stacked(v)),
    "16-bit": np.uint16,
    "16-bit, stretched": lambda v: np.uint16(v) * 257,
    "three channels": stacked,
    "three channels and alpha": lambda v: stacked(v, alpha=True),
    "grey and alpha": lambda v: np.dstack([v, np.full_like(v, 255)]),
    "16-bit, three channels": lambda v: imagecodecs.png_encode(stacked(np.uint16(v))),
    "16-bit grey and alpha": lambda v: imagecodecs.png_encode(np.uint16(np.dstack([v, v | 255]))),
    "colours": lambda _: COLORS[LABEL],
    "colours and alpha": lambda v: np.dstack([COLORS[LABEL], v | 255]),
    "renumbered colour palette": lambda _: renumbered(COLORS[LABEL]),
}


@pytest.mark.parametrize("form", LABEL_FORMS)
@pytest.mark.parametrize("kind", ["folder", "gta5"])
def test_label_forms(tmp_path, kind, form):
    stored = LABEL_FORMS[form](LABEL if kind == "folder" else IDS)
    np.testing.assert_array_equal(read(tmp_path, label=stored, kind=kind).label, LABEL)


@pytest.mark.parametrize(
    ("depth", "row", "values"), [(1, 0x80, [1, 0]), (2, 0xD0, [3, 1]), (4, 0xF2, [15, 2])]
)
def test_labels_of_few_bits(tmp_path, depth, row, values):
    assert read(tmp_path, label=raw_png(2, 1, depth, bytes([0, row]))).label.tolist() == [values]


def test_void_ids_that_borrow_a_class_color_stay_void(tmp_path):
    palette = np.zeros((35, 3))
    palette[[17, 18]], palette[[26, 34]] = (153, 153, 153), (0, 0, 142)
    label = read(tmp_path, IMAGE[:5], paletted([[17, 18, 26, 34]], palette), kind="gta5").label
    assert label.tolist() == [[5, 255, 13, 255]]


def test_colors_of_the_classes_file_even_if_grey(tmp_path):
    classes = Classes(("dark", "light"), ((0, 0, 0), (255, 255, 255)))
    for stored in (stacked(np.uint8([[0, 255]])), np.uint8([[0, 255]])):
        assert read(tmp_path, label=stored, classes=classes).label.tolist() == [[0, 1]]


def test_real_synthia_label(shared):
    dataset = open_dataset(f"synthia:{shared}/data/native/synthia", CITYSCAPES, labels="required")
    # Another decoder than the product's: Pillow, told to keep the low bytes.
    picture = Image.open(shared / "data/native/synthia/GT/LABELS/0000000.png")
    picture.tile = [picture.tile[0]._replace(args="RGB;16L")]
    ids = np.array(picture)[..., 0]
    assert np.unique(ids).tolist() == [0, 1, 2, 3, 5, 6, 7, 8, 9, 12]
    train_ids = {0: 255, 1: 10, 2: 2, 3: 0, 5: 4, 6: 8, 7: 5, 8: 13, 9: 7, 12: 17}
    np.testing.assert_array_equal(read_example(dataset, 0).label, np.vectorize(train_ids.get)(ids))


GREY = IMAGE[..., 0]
IMAGE_FORMS = {
    "grey": (GREY, stacked(GREY)),
    "RGBA": (np.dstack([IMAGE, GREY]), IMAGE),
    "palette": (renumbered(IMAGE), IMAGE),
    "16-bit grey": (np.uint16(GREY) * 257, stacked(GREY)),
    "16-bit colour": (imagecodecs.png_encode(np.uint16(IMAGE) * 257), IMAGE),
}


@pytest.mark.parametrize("form", IMAGE_FORMS)
def test_image_forms(tmp_path, form):
    stored, expected = IMAGE_FORMS[form]
    np.testing.assert_array_equal(read(tmp_path, image=stored).image, expected)


def test_cmyk_jpeg(tmp_path):
    data = encoded(tmp_path, Image.fromarray(IMAGE).convert("CMYK"), "a.jpg", quality=100)
    np.testing.assert_allclose(np.int16(read(tmp_path, image=data).image), IMAGE, atol=3)


def oriented(folder, pixels, orientation, name="scratch.png"):
    exif = Image.Exif()
    exif[0x0112] = orientation
    return encoded(
        folder, np.ascontiguousarray(pixels), name, exif=exif, quality=100, subsampling=0
    )


@pytest.mark.parametrize(("orientation", "turns"), [(6, 1), (8, 3)])
@pytest.mark.parametrize("label", ["upright", "as stored", "tagged"])
def test_a_rotated_photo_is_upright_and_lines_up(tmp_path, orientation, turns, label):
    sideways = np.rot90(LABEL, turns)
    stored = {
        "upright": LABEL,
        "as stored": sideways,
        "tagged": oriented(tmp_path, sideways, orientation),
    }
    example = read(
        tmp_path, oriented(tmp_path, np.rot90(IMAGE, turns), orientation, "a.jpg"), stored[label]
    )
    np.testing.assert_allclose(np.int16(example.image), IMAGE, atol=5)
    np.testing.assert_array_equal(example.label, LABEL)


def test_a_turn_that_shapes_cannot_settle_is_refused(tmp_path):
    with pytest.raises(CosdaError, match="EXIF"):
        read(tmp_path, oriented(tmp_path, IMAGE, 3))
    with pytest.raises(CosdaError, match="EXIF"):
        read(tmp_path, oriented(tmp_path, IMAGE[:, :12], 6), LABEL[:, :12])
    with pytest.raises(CosdaError, match="seems rotated"):
        read(tmp_path, label=LABEL.T)


def test_values_outside_the_classes(tmp_path):
    label = np.uint8([[0, 11, 200]])
    with pytest.raises(CosdaError, match=r"a\.png holds the value 200.*--ignore-label 200"):
        read(tmp_path, label=label)
    assert read(tmp_path, label=label, ignore_labels=(11, 200)).label.tolist() == [[0, 255, 255]]
    with pytest.raises(CosdaError, match="value 256"):
        read(tmp_path, label=np.uint16([[1, 256]]))
    with pytest.raises(CosdaError, match="label ids where train ids are expected"):
        read(tmp_path, label=IDS)
    with pytest.raises(CosdaError, match="train ids and not label ids"):
        read(tmp_path, label=LABEL, kind="gta5")
    with pytest.raises(CosdaError, match=r"colour \(1, 2, 3\) at x=1, y=0"):
        read(tmp_path, label=np.uint8([[(128, 64, 128), (1, 2, 3)]]))


def test_a_jpeg_label_is_refused_whatever_its_name(tmp_path):
    with pytest.raises(CosdaError, match="is a JPEG"):
        read(tmp_path, label=encoded(tmp_path, LABEL, "a.jpg"))


@pytest.mark.parametrize(
    ("part", "name"), [("image", "a.png"), ("image", "a.jpg"), ("label", "a.png")]
)
def test_a_file_cut_anywhere_is_named(tmp_path, part, name):
    data = encoded(tmp_path, IMAGE if part == "image" else LABEL, name)
    for length in range(0, len(data) - 8, 13):
        with pytest.raises(CosdaError, match=rf"{part}s/a\.png is (empty|truncated|not a PNG)"):
            read(tmp_path, **{part: data[:length]})


def test_a_flipped_bit_in_a_png_is_noticed(tmp_path):
    data = bytearray(encoded(tmp_path, IMAGE, compress_level=0))
    data[200] ^= 1
    with pytest.raises(CosdaError, match="damaged"):
        read(tmp_path, image=bytes(data))


@pytest.mark.parametrize("side", [12_000, 100_000])
def test_too_many_pixels(tmp_path, side):
    with pytest.raises(CosdaError, match="limit of 134,217,728 pixels"):
        read(tmp_path, image=raw_png(side, side, 8, b""))


def test_too_many_pixels_under_a_memory_cap(tmp_path):
    (tmp_path / "images").mkdir()
    (tmp_path / "images/huge.png").write_bytes(raw_png(90_000, 90_000, 8, b""))
    cap = "import resource; resource.setrlimit(resource.RLIMIT_AS, (4 * 10**9,) * 2)"
    result = outcome(launch(["inspect", f"folder:{tmp_path}"], cap)).failed_with("Problems")
    assert "huge.png has more than the limit" in result.out


@pytest.mark.parametrize(
    ("unclear", "neighbour", "expected"),
    [
        (stacked(np.uint8([[0, 0]])), COLORS[LABEL], [255, 255]),
        (stacked(np.uint8([[0, 0]])), stacked(LABEL), [0, 0]),
        (paletted([[0, 1]], [[255] * 3, [0] * 3]), renumbered(stacked(LABEL)), [255, 0]),
        (paletted([[0, 1]], [[255] * 3, [0] * 3]), LABEL, [0, 1]),
        (paletted([[0, 1]], COLORS[[0, 255]]), LABEL, [0, 255]),
    ],
)
def test_a_label_with_two_readings_follows_its_set(tmp_path, unclear, neighbour, expected):
    save_picture(tmp_path / "images/b.png", IMAGE)
    save_picture(tmp_path / "labels/b.png", neighbour)
    assert read(tmp_path, label=unclear).label.tolist() == [expected]


def test_a_one_bit_mask_follows_the_class_colors(tmp_path):
    classes = Classes(("crack", "wall"), ((255, 255, 255), (0, 0, 0)))
    assert read(tmp_path, label=np.array([[True, False]]), classes=classes).label.tolist() == [
        [0, 1]
    ]


def test_a_gta5_label_of_one_void_id_stays_void(tmp_path):
    palette = np.zeros((35, 3))
    palette[4], palette[7] = (20, 20, 20), (128, 64, 128)  # 20 is also the id of traffic signs
    for label in (paletted([[4, 4]], palette), paletted([[0, 0]], palette[4:5])):
        assert read(tmp_path, label=label, kind="gta5").label.tolist() == [[255, 255]]


def test_the_python_interface_reads_photos_as_the_commands_do(tmp_path, finished_run):
    model = cosda_jax.load(finished_run)
    oriented(tmp_path, np.rot90(np.uint16(GREY) * 257), 6)
    photo = Image.open(tmp_path / "scratch.png")
    np.testing.assert_array_equal(model.predict(photo), model.predict(stacked(GREY)))
