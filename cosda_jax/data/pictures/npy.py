"""Decodes NumPy's .npy files as labels. Nothing is ever unpickled."""

import io
import math

import numpy as np

from cosda_jax.data.pictures.decoded import Picture, check_size
from cosda_jax.errors import ContentError

SIGNATURE = b"\x93NUMPY"


def decode(data: bytes) -> Picture:
    stream, formats = io.BytesIO(data), np.lib.format
    is_first = formats.read_magic(stream) == (1, 0)
    read_header = formats.read_array_header_1_0 if is_first else formats.read_array_header_2_0
    shape, is_fortran, dtype = read_header(stream)
    if dtype.hasobject:
        raise ContentError(
            "holds pickled objects, which could run code. Save the mask alone, as an array of "
            "numbers."
        )
    sides = shape if len(shape) == 2 else tuple(length for length in shape if length != 1)
    if dtype.kind not in "buif" or len(sides) not in (2, 3) or min(sides) < 1:
        raise ContentError(
            f"holds {dtype} of shape {shape}. Save one array of numbers, height by width."
        )
    *fewest, width, height = sorted(sides)
    check_size(width, height, math.prod(fewest) * dtype.itemsize)
    values = np.frombuffer(data, dtype, math.prod(sides), stream.tell())
    values = values.reshape(sides, order="F" if is_fortran else "C")
    values = values.astype(np.uint8 if dtype.kind == "b" else dtype.newbyteorder("="), order="C")
    has_bands_first = values.ndim == 3 and sides[0] < sides[2]
    return Picture(np.moveaxis(values, 0, 2) if has_bands_first else values)
