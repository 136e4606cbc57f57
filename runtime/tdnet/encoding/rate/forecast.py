"""A forecast guesses a picture's size and PSNR at every step, from a sample of its DCT blocks.

It is the part of a rate search that does not depend on the step. It only steers the search, whose
answer is always a real file, so a model that it fits badly costs time and nothing else.
"""

import numpy as np
from numpy.typing import NDArray

from tdnet.bitstream.header import STEP_CODES_PER_OCTAVE
from tdnet.images.pixels import Pixels, white_of
from tdnet.model.manifest import Response

_SIDE = 16  # of a block; a lapped transform of 8 x 8 compacts about as well
_BLOCKS = 256
_BLOCKS_AT_ONCE = 32  # arrays this small stay in cache
_BINS_PER_OCTAVE = 4
_LEAST_OCTAVE = -14  # smaller coefficients count as this size
_BINS = (5 - _LEAST_OCTAVE) * _BINS_PER_OCTAVE  # no coefficient reaches 2^5
_DCT = np.cos(np.pi / _SIDE * np.arange(_SIDE)[:, None] * (np.arange(_SIDE) + 0.5))
_DCT = (_DCT / np.linalg.norm(_DCT, axis=1, keepdims=True)).astype(np.float32)
_OPPONENT_COLOURS = np.array([[1, 1, 1], [1, 0, -1], [1, -2, 1]]) / np.sqrt([[3], [2], [6]])


class Forecast:
    def __init__(self, rgb: Pixels, response: Response, other_bytes: int) -> None:
        """`other_bytes` is what a file of this picture holds besides its tiles."""
        self._other_bytes = other_bytes
        self.response = response
        self.pixels = rgb.shape[0] * rgb.shape[1]
        self._sizes = 2 ** (_LEAST_OCTAVE + (np.arange(_BINS) + 0.5) / _BINS_PER_OCTAVE)
        blocks = _sampled_blocks(rgb)
        batches = np.array_split(blocks, -(-len(blocks) // _BLOCKS_AT_ONCE))
        # How many coefficients of each size a pixel has.
        shares = sum(map(_count_by_size, batches), np.zeros((3, _BINS))) / (len(blocks) * _SIDE**2)
        self._luma, self._colour = shares[0], shares[1] + shares[2]

    def size(self, codes: NDArray[np.floating]) -> NDArray[np.floating]:
        """It gives the bytes at each step code."""
        bits, knee, power, colour = self.response[:4]
        x = self._in_steps(codes) / knee
        spent = (
            np.log2(1 + x**power) @ self._luma + np.log2(1 + (colour * x) ** power) @ self._colour
        )
        return np.asarray(self._other_bytes + bits * spent * self.pixels / 8)

    def psnr(self, codes: NDArray[np.floating]) -> NDArray[np.floating]:
        error, dead_zone, power = self.response[4:]
        errors = error * self._sizes**2 / (1 + (self._in_steps(codes) / dead_zone) ** power)
        return np.asarray(-10 * np.log10(errors @ (self._luma + self._colour) / 3))

    def _in_steps(self, codes: NDArray[np.floating]) -> NDArray[np.floating]:
        return np.asarray(self._sizes / 2 ** (codes[:, None] / STEP_CODES_PER_OCTAVE))


def _sampled_blocks(rgb: Pixels) -> Pixels:
    height, width = rgb.shape[:2]
    # Even down the picture, and by the golden ratio across it, which no pattern falls in step with.
    index = np.arange(min(_BLOCKS, height * width // _SIDE**2 + 1))
    tops = (index + 0.5) / len(index) * max(height - _SIDE + 1, 0)
    lefts = (index * (5**0.5 - 1) / 2 + 0.5) % 1 * max(width - _SIDE + 1, 0)
    if min(height, width) < _SIDE:
        rgb = np.pad(rgb, ((0, max(_SIDE - height, 0)), (0, max(_SIDE - width, 0)), (0, 0)), "edge")
    windows = np.lib.stride_tricks.sliding_window_view(rgb, (_SIDE, _SIDE, 3))
    return np.asarray(windows[tops.astype(int), lefts.astype(int), 0])


def _detail(blocks: Pixels) -> NDArray[np.floating]:
    """It is (3 planes, blocks, coefficients) for pixels from 0 to 1, less each block's mean."""
    planes = (_OPPONENT_COLOURS / white_of(blocks)).astype(np.float32) @ blocks.reshape(-1, 3).T
    across = (planes.reshape(-1, _SIDE) @ _DCT.T).reshape(-1, _SIDE, _SIDE)
    return np.asarray((_DCT @ across).reshape(3, len(blocks), -1)[..., 1:])


def _count_by_size(blocks: Pixels) -> NDArray[np.intp]:
    """The counts are shaped (3 planes, bins)."""
    sizes = np.abs(_detail(blocks))
    octaves = np.log2(np.maximum(sizes, 2.0**_LEAST_OCTAVE)) - _LEAST_OCTAVE
    bins = (octaves * _BINS_PER_OCTAVE).astype(np.intp)
    return np.array([np.bincount(plane.ravel(), minlength=_BINS) for plane in bins])
