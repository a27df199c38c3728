"""Decodes PNG files. Their checksums are verified, and their text chunks are left unread."""

import io
import struct
import zlib
from collections.abc import Iterator

import imagecodecs
from PIL import Image

from cosda_jax.data.pictures.decoded import Picture, check_single, check_size, turn_of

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
    data, has_exif = _without_texts(data)
    image = Image.open(io.BytesIO(data), formats=("PNG",))
    check_size(*image.size)
    check_single(getattr(image, "n_frames", 1))
    if image.mode == "RGB" and not (has_exif or is_deep(data)):  # in half of Pillow's time
        return Picture(imagecodecs.spng_decode(_inflated(data, *image.size))[..., :3])
    if has_exif or not is_deep(data):  # the tag may follow the pixels
        image.load()
    turn = turn_of(image) if has_exif else None
    if is_deep(data):  # Pillow drops the low byte of 16-bit colour
        values = imagecodecs.png_decode(data)
        return Picture(values, turn, alpha_band=-1 if values.shape[2:] in ((2,), (4,)) else 0)
    alpha_band = -1 if image.mode in ("LA", "RGBA") else 0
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


def _without_texts(data: bytes) -> tuple[bytes, bool]:
    """Return the file without its text chunks, other than sound EXIF, and whether it has that.

    The rest is verified. Decoders skip the checksums, and would read damage as other pixels.
    """
    kept, has_exif, chunks = [memoryview(SIGNATURE)], False, list(_chunks(data))
    for kind, chunk in chunks:
        is_sound = kind == b"IEND" or zlib.crc32(chunk[4:-4]).to_bytes(4) == chunk[-4:]
        if kind == b"eXIf" or kind in _TEXTS:
            if is_sound and (kind == b"eXIf" or bytes(chunk[8:40]).startswith(_EXIF_TEXTS)):
                kept.append(chunk)
                has_exif = True
        elif is_sound:
            kept.append(chunk)
        else:
            raise ValueError(f"its {kind.decode('latin-1')} chunk fails its checksum")
    return data if len(kept) > len(chunks) else b"".join(kept), has_exif
