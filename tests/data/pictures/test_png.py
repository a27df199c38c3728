"""RGB files that are inflated ahead of the PNG decoder read as Pillow reads them."""

import io
import struct
import zlib

import numpy as np
import pytest
from PIL import Image

from cosda_jax.data.bad_files import BadFileError
from cosda_jax.data.pictures import png
from cosda_jax.data.pictures.formats import read_picture
from tests.helpers import noise

PIXELS = noise(9, 11, 3)
ADAM7 = (
    (0, 8, 0, 8),
    (0, 8, 4, 8),
    (4, 8, 0, 4),
    (0, 4, 2, 4),
    (2, 4, 0, 2),
    (0, 2, 1, 2),
    (1, 2, 0, 1),
)


def scanlines(pixels):
    return b"".join(b"\0" + row.tobytes() for row in pixels)


def file_of(rows, interlace=0, before=()):
    packed, header = zlib.compress(rows), struct.pack(">IIBBBBB", 11, 9, 8, 2, 0, 0, interlace)
    pixels = (b"IDAT", packed[:20]), (b"IDAT", packed[20:])
    return png.SIGNATURE + b"".join(
        len(body).to_bytes(4) + kind + body + zlib.crc32(kind + body).to_bytes(4)
        for kind, body in ((b"IHDR", header), *before, *pixels, (b"IEND", b""))
    )


FILES = {
    "plain": file_of(scanlines(PIXELS)),
    "interlaced": file_of(b"".join(scanlines(PIXELS[y::h, x::w]) for y, h, x, w in ADAM7), 1),
    "a transparent colour": file_of(scanlines(PIXELS), before=[(b"tRNS", bytes(6))]),
    "spare bytes": file_of(scanlines(PIXELS) + bytes(5)),
}


@pytest.mark.parametrize("name", FILES)
def test_the_pixels_are_those_stored(name):
    np.testing.assert_array_equal(Image.open(io.BytesIO(FILES[name])), PIXELS)
    np.testing.assert_array_equal(png.decode(FILES[name]).content, PIXELS)


def test_missing_rows_are_refused(tmp_path):
    (tmp_path / "a.png").write_bytes(file_of(scanlines(PIXELS[:7])))
    with pytest.raises(BadFileError, match="truncated or damaged"):
        read_picture(str(tmp_path / "a.png"))
