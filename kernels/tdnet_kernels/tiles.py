"""These types say what the Tucker layer is to do with a tile, and hold the integers it makes."""

import math
from typing import Any, NamedTuple, TypeAlias

from tdnet_kernels._native import TILE

# A NumPy array or a torch tensor: the layer is written once, on the array API standard.
Array: TypeAlias = Any

REFERENCE_CHANNELS = 32  # ranks are stated for the paper's 40 x 40 x 32 latent
MEAN_BLOCK = 4  # positions a side in one block of the mean planes' own transform
# What the paper's layer means by a symbol. In revision 1, which stored models may have, no chunk
# has a level at its maximum. The aligned layer is the same in both.
LAYER_REVISION = 2


def block_side(mean_planes: int) -> int:
    """A latent's height and width are multiples of this."""
    return MEAN_BLOCK if mean_planes else 1


def array_namespace(array: Array) -> Any:
    import numpy as np  # a file's header is read without it

    if isinstance(array, np.ndarray):  # NumPy follows the standard itself, and loads faster so
        return np
    import array_api_compat

    return array_api_compat.array_namespace(array)


class Truncation(NamedTuple):
    """It describes one use of the Tucker layer. Wherever one is optional, None means full rank."""

    ranks: tuple[int, int, int]  # the paper's R1, R2 and R3
    chunks: int  # its M
    base_channels: int  # these go round the decomposition
    aligned: bool  # False: the paper's principal factors and measured chunk ranges
    boundaries: tuple[float, ...] = ()  # between the chunks, in steps; the paper's encoder only
    revision: int = LAYER_REVISION

    @property
    def levels_at_maxima(self) -> bool:
        """An aligned chunk needs none: its maximum is the next one's minimum."""
        return not self.aligned and self.revision > 1

    @property
    def sweeps(self) -> int:
        """This is Algorithm 1's S. Rounding an aligned factor undoes a second sweep's gain."""
        return 1 if self.aligned else 3

    def tile_ranks(self, height: int, width: int, channels: int) -> tuple[int, int, int]:
        """These are the ranks of a tile whose latent has `channels` channels, base included."""
        rows, columns, depth = self.ranks
        return (
            math.ceil(rows * height / TILE),
            math.ceil(columns * width / TILE),
            math.ceil(depth * (channels - self.base_channels) / REFERENCE_CHANNELS),
        )


class TileCode(NamedTuple):
    """CABAC writes all this for a tile. Arrays may share leading batch axes."""

    symbols: Array  # int16 (height, width, channels); zero where the layer dropped a slice
    factors: tuple[Array, ...] = ()  # int16, square, one a mode; dropped columns are zero
    ranges: Array = None  # int32 (chunks, 2): minimum and maximum, in 1/256 steps
