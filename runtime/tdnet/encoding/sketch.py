"""A few bytes that stand in for the last tiles' means, where those come late in a file."""

from collections.abc import Sequence
from itertools import accumulate

import numpy as np
from numpy.typing import NDArray

from tdnet.bitstream.container import Container, Part, pack_sketch
from tdnet.bitstream.fields import Packed, varints
from tdnet.bitstream.header import STEP_CODE_RANGE, step_of
from tdnet.bitstream.tiling import latent_grid, tiles_touching
from tdnet.model.folder import Model
from tdnet.model.steps import log_step_of
from tdnet_kernels._native import MAX_MEANS_SCALE
from tdnet_kernels.entropy.streams import head_size
from tdnet_kernels.tiles import MEAN_BLOCK, TileCode

_EARLY_SHARE = 0.3  # of a file, which should show every part of the picture
_MOST_COST = 0.003  # of a file, for the heads' sizes and the sketch together
# From coarse to fine: a step, and whether a block keeps only its mean colour. A step of 8 rounds
# that colour's brightness to multiples of 37 levels.
_GRADES = ((8, True), (8, False), (5.6, False), (4, False), (2.8, False))
_LEAST_BITS = 2  # a block; with less room than this, there is no use in trying
_ENTRY_BYTES = 3  # in the table of parts
_COARSEST = log_step_of(STEP_CODE_RANGE[1])  # a sketch is coded as if at this step


def sketch_for(container: Container, size: int, model: Model) -> Packed | None:
    """For a version 2 file of `size` bytes. None if it needs none, or cannot afford one."""
    heads = [head_size(tile) for tile in container.tiles]
    later = sum(len(part.data) for kind, part in container.parts.items() if kind != Part.ICC)
    start = size - later - sum(map(len, container.tiles))
    spare = [_EARLY_SHARE * size - end for end in accumulate(heads, initial=start)]
    early = sum(left >= 0 for left in spare[1:])
    if early == len(heads) or not model.manifest.mean_planes:
        return None
    allowed = _MOST_COST * size - len(varints(*heads))
    # The sketch itself delays the heads, which may make one more of them late.
    for first in range(early, max(early - 2, -1), -1):
        room = min(allowed, spare[first]) - _ENTRY_BYTES
        if sketch := _finest_sketch(container, first, room, model):
            return sketch
    return None


def _finest_sketch(container: Container, first: int, room: float, model: Model) -> Packed | None:
    """Of the tiles from `first` on, in at most `room` bytes."""
    header = container.header.learned()
    grid = latent_grid(header.width, header.height, header.block)
    sizes = [(tile.height, tile.width) for tile in tiles_touching(grid, grid)[first:]]
    if 8 * room < _LEAST_BITS * sum(height * width for height, width in sizes) / MEAN_BLOCK**2:
        return None
    means = _means(container.tiles[first:], sizes, log_step_of(header.step_code), model)
    finest = None
    for step, flat in _GRADES:
        scale = min(max(round(step / step_of(header.step_code)), 2), MAX_MEANS_SCALE)
        sketch = pack_sketch(scale, [_stream(tile / scale, flat, model) for tile in means])
        if sketch.size > room:
            break
        finest = sketch
    return finest


def _means(
    streams: Sequence[bytes], sizes: Sequence[tuple[int, int]], log_step: int, model: Model
) -> list[NDArray[np.int16]]:
    jobs = zip(streams, sizes, strict=True)
    codes = (model.coder.decode_many([job], log_step, None, means_only=True)[0] for job in jobs)
    return [code.symbols[..., : model.manifest.mean_planes].copy() for code in codes]


def _stream(means: NDArray[np.floating], flat: bool, model: Model) -> bytes:
    symbols = np.zeros((*means.shape[:2], model.manifest.channels), np.int16)
    kept = np.s_[:: MEAN_BLOCK if flat else 1]
    symbols[kept, kept, : means.shape[2]] = np.rint(means[kept, kept])
    return model.coder.encode(TileCode(symbols), _COARSEST, None)
