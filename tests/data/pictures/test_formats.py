"""TIFF, BMP, WebP and GIF; deep pixels; and metadata that is broken or huge."""

import contextlib
import io
import json
import struct

import imagecodecs
import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image, PngImagePlugin

import cosda_jax
from cosda_jax.classes import CITYSCAPES
from cosda_jax.data.bad_files import BadFileError
from cosda_jax.data.pictures.files import Stored
from cosda_jax.data.pictures.photos import photo_from_memory, read_photo
from cosda_jax.data.pictures.pixels import image_of
from cosda_jax.data.sets.dataset import read_example
from cosda_jax.data.sets.opening import open_dataset
from cosda_jax.weights import store
from tests.data.pictures.test_pictures import COLORS, GREY, IMAGE, LABEL, paletted, read, stacked
from tests.helpers import launch, noise, outcome, save_map, save_picture, train_arguments


def tiff(pixels, **options):
    tifffile.imwrite(file := io.BytesIO(), pixels, **options)
    return file.getvalue()


def saved(pixels, form, **options):
    picture = pixels if isinstance(pixels, Image.Image) else Image.fromarray(pixels)
    picture.save(file := io.BytesIO(), form, **options)
    return file.getvalue()


def with_overview(pixels):
    with tifffile.TiffWriter(file := io.BytesIO()) as writer:
        writer.write(pixels, extratags=[(33550, "d", 3, (0.3, 0.3, 0))])  # GeoTIFF's pixel scale
        writer.write(pixels[::2, ::2], subfiletype=1)
    return file.getvalue()


LOSSLESS = {
    "lzw": lambda x: saved(x, "TIFF", compression="tiff_lzw"),
    "tiled": lambda x: tiff(x, tile=(16, 16), compression="zlib", bigtiff=True, byteorder=">"),
    "geotiff": with_overview,
    "turned": lambda x: tiff(np.rot90(x), extratags=[(274, "H", 1, 6)]),
    "bmp": lambda x: saved(x, "BMP"),
    "webp": lambda x: saved(x, "WEBP", lossless=True),
    "gif": lambda x: saved(x, "GIF"),  # fewer than 256 colours
}


@pytest.mark.parametrize("form", LOSSLESS)
def test_formats(tmp_path, form):
    example = read(tmp_path, LOSSLESS[form](IMAGE), LOSSLESS[form](LABEL))
    np.testing.assert_equal((np.array(example.image), example.label), (IMAGE, LABEL))


@pytest.mark.parametrize(
    "stored",
    [
        tiff(np.int32(LABEL)),
        tiff(np.where(LABEL == 255, np.nan, LABEL).astype("f4")),
        tiff(np.int16(LABEL) - 256 * (LABEL == 255)),
        tiff(COLORS[LABEL].transpose(2, 0, 1), photometric="rgb", planarconfig="separate"),
        saved(paletted(LABEL, noise(256, 3)), "TIFF"),
    ],
    ids=["int32", "float", "-1", "planar", "palette"],
)
def test_tiff_labels(tmp_path, stored):
    np.testing.assert_array_equal(read(tmp_path, label=stored).label, LABEL)


