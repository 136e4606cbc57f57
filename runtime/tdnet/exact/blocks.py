"""The layers are judged by blocks of 8 x 8 pixels."""

from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float32]
Value = TypeVar("Value", bound=np.generic)

BLOCK = 8


def block_sums(values: NDArray[np.generic], side: int = BLOCK) -> Floats:
    height, width = values.shape
    if height % side or width % side:
        values = np.pad(values, ((0, -height % side), (0, -width % side)))
    total = np.uint16 if values.itemsize == 1 else np.float32  # whole numbers add faster
    rows = values.reshape(-1, side, values.shape[1]).sum(axis=1, dtype=total).astype(np.float32)
    return np.asarray(rows.reshape(len(rows), -1, side) @ np.ones(side, np.float32))


def blocks_to_pixels(blocks: NDArray[Value], shape: tuple[int, ...]) -> NDArray[Value]:
    return blocks.repeat(BLOCK, 1)[:, : shape[1]].repeat(BLOCK, 0)[: shape[0]]
