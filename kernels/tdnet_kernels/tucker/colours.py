"""The layer's colour factor: a 3 x 3 matrix on the colour mode of a whole picture.

The networks code brightness and two fixed colour differences. With a factor they are given the
picture turned, so that its own strongest colour direction lies along brightness. They take and
give bytes, so the turned picture is also shrunk and moved until it fits in those.

A factor is 12 signed bytes, which lead from the turned colours back to the picture's: the matrix
row by row in 64ths, then an offset for each colour.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Colours = NDArray[np.uint8]
Matrix = NDArray[np.floating]

FACTOR_ONE = 64
MAP_BITS = 12  # sums then stay below 2^24, where float32 is as exact as the CUDA twin's integers
_MIDDLE = 128
_WIDEST = 254  # levels; one is kept spare, since the offset is rounded
_BAND_PIXELS = 1 << 14  # its floats stay in cache


class ColourMap(NamedTuple):
    """A colour v becomes (matrix @ v + bias) >> MAP_BITS, clamped to a byte."""

    matrix: NDArray[np.int32]
    bias: NDArray[np.int32]

    def apply(self, rgb: Colours, out: Colours | None = None) -> Colours:
        """On (height, width, 3). `out` may be `rgb` itself."""
        out = np.empty(rgb.shape, np.uint8) if out is None else out
        matrix = (self.matrix.T / 2**MAP_BITS).astype(np.float32)
        bias = np.tile(self.bias / 2**MAP_BITS, (rgb.shape[1], 1)).astype(np.float32)
        for band in _bands(rgb):
            levels = rgb[band].astype(np.float32) @ matrix
            levels += bias
            out[band] = levels.clip(0, 255, out=levels)
        return out


def turning(factor: bytes) -> ColourMap:
    """The encoder's map. It inverts the factor as rounded, so that rounding costs nothing."""
    matrix, offset = _fields(factor)
    return _map(np.linalg.inv(matrix), _MIDDLE + offset, _MIDDLE)


def turning_back(factor: bytes) -> ColourMap:
    matrix, offset = _fields(factor)
    return _map(matrix, np.full(3, _MIDDLE), _MIDDLE + offset)


def without_offset(factor: bytes) -> bytes:
    """For a difference of two pictures, which is held around mid-grey."""
    return factor[:9] + bytes(3)


def contrast(factor: bytes) -> float:
    """Of the turned picture, as a share of the picture's own."""
    return float(np.linalg.det(_fields(factor)[0]) ** (-1 / 3))


def fitted_factor(rgb: Colours, turn: Matrix) -> bytes:
    """The factor for this turn that shrinks the picture least, and clips none of it."""
    growth, back = 1.0, np.linalg.inv(turn)
    while True:  # rounding the matrix may undo a little of its growth
        matrix = np.rint(FACTOR_ONE * growth * back) / FACTOR_ONE
        low, high = _extremes(rgb, np.linalg.inv(matrix))
        if (excess := (high - low).max() / _WIDEST) <= 1:
            break
        growth *= excess + 0.5 / FACTOR_ONE
    offset = np.rint(matrix @ ((low + high + 1) / 2) - _MIDDLE).clip(-128, 127)
    return np.concatenate([FACTOR_ONE * matrix.ravel(), offset]).astype(np.int8).tobytes()


def _fields(factor: bytes) -> tuple[Matrix, Matrix]:
    numbers = np.frombuffer(factor, np.int8).astype(np.float64)
    return numbers[:9].reshape(3, 3) / FACTOR_ONE, numbers[9:]


def _map(matrix: Matrix, source: Matrix, target: Matrix | int) -> ColourMap:
    """It takes the colour `source` to `target`, and rounds to the nearest level."""
    whole = np.rint(matrix * 2**MAP_BITS)
    bias = (target + 0.5) * 2**MAP_BITS - whole @ source
    return ColourMap(whole.astype(np.int32), bias.astype(np.int32))


def _extremes(rgb: Colours, matrix: Matrix) -> tuple[Matrix, Matrix]:
    low, high = np.full(3, np.inf), np.full(3, -np.inf)
    for band in _bands(rgb):
        turned = matrix.astype(np.float32) @ rgb[band].reshape(-1, 3).astype(np.float32).T
        low, high = np.minimum(low, turned.min(axis=1)), np.maximum(high, turned.max(axis=1))
    return low, high


def _bands(rgb: Colours) -> list[slice]:
    rows = max(_BAND_PIXELS // rgb.shape[1], 1)
    return [slice(top, top + rows) for top in range(0, len(rgb), rows)]