@pytest.mark.parametrize(
    ("part", "stored", "phrase"),
    [
        ("label", tiff(np.float32(LABEL) / 7), "fractions"),
        ("label", tiff(noise(12, 20, 5), planarconfig="contig"), "5 bands"),
        ("label", saved(LABEL, "WEBP"), "as lossy"),
        ("image", tiff(noise(5, 12, 20), photometric="minisblack"), "several pages"),
        (
            "image",
            saved(GREY, "GIF", save_all=True, append_images=[Image.fromarray(~GREY)]),
            "fram",
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_would_be_misread_is_refused(tmp_path, part, stored, phrase):
    with pytest.raises(BadFileError, match=phrase):
        read(tmp_path, **{part: stored})


@pytest.mark.parametrize(
    ("dtype", "offset", "gain"),
    [("u2", 100, 8), ("u2", 30000, 2), ("i2", -900, 7), ("f4", 0, 1e-3)],
)
def test_deep_images_share_one_stretch(tmp_path, dtype, offset, gain):
    scene = noise(60, 60)
    for name, levels in (("bright", scene), ("dim", scene // 2)):
        values = offset + gain * np.float64(levels)
        values[0, 0] = offset + 4000 * gain  # a glint must not darken the rest
        (tmp_path / f"{name}.tif").write_bytes(tiff(values.astype(dtype)))
    dataset = open_dataset(str(tmp_path), CITYSCAPES, labels="unread")
    for index, levels in enumerate((scene, scene // 2)):
        image = np.int16(read_example(dataset, index).image)
        np.testing.assert_allclose(image[1:], stacked(levels)[1:], atol=5)


@pytest.mark.parametrize("tiled", [False, True])
def test_jpeg_with_a_plane_for_each_band(tmp_path, tiled):
    smooth = np.uint8(np.add.outer(np.arange(32), np.arange(48))[..., None] * [1, 2, 3])
    options = {"tiled": True, "blockxsize": 16, "blockysize": 16} if tiled else {}
    path = save_map(tmp_path / "a.tif", smooth, compress="jpeg", interleave="band", **options)
    np.testing.assert_allclose(np.int16(read_photo(str(path)).image), smooth, atol=3)


@pytest.mark.parametrize(
    ("compression", "pixels", "exact", "lossy"),
    [
        ("webp", stacked(LABEL), {"lossless": True}, {"lossless": False, "level": 90}),
        ("jpegxl", LABEL, {"lossless": True}, {"lossless": False, "distance": 1}),
        ("jpegxl", np.uint16(LABEL), {"lossless": True}, {"lossless": False, "distance": 1}),
        ("jpegxl", stacked(LABEL, True), {"lossless": True}, {"lossless": False, "distance": 1}),
        ("jpeg2000", LABEL, {"reversible": True}, {"reversible": False, "level": 40}),
        ("lerc", LABEL, {"level": 0}, {"level": 2}),
        ("lerc", LABEL, {"compression": "zstd"}, {"level": 2, "compression": "zstd"}),
        ("lerc", LABEL, {"compression": "deflate"}, {"level": 2, "compression": "deflate"}),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_codec_with_both_modes_is_lossy_only_if_it_was(
    tmp_path, compression, pixels, exact, lossy
):
    exact, lossy = (
        tiff(pixels, compression=compression, compressionargs=a) for a in (exact, lossy)
    )
    np.testing.assert_array_equal(read(tmp_path, label=exact).label, LABEL)
    with pytest.raises(BadFileError, match="as lossy"):
        read(tmp_path, label=lossy)


def test_four_bits_span_black_to_white_in_a_photo_but_not_in_a_label(tmp_path):
    levels = noise(12, 20, high=16)
    stored = save_map(tmp_path / "a.tif", levels, nbits=4).read_bytes()
    example = read(tmp_path, stored, stored)
    np.testing.assert_equal(
        (np.array(example.image), example.label), (stacked(levels * 17), levels)
    )


def test_white_is_zero_turns_a_photo_but_not_a_label(tmp_path):
    example = read(tmp_path, *(tiff(x, photometric="miniswhite") for x in (GREY, LABEL)))
    np.testing.assert_equal((np.array(example.image), example.label), (stacked(~GREY), LABEL))


@pytest.mark.parametrize("tags", [[(42113, "s", 0, "-9999")], []], ids=["declared", "undeclared"])
def test_gaps_are_black_and_leave_the_range_alone(tmp_path, tags):
    values = np.float32(noise(60, 60))
    values[:10], values[10:20] = np.nan, -9999
    stored = tiff(values, extratags=tags)
    image = np.int16(read(tmp_path, stored, noise(60, 60, high=19)).image)[..., 0]
    assert not image[:20].any()
    np.testing.assert_allclose(image[20:], values[20:], atol=4)


@pytest.mark.parametrize(("values", "shade"), [(GREY / 255, "black"), (GREY * 1e3, "white")])
def test_a_file_on_another_scale_is_refused(values, shade):
    with pytest.raises(BadFileError, match=f"would read as {shade}"):
        read_photo(Stored("a", tiff(np.float32(values))), (100, 4000))


def test_prediction_repeats_the_contrast_of_training(cosda, own_streets, tmp_path):
    for path in own_streets.glob("*/images/*"):
        path.write_bytes(imagecodecs.png_encode(np.uint16(Image.open(path)) * 9 + 50))
    run, photo = tmp_path / "run", own_streets / "val/images/0000.png"
    assert "float images are stretched" in cosda(*train_arguments(own_streets, run)).succeeded().err
    low, high = np.reshape(store.read_network(run).spec.contrast, (3, 2)).T
    levels = np.float32(((imagecodecs.imread(photo) - low) * 256 / (high - low)).clip(0, 255))
    model = cosda_jax.load(run)
    expected = model.segmenter().predict(image_of(levels))
    cosda(
        "predict", "--checkpoint", run, photo, "--out", tmp_path, "--format=train-ids"
    ).succeeded()
    np.testing.assert_array_equal(Image.open(tmp_path / photo.name), expected)
    np.testing.assert_array_equal(model.predict(Image.open(photo)), expected)
    data = "--data", own_streets / "val", "--json", tmp_path / "scores.json"
    cosda("evaluate", "--checkpoint", run, *data).succeeded()
    assert json.loads(data[-1].read_text()) == json.loads((run / "evaluation.json").read_text())


def sideways_exif():
    exif = Image.Exif()
    exif[0x0112], exif[0x010F] = 6, "a maker with a long name"
    return exif.tobytes()


def assert_reads_alike(data):
    """As a file and as a Pillow image; returns the pixels."""
    image = np.array(read_photo(Stored("a", data)).image)
    np.testing.assert_array_equal(photo_from_memory(Image.open(io.BytesIO(data)), ()).image, image)
    return image


@pytest.mark.parametrize("form", ["PNG", "JPEG", "WEBP"])
def test_broken_exif_never_costs_the_image(form):
    exif = sideways_exif()
    assert assert_reads_alike(saved(IMAGE, form, exif=exif)).shape == (20, 12, 3)
    clean = assert_reads_alike(saved(IMAGE, form))
    garbage = [exif[:n] + noise(40, seed=n).tobytes() for n in (6, 8, 10, 14)]
    for broken in (*(exif[:length] for length in range(7, len(exif), 3)), *garbage):
        image = assert_reads_alike(saved(IMAGE, form, exif=broken))
        np.testing.assert_array_equal(
            image if image.shape == clean.shape else np.rot90(image), clean
        )


def test_a_pngs_text_is_passed_over(tmp_path):
    info = PngImagePlugin.PngInfo()
    info.add_itxt("XML:com.adobe.xmp", '<x tiff:Orientation="6"/>')
    np.testing.assert_array_equal(assert_reads_alike(saved(IMAGE, "PNG", pnginfo=info)), IMAGE)
    info.add_text("workflow", "x" * 3_000_000, zip=True)
    example = read(tmp_path, *(saved(x, "PNG", pnginfo=info) for x in (IMAGE, LABEL)))
    np.testing.assert_equal((np.array(example.image), example.label), (IMAGE, LABEL))


@pytest.mark.parametrize("form", LOSSLESS)
def test_a_cut_file_is_refused_or_whole(form):
    data = LOSSLESS[form](IMAGE)
    for length in range(0, len(data), 29):
        with contextlib.suppress(BadFileError):
            np.testing.assert_array_equal(read_photo(Stored("a", data[:length])).image, IMAGE)


@given(
    st.sampled_from(sorted(LOSSLESS)), st.lists(st.tuples(st.integers(0, 260), st.integers(0, 255)))
)
def test_a_mangled_header_is_read_or_refused(form, changes):
    data = bytearray(LOSSLESS[form](IMAGE))
    for place, value in changes[:3]:
        data[place] = value
    with contextlib.suppress(BadFileError):
        assert read_photo(Stored("a", bytes(data))).image.mode == "RGB"


def huge_tiff(**tags):
    file = io.BytesIO(tiff(IMAGE, tile=(16, 16), compression="zlib", metadata=None))
    with tifffile.TiffFile(file) as opened:
        for name, value in tags.items():
            opened.pages.first.tags[name].overwrite(value)
    return file.getvalue()


def patched(data, offset, patch):
    return data[:offset] + patch + data[offset + len(patch) :]


def test_the_pixel_limit_holds_for_each_format_under_a_memory_cap(tmp_path):
    files = {
        "a.tif": huge_tiff(ImageWidth=90_000, ImageLength=90_000),
        "tiles.tif": huge_tiff(TileWidth=65_520, TileLength=65_520),
        "bands.tif": huge_tiff(ImageWidth=11_000, ImageLength=11_000, SamplesPerPixel=200),
        "b.bmp": patched(saved(IMAGE, "BMP"), 18, struct.pack("<ii", 90_000, 90_000)),
        "c.gif": patched(saved(IMAGE, "GIF"), 6, struct.pack("<HH", 65_000, 65_000)),
        "d.webp": patched(saved(IMAGE, "WEBP", lossless=True), 21, struct.pack("<I", 2**28 - 1)),
        "e.webp": patched(saved(IMAGE, "WEBP", exif=sideways_exif()), 24, b"\xff\xff\x00" * 2),
    }
    for name, data in files.items():
        (tmp_path / name).write_bytes(data)
    save_picture(tmp_path / "fine.png", IMAGE)
    cap = "import resource; resource.setrlimit(resource.RLIMIT_AS, (4 * 10**9,) * 2)"
    out = outcome(launch(["inspect", tmp_path], cap)).failed_with("Problems").out
    for name in files:
        assert "more than the limit" in out.split(name)[1].splitlines()[0]
