"""The variable-bits quantizer takes cores shaped (..., height, width, channels), in steps.

Magnitudes fall into M chunks. By Eq. (18) and (19), chunk m has the levels
min + k (max - min) / 2^m. With `at_maxima`, k runs from 0 to 2^m as in the paper; without, it stops
one short. A symbol is the number of the nearest level, counted through all chunks, with the
value's sign.
"""

from collections.abc import Sequence

import numpy as np

from tdnet_kernels._native import MAX_RANGE, MAX_SYMBOL, RANGE_UNIT
from tdnet_kernels.tiles import Array, array_namespace

_TILE_AXES = (-3, -2, -1)


def round_uniformly(values: Array) -> Array:
    """Full rank and the base channels have one level at every whole step."""
    xp = array_namespace(values)
    rounded = xp.round(values).clip(-MAX_SYMBOL, MAX_SYMBOL)
    return xp.astype(rounded, xp.int16)


def even_ranges(core: Array, chunks: int) -> Array:
    """These ranges put a level at every whole step. The last reaches the tile's peak."""
    xp = array_namespace(core)
    edges = [[2**m - 2, 2 ** (m + 1) - 2] for m in range(1, chunks + 1)]
    start, end = edges[-1]
    peak = xp.max(xp.abs(core), axis=_TILE_AXES)[..., None, None]
    stretched = start + (peak - start) * (2**chunks / (2**chunks - 1))
    even = xp.asarray(edges, dtype=core.dtype, device=core.device)
    return _fixed_point(xp.where((even == end) & (peak > end - 0.5), stretched, even))


def measured_ranges(core: Array, boundaries: Sequence[float]) -> Array:
    """Each chunk has Eq. (18)'s minimum and maximum. The first starts at zero, with no sign."""
    xp = array_namespace(core)
    sizes = xp.abs(core)
    top = xp.zeros_like(sizes[..., 0, 0, 0])
    ranges: list[Array] = []
    for start, end in zip((0.0, *boundaries), (*boundaries, np.inf), strict=True):
        lowest = xp.min(xp.where(sizes >= start, sizes, np.inf), axis=_TILE_AXES)
        # An empty chunk collapses onto the end of the one before.
        bottom = xp.where(lowest < end, lowest, top) if ranges else top
        top = xp.max(xp.where(sizes < end, sizes, 0.0), axis=_TILE_AXES)
        ranges.append(xp.stack([bottom, top], axis=-1))
    return _fixed_point(xp.stack(ranges, axis=-2))


def _fixed_point(ranges: Array) -> Array:
    xp = array_namespace(ranges)
    return xp.astype(xp.round(ranges * RANGE_UNIT).clip(0, MAX_RANGE), xp.int32)


def level_count(chunk: int, at_maxima: bool) -> int:
    """`chunk` is the paper's m, from 1."""
    intervals = 1 << chunk
    return intervals + 1 if at_maxima else intervals


def levels(ranges: Array, at_maxima: bool = False) -> Array:
    """All levels of a tile come in rising order, on the last axis."""
    xp = array_namespace(ranges)
    ends = xp.astype(ranges, xp.float32) / RANGE_UNIT
    chunks = []
    for m in range(1, ranges.shape[-2] + 1):
        low, high = ends[..., m - 1, :1], ends[..., m - 1, 1:]
        k = xp.arange(level_count(m, at_maxima), dtype=xp.float32, device=ranges.device)
        chunks.append(low + k / 2**m * (high - low))
    return xp.concat(chunks, axis=-1)


def quantize(core: Array, ranges: Array, at_maxima: bool = False) -> Array:
    """This is Eq. (18)."""
    xp = array_namespace(core)
    table = levels(ranges, at_maxima)
    thresholds = ((table[..., 1:] + table[..., :-1]) / 2).reshape(-1, table.shape[-1] - 1)
    values = core.reshape(thresholds.shape[0], -1)
    if not isinstance(core, np.ndarray):
        # torch searches all tiles at once. Picking out values would make the host wait for a GPU.
        numbers = xp.searchsorted(thresholds.contiguous(), xp.abs(values).contiguous())
        return xp.astype(xp.where(values < 0, -numbers, numbers), xp.int16).reshape(core.shape)
    symbols = xp.zeros(values.shape, dtype=xp.int16, device=core.device)
    for tile in range(values.shape[0]):
        # Most values are zero at the first threshold, and need no search.
        (large,) = xp.nonzero(xp.abs(values[tile]) > thresholds[tile, 0])
        chosen = values[tile][large]
        number = xp.searchsorted(thresholds[tile], xp.abs(chosen))
        symbols[tile][large] = xp.astype(xp.where(chosen < 0, -number, number), xp.int16)
    return symbols.reshape(core.shape)


def dequantize(symbols: Array, ranges: Array, at_maxima: bool = False) -> Array:
    """This is Eq. (19). A damaged file's symbols past the last level take that level."""
    xp = array_namespace(symbols)
    table = levels(ranges, at_maxima)
    last = table.shape[-1] - 1
    signed = xp.concat([-xp.flip(table[..., 1:], axis=-1), table], axis=-1).reshape(
        -1, 2 * last + 1
    )
    places = xp.astype(symbols.clip(-last, last) + last, xp.int64).reshape(signed.shape[0], -1)
    tiles = [signed[tile][places[tile]] for tile in range(signed.shape[0])]
    return xp.stack(tiles).reshape(symbols.shape)


def squared_error(core: Array, ranges: Array, at_maxima: bool) -> Array:
    """Quantizing takes this much from each tile, summed over its values."""
    errors = core - dequantize(quantize(core, ranges, at_maxima), ranges, at_maxima)
    return array_namespace(core).sum(errors * errors, axis=_TILE_AXES)
