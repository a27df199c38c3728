"""Tells from a stream's header whether it is lossy, for codecs that can also be lossless."""

import struct
import zlib

import imagecodecs


def of_webp(data: bytes) -> bool:
    """Return whether a WebP file is lossy, which it is unless it has a VP8L chunk."""
    start = 12
    while start < len(data) and data[start : start + 4] not in (b"VP8 ", b"VP8L"):
        length = int.from_bytes(data[start + 4 : start + 8], "little")
        start += 8 + length + length % 2
    return data[start : start + 4] != b"VP8L"


def of_jpeg_2000(data: bytes) -> bool:
    """Return whether a JPEG 2000 stream uses the irreversible wavelet.

    A reversible stream that was cut short is lossy too, but its header does not show it.
    """
    start = data.index(b"\xff\x4f\xff\x51") + 2
    while data[start : start + 2] != b"\xff\x52":  # the marker of the coding style
        start += 2 + struct.unpack_from(">H", data, start + 2)[0]
    return data[start + 13] == 0


def of_lerc(data: bytes) -> bool:
    """Return whether a LERC stream allows an error above a half, which can change integers."""
    if not data.startswith(b"Lerc2"):
        is_zstd = data.startswith(b"\x28\xb5\x2f\xfd")
        data = bytes(imagecodecs.zstd_decode(data)) if is_zstd else zlib.decompress(data)
    (version,) = struct.unpack_from("<i", data, 6)
    offset = 34 + 4 * (version >= 3) + 4 * (version >= 4) + 8 * (version >= 6)
    return struct.unpack_from("<d", data, offset)[0] > 0.5


def of_jpeg_xl(data: bytes) -> bool:
    """Return whether a JPEG XL header declares the XYB colour space, as lossy encoding does."""
    bits = _Bits(data[data.index(b"\xff\x0a") + 2 :][:4096])
    is_small = bits.take(1)
    side = ((0, 5),) if is_small else ((0, 9), (0, 13), (0, 18), (0, 30))
    bits.number(*side)
    if not bits.take(3):  # no usual ratio, so the width follows
        bits.number(*side)
    if bits.take(1):  # all is at its default, which is XYB
        return True
    if bits.take(1) and bits.take(6) >> 3:  # a preview or an animation: no label has one
        return True
    is_float = bits.take(1)
    bits.number((0, 0), (0, 0), (0, 0), (0, 6))  # the depth
    bits.take(4 * is_float + 1)
    further_channels = range(bits.number((0, 0), (1, 0), (2, 4), (1, 12)))
    if not all(bits.take(1) for _ in further_channels):  # other than plain alpha: nor has it these
        return True
    return bool(bits.take(1))


class _Bits:
    def __init__(self, data: bytes) -> None:
        self._rest = int.from_bytes(data, "little")

    def take(self, count: int) -> int:
        self._rest, taken = divmod(self._rest, 1 << count)
        return taken

    def number(self, *ways: tuple[int, int]) -> int:
        """Read a JPEG XL integer: two bits choose among four pairs of an offset and a length."""
        offset, count = ways[self.take(2) if ways[1:] else 0]
        return offset + self.take(count)
