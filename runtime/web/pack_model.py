"""An engine folder's tables and weights as one small file, which native/packed_model.h reads.

It is a gzip stream of two lists of arrays: integers, then floats. A list starts with its length.
An array has its name and a zero byte, its number of axes, their lengths, its number of planes, and
the planes: the lowest byte of every value, then the next, and so on. Numbers have 32 bits.
"""

import gzip
import struct
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

TABLES, WEIGHTS = "tables.npz", "synthesis.npz"


def pack_model(folder: Path) -> bytes:
    with np.load(folder / TABLES) as stored:
        tables = {name: _folded(stored[name]) for name in stored}
    with np.load(folder / WEIGHTS) as stored:
        weights = dict(stored)
    weights |= _in_quarters(weights.pop("synthesis"))
    bits = {name: array.astype("<f4").view("<u4") for name, array in weights.items()}
    return gzip.compress(_packed(tables) + _packed(bits), mtime=0)


def _folded(values: NDArray[np.integer]) -> NDArray[np.uint32]:
    """With the sign as the lowest bit, so that small values have no high bytes."""
    wide = values.astype(np.int64)
    return np.asarray(wide << 1 ^ wide >> 63, "<u4")


def _in_quarters(filters: NDArray[np.float32]) -> dict[str, NDArray[np.float32]]:
    """Each filter is even or odd along both axes, and the decoder reads only its first quarter."""
    half = filters.shape[-1] // 2
    signs = [(filters * np.flip(filters, axis)).sum((1, 2, 3)) for axis in (2, 3)]
    return {
        "synthesis.quarters": filters[..., :half, :half],
        "synthesis.signs": np.where(np.stack(signs, axis=1) < 0, np.float32(-1), np.float32(1)),
    }


def _packed(arrays: Mapping[str, NDArray[np.uint32]]) -> bytes:
    fields = [_numbers(len(arrays))]
    for name, words in arrays.items():
        count = -(-int(words.max()).bit_length() // 8)
        planes = words.reshape(-1, 1).view(np.uint8).T[:count]
        fields += [
            name.encode(),
            b"\0",
            _numbers(words.ndim, *words.shape, count),
            planes.tobytes(),
        ]
    return b"".join(fields)


def _numbers(*values: int) -> bytes:
    return struct.pack(f"<{len(values)}I", *values)
