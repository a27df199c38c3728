"""Decodes PNG files. Their checksums are verified, and their text chunks are left unread."""

import io
import struct
import zlib
from collections.abc import Iterator

import imagecodecs
from PIL import Image

from cosda_jax.data.pictures.decoded import Picture, check_single, check_size
from cosda_jax.data.pictures.orientation import turn_of

SIGNATURE = b"\x89PNG\r\n\x1a\n"
_DEPTH_OFFSET, _HEADER_END = 24, 33
_MOST_INFLATED = 2**26  # bytes, since inflating ahead holds further copies of the pixels
# Pillow refuses a good image if one of these unpacks to over 1 MB.
_TEXTS = (b"tEXt", b"zTXt", b"iTXt", b"iCCP")
_EXIF_TEXTS = (b"Raw profile type exif\0", b"exif\0")


def is_deep(head: bytes) -> bool:
    """Return whether a file's first bytes are those of a 16-bit PNG."""
    return head.startswith(SIGNATURE) and head[_DEPTH_OFFSET : _DEPTH_OFFSET + 1] == b"\x10"


def may_have_exif(data: bytes) -> bool:
    return b"eXIf" in data or _EXIF_TEXTS[1] in data


def decode(data: bytes) -> Picture:
    check_size(*struct.unpack_from(">II", data, 16))
    data, exif_chunks = _without_metadata(data)
    image = Image.open(io.BytesIO(data), formats=("PNG",))
    check_size(*image.size)
    check_single(getattr(image, "n_frames", 1))
    turn = _turn(exif_chunks) if exif_chunks else None
    alpha_band = -1 if image.mode in ("LA", "RGBA") else 0
    if is_deep(data):  # Pillow drops the low byte of 16-bit colour
        return Picture(imagecodecs.png_decode(data), turn, alpha_band=alpha_band)
    if image.mode == "RGB":  # the common case, in half of Pillow's time
        return Picture(imagecodecs.spng_decode(_inflated(data, *image.size))[..., :3], turn)
    image.load()
    return Picture(image, turn, bits=data[_DEPTH_OFFSET], alpha_band=alpha_band)


def _chunks(data: bytes) -> Iterator[tuple[bytes, memoryview]]:
    """Yield each chunk's kind, and its bytes from its length to its checksum."""
    view, start, kind = memoryview(data), len(SIGNATURE), b""
    while kind != b"IEND":
        length, kind = struct.unpack_from(">I4s", data, start)
        yield kind, view[start : start + length + 12]
        start += length + 12


def _inflated(data: bytes, width: int, height: int) -> bytes:
    """Return an RGB file with its pixels uncompressed, by libdeflate in under half zlib's time.

    A file that does not fit its header, or is interlaced, is left for the PNG decoder to judge.
    """
    if (size := height * (1 + 3 * width)) > _MOST_INFLATED:
        return data
    packed = b"".join(chunk[8:-4] for kind, chunk in _chunks(data) if kind == b"IDAT")
    try:
        rows = imagecodecs.deflate_encode(imagecodecs.deflate_decode(packed, out=size), level=0)
    except imagecodecs.DeflateError:
        return data
    checksum = imagecodecs.deflate_crc32(rows, zlib.crc32(b"IDAT")).to_bytes(4)
    end = b"\0\0\0\0IEND" + zlib.crc32(b"IEND").to_bytes(4)
    return b"".join([data[:_HEADER_END], len(rows).to_bytes(4), b"IDAT", rows, checksum, end])


def _without_metadata(data: bytes) -> tuple[bytes, bytes]:
    """Return the file without its text chunks, and its EXIF chunks apart. Verify the rest.

    Decoders skip the checksums, and would read a damaged file as other pixels.
    """
    kept, exif, has_metadata = [memoryview(SIGNATURE)], [], False
    for kind, chunk in _chunks(data):
        if kind == b"eXIf" or kind in _TEXTS:
            has_metadata = True
            if kind == b"eXIf" or bytes(chunk[8:40]).startswith(_EXIF_TEXTS):
                exif.append(chunk)
            continue
        if kind != b"IEND" and zlib.crc32(chunk[4:-4]).to_bytes(4) != chunk[-4:]:
            raise ValueError(f"its {kind.decode('latin-1')} chunk fails its checksum")
        kept.append(chunk)
    return b"".join(kept) if has_metadata else data, b"".join(exif)


def _turn(exif_chunks: bytes) -> Image.Transpose | None:
    """Read the orientation from a one-pixel PNG with these chunks, where a flaw does no harm."""
    file = io.BytesIO()
    Image.new("L", (1, 1)).save(file, "PNG")
    header, rest = file.getvalue()[:_HEADER_END], file.getvalue()[_HEADER_END:]
    try:
        return turn_of(Image.open(io.BytesIO(header + exif_chunks + rest), formats=("PNG",)))
    except (OSError, ValueError, SyntaxError):
        return None
