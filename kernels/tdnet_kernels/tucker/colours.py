"""A colour factor, which older files may have, turns the decoded colours by a 3 x 3 matrix.

A factor is 12 signed bytes, which lead from the turned colours back to the picture's: the matrix
row by row in 64ths, then an offset for each colour.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Colours = NDArray[np.uint8]

MAP_BITS = 6  # so sums stay far below 2^24, where float32 is exact
_MIDDLE = 128
_BAND_PIXELS = 1 << 14  # its floats stay in cache


class ColourMap(NamedTuple):
    """A colour v becomes (matrix @ v + bias) >> MAP_BITS, clamped to a byte."""

    matrix: NDArray[np.int32]
    bias: NDArray[np.int32]

    def apply(self, rgb: Colours, out: Colours | None = None) -> Colours:
        """The pixels are (height, width, 3). `out` may be `rgb` itself."""
        out = np.empty(rgb.shape, np.uint8) if out is None else out
        matrix = (self.matrix.T / 2**MAP_BITS).astype(np.float32)
        bias = np.tile(self.bias / 2**MAP_BITS, (rgb.shape[1], 1)).astype(np.float32)
        for band in _bands(rgb):
            levels = rgb[band].astype(np.float32) @ matrix
            levels += bias
            out[band] = levels.clip(0, 255, out=levels)
        return out


def turning_back(factor: bytes) -> ColourMap:
    """It rounds to the nearest level."""
    numbers = np.frombuffer(factor, np.int8).astype(np.int32)
    matrix, targets = numbers[:9].reshape(3, 3), _MIDDLE + numbers[9:]
    bias = (2 * targets + 1) * 2 ** (MAP_BITS - 1) - _MIDDLE * matrix.sum(axis=1)
    return ColourMap(matrix, bias)


def _bands(rgb: Colours) -> list[slice]:
    rows = max(_BAND_PIXELS // rgb.shape[1], 1)
    return [slice(top, top + rows) for top in range(0, len(rgb), rows)]
