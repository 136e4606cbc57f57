"""Blocks of 8 x 8 pixels, by which the layers are judged."""

import numpy as np
from numpy.typing import NDArray

from tdnet.exact.neighbours import Mask

Floats = NDArray[np.float32]

BLOCK = 8


def block_sums(values: NDArray[np.generic], side: int = BLOCK) -> Floats:
    height, width = values.shape
    padded = np.pad(values, ((0, -height % side), (0, -width % side)))
    rows = padded.reshape(-1, side, padded.shape[1]).sum(axis=1, dtype=np.float32)
    return np.asarray(rows.reshape(len(rows), -1, side) @ np.ones(side, np.float32))


def blocks_to_pixels(blocks: Mask, shape: tuple[int, ...]) -> Mask:
    return blocks.repeat(BLOCK, 1)[:, : shape[1]].repeat(BLOCK, 0)[: shape[0]]
