"""This module finds what a model has ruined. Some patterns are beyond its filters at any step."""

import numpy as np

from tdnet.exact.blocks import BLOCK, block_sums, blocks_to_pixels
from tdnet.exact.neighbours import Mask
from tdnet.images.pixels import Pixels

PROMISED_PSNR = 40
_RUINED_PSNR = 30  # of one block, which would show even in a picture that keeps the promise


def ruined_pixels(original: Pixels, decoded: Pixels, counted: Mask) -> Mask:
    """With these blocks coded exactly, the `counted` pixels have the promised PSNR."""
    squares = np.zeros(counted.shape, np.float32)
    for channel in range(original.shape[2]):
        squares += np.square(original[..., channel].astype(np.float32) - decoded[..., channel])
    errors, counts = block_sums(squares * counted) / original.shape[2], block_sums(counted)
    allowed = _squared_error(PROMISED_PSNR) * counts
    if errors.sum() <= allowed.sum() and errors.max() <= _squared_error(_RUINED_PSNR) * BLOCK**2:
        return np.zeros_like(counted)
    return blocks_to_pixels(errors > allowed, counted.shape)


def _squared_error(psnr: float) -> float:
    return float(255**2 / 10 ** (psnr / 10))
